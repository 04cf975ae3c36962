"""Dividing the buckets of a shared flow's hash among its routes."""

from collections.abc import Callable, Collection, Iterator, Sequence
from functools import lru_cache

from control_plane.planning.model.plan import Route
from traffic.flows.buckets import BUCKETS

Division = tuple[int, ...]
"""For each bucket, the number of the route that gets it."""
UNDIVIDED: Division = (0,) * BUCKETS

# What a microflow keeps if it can, the most first: all its rules, its path, or its middleboxes.
_LIKENESSES: tuple[Callable[[Route], object], ...] = (
    lambda each: (each.route, each.middlebox_hops, each.report_hop),
    lambda each: (each.route, each.middlebox_hops),
    lambda each: [each.route[hop] for hop in each.middlebox_hops],
    lambda each: None,
)


def divide(
    routes: Sequence[Route], old_routes: Sequence[Route] = (), old: Division = UNDIVIDED
) -> Division:
    """Each route gets its share, to within one bucket, and keeps as many as it can of its `old`."""
    wanted = _bucket_counts([each.share for each in routes])
    if not old_routes:
        return _first_division(tuple(wanted))
    division, free = list(UNDIVIDED), set(range(BUCKETS))
    for likeness in _LIKENESSES:
        for number, route in enumerate(routes):
            alike = [likeness(each) == likeness(route) for each in old_routes]
            for bucket in _some({each for each in free if alike[old[each]]}, wanted[number]):
                division[bucket] = number
                wanted[number] -= 1
                free.remove(bucket)
    return tuple(division)


@lru_cache(maxsize=1 << 12)
def blocks_of(division: Division) -> tuple[tuple[range, int], ...]:
    """Blocks of buckets that one wildcard rule can match, each with its route. None overlap."""
    return tuple(
        (block, number)
        for number in sorted(set(division))
        for block in _blocks({at for at, owner in enumerate(division) if owner == number})
    )


def _bucket_counts(shares: Sequence[float]) -> list[int]:
    """Rounded down, and then up again for those with the largest remainders."""
    exact = [BUCKETS * share / sum(shares) for share in shares]
    counts = [int(each) for each in exact]
    by_remainder = sorted(range(len(shares)), key=lambda number: counts[number] - exact[number])
    for number in by_remainder[: BUCKETS - sum(counts)]:
        counts[number] += 1
    return counts


@lru_cache(maxsize=1 << 12)
def _first_division(counts: tuple[int, ...]) -> Division:
    """A block for each binary digit of each count, which takes the fewest rules."""
    sizes = (BUCKETS >> halvings for halvings in range(BUCKETS.bit_length()))
    return tuple(
        number for size in sizes for number, count in enumerate(counts) for _ in range(count & size)
    )


def _some(buckets: Collection[int], most: int) -> list[int]:
    """Up to `most` of the buckets, chosen so that few wildcard rules can match them."""
    taken, too_large = list[int](), range(0)
    for block in sorted(_blocks(buckets), key=len, reverse=True) if most else ():
        if len(taken) + len(block) <= most:
            taken += block
        else:
            too_large = block
    return [*taken, *too_large[: most - len(taken)]]


def _blocks(buckets: Collection[int], within: range = range(BUCKETS)) -> Iterator[range]:
    inside = [each for each in buckets if each in within]
    if len(inside) == len(within):
        yield within
    elif inside:
        yield from _blocks(inside, within[: len(within) // 2])
        yield from _blocks(inside, within[len(within) // 2 :])
