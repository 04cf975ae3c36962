"""When each frame is sent."""

import heapq
import itertools
import random
from collections.abc import Iterator, Sequence

from traffic.synthetic.streams import Source

# Seconds from the start, which stream, and which of its frames; in order of time.
Timetable = Iterator[tuple[float, int, int]]


def evenly(streams: Sequence[Source], seconds: float) -> Timetable:
    """Each stream's frames, evenly over the same time."""

    def times(index: int, packets: int) -> Timetable:
        return (((number + 0.5) / packets * seconds, index, number) for number in range(packets))

    return heapq.merge(*(times(index, stream.packets) for index, stream in enumerate(streams)))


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
