"""Playing one slot. Every simulated slot goes through `play`, whatever its traffic and program."""

import asyncio
import itertools
from collections import Counter
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

import numpy as np

from data_plane.simulator.clock import PS_A_SECOND
from data_plane.simulator.history import STEPS, QueueHistory, Step, start_of
from data_plane.simulator.records import QUEUE_COUNTERS, as_array
from data_plane.simulator.sources import Sources

_QUEUES_WITH_STEPS = 6


@dataclass(frozen=True)
class Played:
    """What the network saw of a slot. What became of each flow's frames is with their sources.

    `seconds` and `packet_hops` include the warm-up and the drain. `queues` are in the network's
    order. `goodput_bytes` arrived within the slot, by flow. Controllers `held` so many frames of
    the warm-up when it began.
    """

    seconds: float
    packet_hops: int
    queues: list[QueueHistory]
    steps: list[Step]
    goodput_bytes: Counter[str]
    held: int
    unrecognised: int


async def play(
    sources: Sources,
    events: Callable[[], Awaitable[object]] = lambda: asyncio.sleep(0),
    on_step: Callable[[], object] = lambda: None,
    hand_on: Callable[[], object] | None = None,
    on_traffic: Callable[[], Awaitable[object]] = lambda: asyncio.sleep(0),
) -> Played:
    """Send the warm-up; then the slot, while its `events` happen; then wait for it to drain.

    `on_traffic` is awaited before the warm-up. `hand_on` is called as the slot ends, if other
    traffic is to follow with no pause.
    """
    network, watch = sources.network, _Watch(sources)
    started_s, unrecognised = network.loop.time(), network.world.unrecognised
    await sources.open()
    await on_traffic()
    await sources.warm_up()
    held = len(network.cpu_ports.held)
    sources.start()
    slot_is_over = asyncio.Event()

    def end_slot() -> None:
        slot_is_over.set()
        if hand_on:
            watch.close()
            network.left_running = sources
            hand_on()

    watching = asyncio.create_task(watch.run(on_step, end_slot))
    try:
        await asyncio.gather(events(), slot_is_over.wait())
        await sources.drain()
    finally:
        watching.cancel()
    sources.close()
    if not hand_on:
        watch.close()
    steps = watch.steps()
    return Played(
        network.loop.time() - started_s,
        watch.packet_hops,
        watch.histories(len(steps)),
        steps,
        watch.goodput_bytes,
        held,
        network.world.unrecognised - unrecognised,
    )


class _Watch:
    """Reads the network's counters at the end of each step."""

    def __init__(self, sources: Sources) -> None:
        self._sources, self._network = sources, sources.network
        self._queues, self._world = as_array(self._network.queues), self._network.world
        self._first, self._hops_before = self._queues.copy(), self._world.packet_hops
        self._peaks: list[np.ndarray] = []
        self._drops: list[np.ndarray] = [self._first["dropped"]]
        self._arrived: list[int] = []

    async def run(self, on_step: Callable[[], object], on_end: Callable[[], object]) -> None:
        loop, seconds = self._network.loop, self._sources.settings.seconds
        start_s, before = loop.time(), self._totals()
        goodput_before = self._network.sources.arrived_bytes()
        self._arrived.append(self._world.arrived_bytes)
        for step in itertools.count(1):
            self._queues["peak_bytes"] = self._queues["waiting_bytes"] + self._unsent_bytes()
            await asyncio.sleep(start_s + seconds * start_of(step) / STEPS - loop.time())
            self._end_step()
            on_step()
            if step == STEPS:
                self._in_slot = np.maximum(self._totals() - before, 0)
                self._in_slot[1] *= self._queues["carried_bytes"] > self._first["carried_bytes"]
                self.goodput_bytes = self._network.sources.arrived_bytes() - goodput_before
                on_end()

    def close(self) -> None:
        """What the queues count from now on is not this slot's."""
        self._last = self._queues.copy()
        self._counted_steps = len(self._peaks) + 1
        self.packet_hops = self._world.packet_hops - self._hops_before

    def steps(self) -> list[Step]:
        """Those of the slot, and later ones for as long as its frames were sent or dropped."""
        self._end_step()
        own, step_s = self._sources.steps, self._sources.settings.seconds / STEPS
        drops = np.diff([each.sum() for each in self._drops])
        busy = (*np.flatnonzero(own.sent), *np.flatnonzero(drops[: self._counted_steps]))
        count = min(len(drops), max(STEPS - 1, *busy, 0) + 1)
        columns = (
            *(each[:count] for each in (own.sent, own.delivered, own.filtered)),
            drops.tolist(),
            np.diff(self._arrived).tolist(),
        )
        return [
            Step(start_of(at) * step_s, (start_of(at + 1) - start_of(at)) * step_s, *counts)
            for at, counts in enumerate(zip(*columns, strict=False))
        ]

    def histories(self, steps: int) -> list[QueueHistory]:
        peaks = np.array(self._peaks[:steps]).round().astype(np.int64)
        most = peaks[:STEPS].max(axis=0).tolist()
        counters = {n: (self._last[n] - self._first[n]).tolist() for n in QUEUE_COUNTERS}
        ranked = sorted(range(len(most)), key=lambda at: (-counters["dropped"][at], -most[at]))
        series = {
            at: (
                tuple(peaks[:, at].tolist()),
                tuple(np.diff([each[at] for each in self._drops[: steps + 1]]).tolist()),
            )
            for at in ranked[:_QUEUES_WITH_STEPS]
            if most[at]
        }
        mean = (self._in_slot[0] / (self._sources.settings.seconds * PS_A_SECOND)).tolist()
        carried, offered = self._in_slot[1:].round().astype(np.int64).tolist()
        return [
            QueueHistory(
                {name: each[at] for name, each in counters.items()},
                *(each[at] for each in (mean, most, carried, offered)),
                *series.get(at, ()),
            )
            for at in range(len(most))
        ]

    def _end_step(self) -> None:
        self._peaks.append(self._queues["peak_bytes"].copy())
        self._drops.append(self._queues["dropped"].copy())
        self._arrived.append(self._world.arrived_bytes)

    def _totals(self) -> np.ndarray:
        """For each queue so far: the integral of its length, what it sent, and what came to it.

        A queue counts a frame's whole stay and all its bytes when it decides to send it.
        """
        queues, unsent = self._queues, self._unsent_bytes()
        integral = queues["byte_ps"] - unsent**2 * queues["ps_a_byte"] / 2
        offered = queues["carried_bytes"] + queues["waiting_bytes"] + queues["dropped_bytes"]
        return np.array([integral, queues["carried_bytes"] - unsent, offered])

    def _unsent_bytes(self) -> np.ndarray:
        busy_ps = np.maximum(self._queues["busy_until_ps"] - self._world.now_ps, 0)
        return np.asarray(busy_ps * self._queues["bytes_a_ps"])
