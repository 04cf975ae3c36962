"""Running compiled code on several cores, with results that do not depend on their number."""

import os
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Result = TypeVar("Result")

# Fewer flows than this are not worth a thread.
_LEAST_FLOWS_A_PART, _MOST_PARTS = 5_000, 4


def slices(flows: int) -> list[slice]:
    """Equal parts of so many flows. Their number is the same on every machine."""
    parts = 1
    while parts < _MOST_PARTS and flows >= 2 * parts * _LEAST_FLOWS_A_PART:
        parts *= 2
    return [slice(flows * part // parts, flows * (part + 1) // parts) for part in range(parts)]


def in_threads(jobs: Iterable[Callable[[], Result]]) -> list[Result]:
    """The jobs' results in order, from at most one thread a core."""
    jobs = list(jobs)
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    if min(cores, len(jobs)) == 1:
        return [job() for job in jobs]
    with ThreadPoolExecutor(cores) as pool:
        return list(pool.map(lambda job: job(), jobs))
