"""A user's capture as the packets of a slot's macroflows, with its own addresses and timing."""

import heapq
import itertools
import math
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

from topologies.wiring import ETHERNET_BYTES, Wiring
from traffic.captures.packets import nothing_to_send, read_capture
from traffic.flows.macroflow import Macroflow
from traffic.flows.match import Microflow, microflow_of, parse_match
from traffic.packets.framing import framed
from traffic.packets.receiver import FROM_ETHER_TYPE, Key, Tally
from traffic.synthetic.addressing import host_for
from traffic.synthetic.timetable import Timetable

# A packet that has not arrived when this many later ones are also missing is lost.
_MOST_MISSING = 100_000
_SHORTEST_S = 1e-6
# A packet that is due just as the slot ends is left out, however its time was rounded.
_ALMOST = 1 - 1e-12

Timed = Iterator[tuple[float, bytes]]
"""IP packets, each with its seconds from the start."""


@dataclass(frozen=True)
class Playback:
    """A capture that has been read through once, to be sent `speed` times as fast.

    It begins at `first_ns` and lasts `span_s`, or 1 s if it has no times. No packet stands in the
    file more than `lateness_ns` behind its time. With `duration_s`, it is cut or repeated to that.
    For `warm_up_s` before the slot it is sent at `warm_up_speed`, and there its times are below 0.
    """

    path: Path
    count: int
    first_ns: int
    span_s: float
    lateness_ns: int
    skipped: dict[str, int]
    speed: float = 1.0
    duration_s: float | None = None
    warm_up_s: float = 0.0
    warm_up_speed: float = 1.0

    @property
    def seconds(self) -> float:
        """How long the slot lasts."""
        return self.duration_s or (self.span_s - self._early_s) / self.speed

    @property
    def packets(self) -> int:
        """About how many it sends."""
        turns = self._played_s / self._period_s if self.duration_s else 1
        return math.ceil(self.count * turns)

    def __iter__(self) -> Timed:
        for turn in itertools.count() if self.duration_s else [0]:
            for time_s, packet in self._in_order():
                at_s = turn * self._period_s + time_s
                if self.duration_s and at_s >= self._played_s * _ALMOST:
                    return
                if at_s < self._early_s * _ALMOST:
                    yield (at_s - self._early_s) / self.warm_up_speed, packet
                else:
                    yield max(0.0, at_s - self._early_s) / self.speed, packet

    def shares(self, flows: Sequence[Macroflow]) -> dict[str, tuple[int, int]]:
        """By flow, how many frames it sends and their bytes. This reads the file."""
        owner, packets, sizes = _owner(flows), Counter[int | None](), Counter[int | None]()
        turns, rest_s = divmod(self._played_s * _ALMOST, self._period_s)
        for time_s, packet in self._in_order():
            times = int(turns) + (time_s < rest_s) if self.duration_s else 1
            packets[index := owner(microflow_of(packet))] += times
            sizes[index] += times * (ETHERNET_BYTES + len(packet))
        return {flow.id: (packets[index], sizes[index]) for index, flow in enumerate(flows)}

    @property
    def _early_s(self) -> float:
        """How much of the capture's own time the warm-up takes."""
        return self.warm_up_s * self.warm_up_speed

    @property
    def _played_s(self) -> float:
        """How much of the capture's own time the warm-up and the slot take together."""
        return self._early_s + self.seconds * self.speed

    @property
    def _period_s(self) -> float:
        """A repetition begins one mean gap after the last packet."""
        return self.span_s * self.count / max(1, self.count - 1)

    def _in_order(self) -> Timed:
        """A packet waits until no earlier one can still come, so a sorted file needs no memory."""
        waiting: list[tuple[int, int, bytes]] = []
        for number, (time_ns, packet) in enumerate(read_capture(self.path, Counter())):
            heapq.heappush(waiting, (time_ns - self.first_ns, number, packet))
            while waiting and waiting[0][0] <= time_ns - self.first_ns - self.lateness_ns:
                due_ns, _, earliest = heapq.heappop(waiting)
                yield due_ns / 1e9, earliest
        yield from ((due_ns / 1e9, packet) for due_ns, _, packet in sorted(waiting))


def survey(path: Path, speed: float = 1.0, duration_s: float | None = None) -> Playback:
    skipped, count, first, last, lateness = Counter[str](), 0, 0, 0, 0
    for count, (time_ns, _) in enumerate(read_capture(path, skipped), 1):
        first, last = (
            (time_ns, time_ns) if count == 1 else (min(first, time_ns), max(last, time_ns))
        )
        lateness = max(lateness, last - time_ns)
    if not count:
        raise nothing_to_send(path, skipped)
    span_s = max(_SHORTEST_S, (last - first) / 1e9 or 1.0)
    return Playback(path, count, first, span_s, lateness, dict(skipped), speed, duration_s)


