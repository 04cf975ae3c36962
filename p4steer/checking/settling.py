"""Saying when a simulated slot was too short for its queues, which all start empty."""

import math
from collections.abc import Iterator

from data_plane.simulator.history import QueueHistory
from p4steer.experiment.measurement import Measurement
from p4steer.experiment.observations import Simulated
from p4steer_base.phrases import counted, duration, figure, percent
from topologies.model import Topology

# A queue's empty start shows in the figures unless the slot, or else the warm-up, is so many times
# as long as the queue takes to settle.
_SLOT_TIMES, _WARM_UP_TIMES = 10, 2
_BUSY = 0.5
_MANY_TRANSFERS = 10


def unsettled(topology: Topology, seen: Measurement) -> Iterator[str]:
    """At most a sentence on the slowest queue, and one on TCP's backlog."""
    if not (simulated := seen.simulated) or seen.capture or seen.surges:
        return
    pace = simulated.simulation
    settling_s, name, load = max(_queues(topology, seen, simulated), default=(0.0, "", 0.0))
    if pace.duration_s < _SLOT_TIMES * settling_s and pace.warm_up_s < _WARM_UP_TIMES * settling_s:
        start = f"the queue of {name} had not settled: at {percent(load)} of its capacity it"
        warm_up = figure(_WARM_UP_TIMES * settling_s * 1.5, 2).replace(",", "")
        yield (
            f"{start} grows for as long as the run lasts"
            if math.isinf(settling_s)
            else f"{start} takes about {duration(settling_s)} to, so loss and delay are lower than "
            f"in a long run; try --warm-up {warm_up}"
        )
    before, after = (sum(each.running[end] for each in seen.transfers.values()) for end in (0, 1))
    started = sum(len(each.transfers) for each in seen.transfers.values())
    if after - before >= max(_MANY_TRANSFERS, started / _SLOT_TIMES, before):
        yield (
            f"TCP had not settled: {counted(before, 'transfer')} ran when the slot began, and "
            f"{after:,} when it ended; try a longer --warm-up or --duration, or a lower --load"
        )


def _queues(
    topology: Topology, seen: Measurement, simulated: Simulated
) -> Iterator[tuple[float, str, float]]:
    """How long each busy one takes to settle, its name, and the load that was offered to it."""
    pace = simulated.simulation
    is_random = pace.arrivals != "even"
    for each in (each for each in topology.controllers if each.id in seen.requests):
        load = seen.requests[each.id].microflows / pace.duration_s / each.capacity
        if load > _BUSY:
            settling_s = _relaxation(load) / each.capacity if load < 1 else math.inf
            yield settling_s, f"controller {each.id}", load
    if seen.transfers:  # TCP's own windows then decide the queues.
        return
    frames = sum(each.sent for each in seen.tallies.values())
    frame_bytes = sum(each.sent_bytes for each in seen.tallies.values()) / max(1, frames) or 1

    def queue(
        name: str, history: QueueHistory, mbps: float, room_bytes: int
    ) -> Iterator[tuple[float, str, float]]:
        load = history.offered_bytes / seen.bytes_per_mbps / mbps
        room, offered = room_bytes / frame_bytes, history.offered_bytes / frame_bytes
        # Behind a link of its own speed a queue gets frames evenly, and stays short however busy.
        expected = min(room, math.sqrt(offered), 1 / (1 - load) if load < 1 else math.inf)
        has_queued = history.most_bytes / frame_bytes > min(room - 1, max(2, expected / 4))
        if has_queued and load > (_BUSY if is_random else 1):
            # In frames' sending times. A queue that is short is soon full, whatever its load.
            times = min(room / (load - 1) if load > 1 else _relaxation(load) / 2, room**2 / 5)
            yield times * frame_bytes * 8e-6 / mbps, name, load

    for link in topology.links:
        for a, b in ((link.a, link.b), (link.b, link.a)):
            history = simulated.links[a, b]
            yield from queue(f"link {a} to {b}", history, link.capacity_mbps, link.queue_bytes)
    for name, switch in topology.switch.items():
        if box := switch.middlebox:
            history = simulated.middleboxes[name]
            yield from queue(
                f"the middlebox at {name}", history, box.capacity_mbps, box.queue_bytes
            )


def _relaxation(load: float) -> float:
    """That of an M/M/1 queue, in service times. With a fixed service time it is about half."""
    return 1 / (1 - math.sqrt(load)) ** 2 if load < 1 else math.inf
