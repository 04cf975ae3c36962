"""A user's capture as the packets of a slot's macroflows, with its own addresses and timing."""

from collections import Counter, OrderedDict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from topologies.wiring import ETHERNET_BYTES, Wiring
from traffic.flows.macroflow import Macroflow
from traffic.flows.match import Microflow, microflow_of, parse_match
from traffic.packets.addressing import host_for
from traffic.packets.capture_file import nothing_to_send, read_capture
from traffic.packets.framing import framed
from traffic.packets.receiver import FROM_ETHER_TYPE, TRAIL, Key, Tally
from traffic.packets.timetable import Timetable

# A packet that has not arrived when this many later ones are also missing is lost.
_MOST_MISSING = 100_000
_SHORTEST_S = 1e-6


@dataclass(frozen=True)
class Capture:
    """A capture file that has been read through once.

    `seconds` are from its first packet to its last, or 1 if it has no times.
    """

    path: Path
    packets: int
    seconds: float
    skipped: dict[str, int]


def survey(path: Path) -> Capture:
    skipped, packets, first, last = Counter[str](), 0, None, 0
    for time_ns, _ in read_capture(path, skipped):
        packets, first, last = packets + 1, time_ns if first is None else first, max(last, time_ns)
    if first is None:
        raise nothing_to_send(path, skipped)
    return Capture(path, packets, max(_SHORTEST_S, (last - first) / 1e9 or 1.0), dict(skipped))


def shares(capture: Capture, flows: Sequence[Macroflow]) -> dict[str, tuple[int, int]]:
    """By flow, how many frames the capture has for it and their bytes. This reads the file."""
    first_match, packets, sizes = _first_match(flows), Counter[int | None](), Counter[int | None]()
    for _, packet in read_capture(capture.path, Counter()):
        packets[index := first_match(microflow_of(packet))] += 1
        sizes[index] += ETHERNET_BYTES + len(packet)
    return {flow.id: (packets[index], sizes[index]) for index, flow in enumerate(flows)}


def _first_match(flows: Sequence[Macroflow]) -> Callable[[Microflow], int | None]:
    """Gives the number of the flow that a microflow belongs to."""
    matches = [(index, parse_match(flow.match)) for index, flow in enumerate(flows) if flow.match]

    @lru_cache(maxsize=1 << 14)
    def find(microflow: Microflow) -> int | None:
        return next((index for index, match in matches if match.covers(microflow)), None)

    return find


class _Feed:
    """One flow's share. It has only the frame that the timetable gave last."""

    def __init__(self, flow: Macroflow) -> None:
        self.flow, self.packets, self.bytes = flow, 0, 0
        self.microflows: set[int] = set()
        self.current = "", "", b""

    def frame(self, number: int) -> tuple[str, str, bytes]:
        return self.current


class UserTraffic:
    """Both the source of the frames and their receiver. A packet is the first matching flow's."""

    def __init__(self, wiring: Wiring, flows: Sequence[Macroflow], capture: Capture) -> None:
        self.streams = [_Feed(flow) for flow in flows]
        self.tallies = {flow.id: Tally() for flow in flows}
        self.delivered_bytes = Counter[str]()
        self.unrecognised = self.unmatched = 0
        self._wiring, self._capture = wiring, capture
        self._first_match = _first_match(flows)
        self._route = lru_cache(maxsize=1 << 14)(self._find)
        self._missing: OrderedDict[Key, tuple[str, bytes]] = OrderedDict()
        self._by_content: dict[bytes, deque[Key]] = {}

    def timetable(self) -> Timetable:
        """By the capture's own times. A packet that is earlier than the one before goes with it."""
        first_ns, due_ns = None, 0
        for time_ns, packet in read_capture(self._capture.path, Counter()):
            first_ns = time_ns if first_ns is None else first_ns
            due_ns = max(due_ns, time_ns - first_ns)
            if (route := self._route(microflow := microflow_of(packet))) is None:
                self.unmatched += 1
                continue
            index, sender, receiver = route
            feed, hosts = self.streams[index], self._wiring.hosts
            frame = framed(hosts[sender], hosts[receiver], packet)
            feed.current = sender, receiver, frame
            feed.packets, feed.bytes = feed.packets + 1, feed.bytes + len(frame)
            feed.microflows.add(hash((*microflow[:4], *(microflow.ports or ()))))
            self._expect((feed.flow.id, feed.packets - 1), receiver, frame[FROM_ETHER_TYPE])
            yield due_ns / 1e9, index, feed.packets - 1

    def check(self, host: str, frame: bytes, key: Key | None = None) -> Key | None:
        """Count a frame. Without its `key`, it is the oldest missing one that has its bytes."""
        content = frame[FROM_ETHER_TYPE]
        key = key or next(iter(self._by_content.get(content, ())), None)
        if key is None:
            self.unrecognised += 1
            return None
        tally = self.tallies[key[0]]
        if key not in self._missing:
            tally.duplicated += 1
            return key
        receiver, sent = self._forget(key)
        if content != sent:
            tally.corrupted += 1
        elif host != receiver:
            tally.at_wrong_host += 1
        else:
            tally.trails[int.from_bytes(frame[TRAIL])] += 1
            self.delivered_bytes[key[0]] += len(frame)
        return key

    def _find(self, microflow: Microflow) -> tuple[int, str, str] | None:
        """The flow's number, and the hosts that send and get the packet."""
        if (index := self._first_match(microflow)) is None:
            return None
        flow, at, version = self.streams[index].flow, self._wiring.hosts_at, microflow.version
        sender = host_for(at[flow.source], version, microflow.source)
        receiver = host_for(at[flow.destination], version, microflow.destination)
        return index, sender.id, receiver.id

    def _expect(self, key: Key, receiver: str, content: bytes) -> None:
        self._missing[key] = receiver, content
        self._by_content.setdefault(content, deque()).append(key)
        if len(self._missing) > _MOST_MISSING:
            self._forget(next(iter(self._missing)))

    def _forget(self, key: Key) -> tuple[str, bytes]:
        receiver, content = self._missing.pop(key)
        self._by_content[content].remove(key)
        if not self._by_content[content]:
            del self._by_content[content]
        return receiver, content
