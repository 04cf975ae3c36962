"""Checking every frame that reaches a host."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from traffic.packets.streams import ADDRESSES, Source

# The last switch writes the frame's trail into the source MAC address; see delivery_t.
TRAIL = slice(10, 12)
FROM_ETHER_TYPE = slice(12, None)


@dataclass
class Tally:
    """What became of one macroflow's packets.

    `trails` counts those that reached the right host intact, by the trail that they came with.
    Of those that were lost, full queues of the simulator `dropped` so many.
    """

    sent: int = 0
    corrupted: int = 0
    duplicated: int = 0
    at_wrong_host: int = 0
    trails: Counter[int] = field(default_factory=Counter)
    dropped: int = 0

    @property
    def delivered(self) -> int:
        return self.trails.total()

    @property
    def lost(self) -> int:
        return max(0, self.sent - self.delivered - self.corrupted - self.at_wrong_host)


class Receiver:
    """Compares each frame, byte for byte from its EtherType on, with the one that was sent."""

    def __init__(self, streams: Iterable[Source]) -> None:
        self.tallies: dict[str, Tally] = {}
        self.unrecognised = 0
        self._stream_of: dict[bytes, Source] = {}
        self._seen: dict[str, bytearray] = {}
        for stream in streams:
            self.tallies[stream.flow.id] = Tally()
            self._seen[stream.flow.id] = bytearray(stream.packets)
            self._stream_of |= dict.fromkeys(stream.addresses, stream)

    def check(self, host: str, frame: bytes) -> tuple[str, int] | None:
        """Count a frame, and give the flow and the number that it claims."""
        stream = self._stream_of.get(frame[ADDRESSES])
        if stream is None:
            self.unrecognised += 1
            return None
        name, number = stream.flow.id, stream.number_of(frame)
        tally = self.tallies[name]
        if number is None:
            tally.corrupted += 1
            return None
        _, destination, sent = stream.frame(number)
        if frame[FROM_ETHER_TYPE] != sent[FROM_ETHER_TYPE]:
            tally.corrupted += 1
        elif self._seen[name][number]:
            tally.duplicated += 1
        elif host != destination:
            tally.at_wrong_host += 1
        else:
            self._seen[name][number] = 1
            tally.trails[int.from_bytes(frame[TRAIL])] += 1
        return name, number
