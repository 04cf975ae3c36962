"""A set of flows that send together, and what became of their frames."""

import asyncio
import ctypes
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from data_plane.simulator import records
from data_plane.simulator.buffers import Tag
from data_plane.simulator.clock import PS_A_SECOND
from data_plane.simulator.history import STEPS
from data_plane.simulator.network import SimulatedNetwork
from data_plane.simulator.offers import HostSettings
from data_plane.switch.memory import Block

POLL_S = 0.005
_SLOT = 0


class HashOutcome(NamedTuple):
    """What was sent, by the bucket of its hash. `arrivals` are by bucket and trail."""

    packets: Counter[int]
    bytes: Counter[int]
    microflows: Counter[int]
    arrivals: Counter[tuple[int, int]]


class Delays(NamedTuple):
    """How many frames took about each time, and the times' exact sum and range, all in ms."""

    counts: Counter[float]
    total: float
    lowest: float
    highest: float


@dataclass(frozen=True)
class Outcome:
    """One source's HOST_COUNTERS and QUEUE_COUNTERS. `trails` counts its intact arrivals."""

    at_hosts: dict[str, int]
    at_queues: dict[str, int]
    trails: Counter[int]
    by_hash: HashOutcome | None

    @property
    def explained(self) -> int:
        """The frames that the network knowingly lost."""
        return sum(self.at_queues[name] for name in records.LOSSES)