def _owner(
    flows: Sequence[Macroflow], hidden: Sequence[Sequence[str]] = ()
) -> Callable[[Microflow], int | None]:
    """Gives the number of a microflow's flow: the first that matches it, if it is not `hidden`."""
    matches = [(index, parse_match(flow.match)) for index, flow in enumerate(flows) if flow.match]

    @lru_cache(maxsize=1 << 14)
    def find(microflow: Microflow) -> int | None:
        index = next((index for index, match in matches if match.covers(microflow)), None)
        others = hidden[index] if hidden and index is not None else ()
        return None if any(parse_match(each).covers(microflow) for each in others) else index

    return find


class _Feed:
    """One flow's share. It has only the frame that the timetable gave last."""

    def __init__(self, flow: Macroflow) -> None:
        self.flow, self.packets, self.bytes = flow, 0, 0
        self.microflows: set[int] = set()
        self.current = "", "", b""

    def frame(self, number: int) -> tuple[str, str, bytes]:
        return self.current


class CapturedTraffic:
    """Both the source of the frames and their receiver. A packet is the first matching flow's.

    `hidden` has, for each flow, the matches of other flows that take packets from it.
    `with_replies` also sends the other direction of each flow whose replies take the same way.
    """

    def __init__(
        self,
        wiring: Wiring,
        flows: Sequence[Macroflow],
        hidden: Sequence[Sequence[str]] = (),
        with_replies: bool = False,
    ) -> None:
        self.streams = [_Feed(flow) for flow in flows]
        self.replies: dict[str, _Feed] = {}
        """By flow. They are streams too, with an id that no flow can have."""
        self._reply_index: dict[int | None, int] = {}
        for index, flow in enumerate(flows):
            if with_replies and flow.replies == "same":
                ends = flow.destination, flow.source
                back = replace(flow, id=f"{flow.id}\nreplies", source=ends[0], destination=ends[1])
                self._reply_index[index], self.replies[flow.id] = len(self.streams), _Feed(back)
                self.streams.append(self.replies[flow.id])
        self.tallies = {each.flow.id: Tally() for each in self.streams}
        self._flow_count = len(flows)
        self.requests: set[Key] = set()
        """The first packet of each microflow."""
        self.unrecognised = self.unmatched = 0
        self._wiring, self._owner = wiring, _owner(flows, hidden)
        self._route = lru_cache(maxsize=1 << 14)(self._find)
        self._missing: OrderedDict[Key, tuple[str, bytes]] = OrderedDict()
        self._by_content: dict[bytes, dict[Key, None]] = {}

    def sample(self, packets: Iterable[tuple[float, bytes]], most: int) -> list[bytes]:
        """The first few packets of each flow."""
        found, counts = [], Counter[int]()
        for _, packet in packets:
            if (index := self._owner(microflow_of(packet))) is not None and counts[index] < most:
                counts[index] += 1
                found.append(packet)
            if len(found) == most * len(self.streams):
                break
        return found

    def timetable(self, packets: Iterable[tuple[float, bytes]]) -> Timetable:
        for due_s, packet in packets:
            if (route := self._route(microflow := microflow_of(packet))) is None:
                self.unmatched += 1
                continue
            index, sender, receiver = route
            feed, hosts = self.streams[index], self._wiring.hosts
            frame = framed(hosts[sender], hosts[receiver], packet)
            feed.current = sender, receiver, frame
            key, digest = (feed.flow.id, feed.packets), hash((*microflow[:4], microflow.ports))
            if index < self._flow_count and digest not in feed.microflows:
                feed.microflows.add(digest)
                self.requests.add(key)
            feed.packets, feed.bytes = feed.packets + 1, feed.bytes + len(frame)
            self._expect(key, receiver, frame[FROM_ETHER_TYPE])
            yield due_s, index, key[1]

    def check(self, host: str, frame: bytes, key: Key | None = None) -> Key | None:
        """Count a frame. Without its `key`, it is the newest missing one that has its bytes."""
        content = frame[FROM_ETHER_TYPE]
        key = key or next(reversed(self._by_content.get(content, {})), None)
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
            tally.count_delivered(frame)
        return key

    def _find(self, microflow: Microflow) -> tuple[int, str, str] | None:
        """The stream's number, and the hosts that send and get the packet."""
        if (index := self._owner(microflow)) is None and self._reply_index:
            index = self._reply_index.get(self._owner(microflow.reverse))
        if index is None:
            return None
        flow, at, version = self.streams[index].flow, self._wiring.hosts_at, microflow.version
        sender = host_for(at[flow.source], version, microflow.source)
        receiver = host_for(at[flow.destination], version, microflow.destination)
        return index, sender.id, receiver.id

    def _expect(self, key: Key, receiver: str, content: bytes) -> None:
        self._missing[key] = receiver, content
        self._by_content.setdefault(content, {})[key] = None
        if len(self._missing) > _MOST_MISSING:
            self._forget(next(iter(self._missing)))

    def _forget(self, key: Key) -> tuple[str, bytes]:
        receiver, content = self._missing.pop(key)
        del self._by_content[content][key]
        if not self._by_content[content]:
            del self._by_content[content]
        return receiver, content
