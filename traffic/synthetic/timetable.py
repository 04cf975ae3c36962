"""When each frame is sent."""

import heapq
import itertools
import random
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise

from traffic.synthetic.streams import Source

# Seconds from the start, which stream, and which of its frames; in order of time.
Timetable = Iterator[tuple[float, int, int]]
Surges = Sequence[tuple[float, float]]
"""Times in a slot, each with the multiple of its first rate that a flow sends from then on."""


def evenly(
    streams: Sequence[Source], seconds: float, surges: Mapping[str, Surges] | None = None
) -> Timetable:
    """Each stream's frames over the same time: evenly, but for its flow's `surges`.

    With no time, all are due at once.
    """
    if not seconds:
        return ((0.0, index, n) for index, each in enumerate(streams) for n in range(each.packets))

    def times(index: int, stream: Source) -> Timetable:
        parts = stretches((surges or {}).get(stream.flow.id, ()), seconds)
        whole, first, before = sum(length * factor for _, length, factor in parts), 0, 0.0
        for start_s, length, factor in parts:
            end = round(stream.packets * (before + length * factor) / whole)
            for number in range(first, end):
                due_s = ((number + 0.5) / stream.packets * whole - before) / factor
                yield start_s + due_s, index, number
            first, before = end, before + length * factor

    return heapq.merge(*(times(*each) for each in enumerate(streams)))


def stretches(surges: Surges, seconds: float) -> list[tuple[float, float, float]]:
    """The start, the length and the factor of each part of a slot in which a rate is steady."""
    starts = pairwise([(0.0, 1.0), *surges, (seconds, 0.0)])
    return [(at_s, end_s - at_s, factor) for (at_s, factor), (end_s, _) in starts if end_s > at_s]


def mean_factor(surges: Surges, seconds: float) -> float:
    return sum(length * factor for _, length, factor in stretches(surges, seconds)) / seconds


def requests_at_random(streams: Sequence[Source], seconds: float, seed: int) -> Timetable:
    """Only each microflow's first frame, at a random time: a Poisson stream of requests."""
    times = []
    for index, stream in enumerate(streams):
        draw = random.Random(f"{seed}/{stream.flow.id}")
        times += [(draw.uniform(0, seconds), index, number) for number in range(_firsts(stream))]
    return iter(sorted(times))


def after_requests(streams: Sequence[Source], packets_a_second: float) -> Timetable:
    """The frames that `requests_at_random` leaves, at an even pace."""
    rest = (entry for entry in evenly(streams, 1) if entry[2] >= _firsts(streams[entry[1]]))
    return ((count / packets_a_second, *entry[1:]) for count, entry in zip(itertools.count(), rest))


def _firsts(stream: Source) -> int:
    return min(stream.packets, stream.flow.requests)
