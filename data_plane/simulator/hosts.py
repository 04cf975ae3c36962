"""The simulator's hosts, from Python: what they are to send, and what became of it."""

import asyncio
import ctypes
import random
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from data_plane.simulator import records
from data_plane.simulator.clock import PS_A_SECOND
from data_plane.simulator.network import SimulatedNetwork

# A duplicate is noticed if it comes within about this time of the original.
_REMEMBERED_S = 4.0
_POLL_S = 0.005


@dataclass(frozen=True)
class FrameFormat:
    """Where things lie in a frame. All of them are in its head, before `head_bytes`.

    With `has_checksum`, the complements of the number and the port follow the number.
    """

    head_bytes: int
    port_at: int
    number_at: int
    has_checksum: bool
    ports: range


@dataclass(frozen=True)
class Offer:
    """One flow's frames. `templates` has a sender, a receiver and a frame for each pair of hosts.

    It opens `microflows` of them, numbered from `first_microflow`, and a frame that opens none
    belongs to one of the last `concurrent`.
    """

    templates: Sequence[tuple[str, str, bytes]]
    layout: FrameFormat
    packets: int
    microflows: int
    concurrent: int
    first_microflow: int
    seed: str


@dataclass(frozen=True)
class Outcome:
    """`trails` and `delays_ms` count the frames that arrived intact, by trail and by delay.

    `last_vanished_s` is when the last frame was sent that was lost, but not to a full queue, and
    `resumed_s` is when a later one first arrived.
    """

    sent: int
    opened: int
    corrupted: int
    duplicated: int
    at_wrong_host: int
    dropped: int
    trails: dict[int, int]
    delays_ms: dict[float, int]
    delay_sum_ms: float
    delay_range_ms: tuple[float, float]
    last_vanished_s: float | None
    resumed_s: float | None


class Hosts:
    """Plays a set of offers, one set at a time. Each flow's first frame goes in `open`."""

    def __init__(
        self,
        network: SimulatedNetwork,
        compared_from: int,
        trail_at: int,
        offers: Sequence[Offer],
        seconds: float,
        is_even: bool,
    ) -> None:
        self._network, self._offers, self._is_even = network, offers, is_even
        self._sources = (records.Source * len(offers))()
        self._fields = records.as_array(self._sources)
        self._histograms = np.zeros((len(offers), records.BUCKETS), np.uint32)
        self._arrays: list[object] = []
        self._hosts = {name: number for number, name in enumerate(network.wiring.hosts)}
        for number, (source, offer) in enumerate(zip(self._sources, offers, strict=True)):
            self._describe(source, offer, seconds)
            source.phase = (number + 0.5) / len(offers)
            source.histogram = self._histograms[number].ctypes.data
        world = network.world
        assert not world.in_network
        network.held.clear()
        world.sources, world.unrecognised = ctypes.addressof(self._sources), 0
        world.scratch = self._kept(np.zeros(records.HEAD_BYTES, np.uint8))
        world.compared_from, world.trail_at = compared_from, trail_at
        network.hosts = self

    @property
    def sent(self) -> int:
        return int(self._fields["sent"].sum())

    async def open(self, seconds: float) -> None:
        """Send each flow's first frame, within this time."""
        now_ps, times_ps = self._network.world.now_ps, []
        for source, offer in zip(self._sources, self._offers, strict=True):
            source.limit = source.is_due = 1
            share = source.phase if self._is_even else random.Random(f"{offer.seed}/open").random()
            times_ps.append(now_ps + int(share * seconds * PS_A_SECOND))
        self._network.schedule_sources(times_ps)
        await asyncio.sleep(seconds)

    def start(self) -> None:
        """Begin to send the other frames."""
        now_ps = self._network.world.now_ps
        for source in self._sources:
            source.limit, source.is_due, source.start_ps = source.packets, 0, now_ps
        self._network.schedule_sources([now_ps] * len(self._sources))

    def stop(self) -> None:
        self._fields["limit"] = self._fields["sent"]

    async def drain(self, patience_s: float) -> None:
        await drain(self._network, self._sources, patience_s)

    def outcomes(self) -> list[Outcome]:
        return [self._outcome(*each) for each in zip(self._sources, self._histograms, strict=True)]

    def _describe(self, source: records.Source, offer: Offer, seconds: float) -> None:
        wiring, layout, head_bytes = self._network.wiring, offer.layout, offer.layout.head_bytes
        for name in ("head_bytes", "port_at", "number_at", "has_checksum"):
            setattr(source, name, getattr(layout, name))
        source.first_port, source.port_count = layout.ports.start, len(layout.ports)
        pairs = (records.Pair * len(offer.templates))()
        for pair, (sender, receiver, frame) in zip(pairs, offer.templates, strict=True):
            host = wiring.hosts[sender]
            pair.head[:head_bytes] = frame[:head_bytes]
            pair.switch = ctypes.addressof(self._network.switch_records[wiring.number[host.switch]])
            pair.port, pair.to_host = host.port, self._hosts[receiver]
        body = offer.templates[0][2][head_bytes:]
        source.pairs, source.pair_count = self._kept(records.as_array(pairs)), len(pairs)
        source.body, source.body_bytes = self._kept(np.frombuffer(body, np.uint8)), len(body)
        source.packets, source.microflows = offer.packets, offer.microflows
        source.concurrent, source.first_microflow = offer.concurrent, offer.first_microflow
        source.span_ps, source.is_even = seconds * PS_A_SECOND, self._is_even
        source.random = random.Random(offer.seed).getrandbits(64)
        remembered = int(offer.packets * min(1.0, _REMEMBERED_S / seconds))
        source.seen_bits = 1 << max(10, remembered.bit_length())
        source.seen = self._kept(np.zeros(source.seen_bits // 8, np.uint8))
        source.delay_least_ps, source.last_vanished_ps = records.NEVER, -1
        source.resumed_after_ps = -1

    def _kept(self, array: np.ndarray) -> int:
        self._arrays.append(array)
        return array.ctypes.data

    def _outcome(self, source: records.Source, histogram: np.ndarray) -> Outcome:
        buckets = np.flatnonzero(histogram)
        middles = (2 * (buckets + records.FIRST_BUCKET) + 1 << records.BUCKET_SHIFT - 1).view(
            np.float64
        )
        trails = zip([*source.trails, -1], source.trail_counts, strict=True)
        has_resumed = source.resumed_after_ps == source.last_vanished_ps >= 0
        return Outcome(
            source.sent,
            source.opened,
            source.corrupted,
            source.duplicated,
            source.at_wrong_host,
            source.dropped,
            {trail: count for trail, count in trails if count},
            dict(zip((middles / 1e9).tolist(), histogram[buckets].tolist(), strict=True)),
            source.delay_sum_ps / 1e9,
            (source.delay_least_ps / 1e9, source.delay_most_ps / 1e9),
            source.last_vanished_ps / PS_A_SECOND if source.last_vanished_ps >= 0 else None,
            source.resumed_ps / PS_A_SECOND if has_resumed else None,
        )


async def drain(network: SimulatedNetwork, sources: Any, patience_s: float) -> None:
    """Wait for every frame. Those with controllers are given up when none comes back."""
    world, loop, fields = network.world, network.loop, records.as_array(sources)
    held, deadline = -1, 0.0
    while world.in_network or (fields["sent"] < fields["limit"]).any() or network.held:
        if world.in_network or len(network.held) != held:
            held, deadline = len(network.held), loop.time() + patience_s
        elif network.held and loop.time() > deadline:
            network.give_up(list(network.held))
        await asyncio.sleep(_POLL_S)