class Sources:
    """What every kind of simulated host has. Its life is `open`, `warm_up`, `start` and `drain`.

    A source with an empty name is left out of the goodput and of the slot's `steps`.
    """

    def __init__(
        self, network: SimulatedNetwork, names: Sequence[str], settings: HostSettings
    ) -> None:
        self.network, self.settings, self._table = network, settings, network.sources
        self._is_over, self._blocks = False, list[Block]()
        self.numbers = self._table.claim(self, names)
        self._counts = [records.new_records(records.Counts, 2) for _ in names]
        bins = records.new_records(ctypes.c_uint32, 2 * len(names) * records.BUCKETS)
        self._histograms = records.as_array(bins).reshape(2, -1, records.BUCKETS).swapaxes(0, 1)
        self.steps = records.Steps(records.NEVER, STEPS / (settings.seconds * PS_A_SECOND))
        for index, (name, both) in enumerate(zip(names, self._counts, strict=True)):
            self.record(index).counts = ctypes.addressof(both)
            both[_SLOT].steps = ctypes.addressof(self.steps) if name else 0
            for counts, histogram in zip(both, self._histograms[index], strict=True):
                counts.histogram, counts.delay_least_ps = histogram.ctypes.data, records.NEVER
        self.fields["last_vanished_ps"] = self.fields["resumed_after_ps"] = -1
        self.count_between(records.NEVER if settings.warm_up_s else 0)
        network.prepare_for(self.numbers, settings.intercept is not None)

    @property
    def fields(self) -> np.ndarray:
        """Its records as an array. They move when the table grows, so this must not be kept."""
        return np.asarray(self._table.fields[self.numbers.start : self.numbers.stop])

    def record(self, index: int) -> records.Source:
        source: records.Source = self._table.records[self.numbers[index]]
        return source

    def new(self, size: int, content: bytes = b"") -> int:
        """The address of memory that lasts as long as these sources."""
        self._blocks.append(block := Block(size))
        ctypes.memmove(block.address, content, len(content))
        return block.address

    def count_by_hash(self, index: int) -> None:
        for counts in self._counts[index]:
            counts.by_hash = self.new(ctypes.sizeof(records.HashCounts))

    def count_between(self, from_ps: int | None = None, until_ps: int = records.NEVER) -> None:
        """The frames that are sent between these times are the slot's. None keeps the start."""
        self.fields["slot_until_ps"] = until_ps
        if from_ps is not None:
            self.fields["slot_from_ps"] = from_ps

    def is_in_slot(self, index: int, sent_ps: int) -> bool:
        return self._table.is_in_slot(self.numbers[index], sent_ps)

    async def open(self) -> None:
        """Send whatever must have arrived before the traffic begins."""

    async def warm_up(self) -> None:
        """Take over from any traffic that was left running, and send what precedes the slot."""
        network = self.network
        self.steps.start_ps = network.world.now_ps + round(self.settings.warm_up_s * PS_A_SECOND)
        earlier, network.left_running = network.left_running, None
        if isinstance(earlier, Sources):
            earlier.stop()
        self._begin(earlier)
        if self.settings.warm_up_s:
            await asyncio.sleep(self.settings.warm_up_s)

    def start(self) -> None:
        """Begin the slot."""

    def stop(self) -> None:
        """Begin nothing more. Transfers that are running go on."""

    def abort(self) -> None:
        """End the running transfers. Their segments are still checked, but none is answered."""

    async def drain(self) -> None:
        """Wait for every frame. Those with controllers are given up when none comes back."""
        network, held, deadline = self.network, -1, 0.0
        while self._is_busy():
            if self.fields["in_network"].any() or self._held() != held:
                held, deadline = self._held(), network.loop.time() + self.settings.patience_s
            elif held and network.loop.time() > deadline:
                network.cpu_ports.give_up(lambda crossing: crossing.source in self.numbers)
            await asyncio.sleep(POLL_S)

    def close(self) -> None:
        """Nobody will ask for their outcome, so the records are free once the last frame is."""
        self._is_over = True

    def is_live(self) -> bool:
        return not self._is_over or self._is_busy() or self.network.left_running is self

    def intercept(self, host: str, frame: bytes, tag: Tag) -> bytes | None:
        return self.settings.intercept(frame) if self.settings.intercept else frame

    def outcome(self, index: int, with_warm_up: bool = True) -> Outcome:
        parts = self._counts[index][: 1 + with_warm_up]
        trails = Counter[int]()
        for each in parts:
            trails.update(
                {t: n for t, n in zip(_trails(each), each.trail_counts, strict=True) if n}
            )
        at_hosts, at_queues = (
            {name: sum(getattr(each, name) for each in parts) for name in names}
            for names in (records.HOST_COUNTERS, records.QUEUE_COUNTERS)
        )
        return Outcome(
            at_hosts, at_queues, trails, _hash_outcome(parts) if parts[0].by_hash else None
        )

    def delays(self, index: int) -> Delays:
        """Of the slot's frames that arrived intact."""
        counts, histogram = self._counts[index][_SLOT], self._histograms[index, _SLOT]
        buckets = np.flatnonzero(histogram)
        middles_ps = 2 * (buckets + records.FIRST_BUCKET) + 1 << records.BUCKET_SHIFT - 1
        middles_ms = (middles_ps.view(np.float64) / 1e9).tolist()
        exact_ps = counts.delay_sum_ps, counts.delay_least_ps, counts.delay_most_ps
        found = Counter(dict(zip(middles_ms, histogram[buckets].tolist(), strict=True)))
        return Delays(found, *(each / 1e9 for each in exact_ps))

    def gap_s(self, index: int) -> tuple[float, float | None] | None:
        """When the last frame that vanished was sent, and when a later one first came."""
        if (source := self.record(index)).last_vanished_ps < 0:
            return None
        has_resumed = source.resumed_after_ps == source.last_vanished_ps
        resumed_s = source.resumed_ps / PS_A_SECOND if has_resumed else None
        return source.last_vanished_ps / PS_A_SECOND, resumed_s

    def _begin(self, earlier: object) -> None:
        """Start sending, in place of any `earlier` sources."""

    def _is_busy(self) -> bool:
        return bool(self.fields["in_network"].any() or self._held())

    def _held(self) -> int:
        return int(self.fields["held"].sum())


def _trails(counts: records.Counts) -> list[int]:
    return [*counts.trails, -1]


def _hash_outcome(parts: list[records.Counts]) -> HashOutcome:
    def counted(row: Any) -> dict[int, int]:
        values = np.ctypeslib.as_array(row)
        places = np.flatnonzero(values)
        return dict(zip(places.tolist(), values[places].tolist(), strict=True))

    outcome = HashOutcome(Counter(), Counter(), Counter(), Counter())
    for each in parts:
        counts, trails = records.HashCounts.from_address(each.by_hash), _trails(each)
        outcome.packets.update(counted(counts.packets))
        outcome.bytes.update(counted(counts.bytes))
        outcome.microflows.update(counted(counts.microflows))
        for at, count in counted(counts.arrivals).items():
            outcome.arrivals[at % records.HASH_BUCKETS, trails[at // records.HASH_BUCKETS]] += count
    return outcome
