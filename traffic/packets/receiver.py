"""Checking every frame that reaches a host."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Protocol

from traffic.packets.streams import KnownSource, address_keys

# The last switch writes the frame's trail into the source MAC address; see delivery_t.
TRAIL = slice(10, 12)
FROM_ETHER_TYPE = slice(12, None)

# A flow and the number of one of its frames.
Key = tuple[str, int]


@dataclass
class Tally:
    """What became of one macroflow's packets.

    `trails` counts those that reached the right host intact, by the trail that they came with.
    Of those that were lost, full queues of the simulator `dropped` so many. Those that a
    program `filtered` are not lost.
    """

    sent: int = 0
    corrupted: int = 0
    duplicated: int = 0
    at_wrong_host: int = 0
    trails: Counter[int] = field(default_factory=Counter)
    dropped: int = 0
    filtered: int = 0

    @property
    def delivered(self) -> int:
        return self.trails.total()

    @property
    def lost(self) -> int:
        arrived = self.delivered + self.corrupted + self.at_wrong_host
        return max(0, self.sent - self.filtered - arrived)


class Checker(Protocol):
    tallies: dict[str, Tally]
    unrecognised: int

    def check(self, host: str, frame: bytes) -> Key | None:
        """Count a frame that has reached a host, and say which it is."""


class Receiver:
    """Compares each frame, byte for byte from its EtherType on, with the one that was sent."""

    def __init__(self, streams: Iterable[KnownSource]) -> None:
        self.tallies: dict[str, Tally] = {}
        self.unrecognised = 0
        self._stream_of: dict[bytes, KnownSource] = {}
        self._seen: dict[str, bytearray] = {}
        for stream in streams:
            self.tallies[stream.flow.id] = Tally()
            self._seen[stream.flow.id] = bytearray(stream.packets)
            self._stream_of |= dict.fromkeys(stream.addresses, stream)

    def check(self, host: str, frame: bytes) -> Key | None:
        """Count a frame, and give the flow and the number that it claims."""
        marked, plain = address_keys(frame)
        stream = self._stream_of.get(marked) or self._stream_of.get(plain)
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
