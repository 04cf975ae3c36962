"""Checking every frame that reaches a host."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Protocol

from topologies.wiring import ETHERNET_BYTES
from traffic.flows.buckets import bucket_of, connection_of
from traffic.flows.match import Microflow, microflow_of
from traffic.synthetic.streams import KnownSource, address_keys

# The last switch writes the frame's trail into the source MAC address; see delivery_t.
TRAIL = slice(10, 12)
FROM_ETHER_TYPE = slice(12, None)

# A flow and the number of one of its frames.
Key = tuple[str, int]


@dataclass
class BucketCounts:
    """The packets, bytes and microflows that a flow sent, by the bucket of their hash.

    `arrivals` counts the delivered packets by their bucket and their trail.
    """

    packets: Counter[int] = field(default_factory=Counter)
    bytes: Counter[int] = field(default_factory=Counter)
    microflows: Counter[int] = field(default_factory=Counter)
    arrivals: Counter[tuple[int, int]] = field(default_factory=Counter)
    known: set[Microflow] = field(default_factory=set, repr=False)


@dataclass
class Tally:
    """What became of one macroflow's packets.

    `trails` counts those that reached the right host intact, by the trail that they came with.
    Of those that were lost, the simulator knowingly `dropped` so many, and its queues' `counters`
    say why. Those that a program `filtered` are not lost.
    Only a flow that is shared, or may come to be, needs `buckets`. `on_delivered` gets the
    hash and the trail of each packet that arrives.
    """

    sent: int = 0
    corrupted: int = 0
    duplicated: int = 0
    at_wrong_host: int = 0
    trails: Counter[int] = field(default_factory=Counter)
    dropped: int = 0
    filtered: int = 0
    buckets: BucketCounts | None = None
    sent_bytes: int = 0
    microflows: int = 0
    counters: dict[str, int] = field(default_factory=dict)
    on_delivered: Callable[[int, int], object] | None = field(default=None, compare=False)

    def count_sent(self, frame: bytes) -> None:
        self.sent += 1
        self.sent_bytes += len(frame)
        if counts := self.buckets:
            bucket = bucket_of(microflow := microflow_of(frame[ETHERNET_BYTES:]))
            counts.packets[bucket] += 1
            counts.bytes[bucket] += len(frame)
            counts.microflows[bucket] += microflow not in counts.known
            counts.known.add(microflow)

    def count_delivered(self, frame: bytes) -> None:
        trail = int.from_bytes(frame[TRAIL])
        self.trails[trail] += 1
        if self.buckets:
            self.buckets.arrivals[bucket_of(microflow_of(frame[ETHERNET_BYTES:])), trail] += 1
        if self.on_delivered:
            self.on_delivered(connection_of(microflow_of(frame[ETHERNET_BYTES:])), trail)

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

    def check(self, host: str, frame: bytes, key: Key | None = None) -> Key | None:
        """Count a frame that has reached a host, and say which it is. `key` is that, if known."""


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

    def check(self, host: str, frame: bytes, key: Key | None = None) -> Key | None:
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
            tally.count_delivered(frame)
        return name, number
