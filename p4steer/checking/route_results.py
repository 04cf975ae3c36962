"""What each route of a flow carried, under each plan that the flow had."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, product

from control_plane.planning.model.plan import Route
from control_plane.rules.rulebook import Rulebook
from p4steer.experiment.routes import Period, traffic_by_route
from traffic.packets.receiver import BucketCounts, Tally

NO_ROUTE = Route(0.0, ())
"""What a flow has while it is rejected."""


@dataclass(frozen=True)
class RouteResult:
    """One of a flow's routes, numbered from 1, with its planned `share`.

    The packets `sent` and the `microflows` are those whose hash selects it, and `delivered` of the
    packets came by it. `measured_share` is of the flow's bytes, by its first switch's counters.
    Where those are not exact, it is of the delivered packets. It is None if there were none.

    The route was in force from `from_s` into the slot, and until `until_s` if a plan replaced it.
    """

    flow: str
    number: int
    share: float
    sent: int
    delivered: int
    microflows: int
    measured_share: float | None
    way: Route = NO_ROUTE
    from_s: float = 0.0
    until_s: float | None = None


def over_periods(book: Rulebook, periods: Sequence[Period], final: Tally) -> list[RouteResult]:
    """For a flow that had several plans, or is pinned. The results add up to its `final` tally."""
    tallies = [*(each.before or Tally(buckets=BucketCounts()) for each in periods), final]
    trails = [
        [book.trail_of(way, each.flow.flow.chain) for way in each.flow.routes] for each in periods
    ]

    def arrivals(at: int, trail: int) -> int:
        """A trail's packets count for this period until a later one has the same trail."""
        again = next((n for n in range(at + 1, len(periods)) if trail in trails[n]), len(periods))
        has_come_before = any(trail in each for each in trails[:at])
        return tallies[again].trails[trail] - tallies[at].trails[trail] * has_come_before

    results = []
    for at, period in enumerate(periods):
        flow, start, end = period.flow, tallies[at], tallies[at + 1]
        by_hash = zip(*(traffic_by_route(book, flow, each) for each in (start, end)), strict=True)
        counts = [
            (
                late.packets - early.packets,
                arrivals(at, e) if trails[at].count(e) == 1 else late.delivered - early.delivered,
                late.microflows - early.microflows,
            )
            for e, (early, late) in zip(trails[at], by_hash, strict=True)
        ] or [(end.sent - start.sent, 0, 0)]
        whole = sum(delivered for _, delivered, _ in counts)
        times = period.from_s, periods[at + 1].from_s if periods[at + 1 :] else None
        ways = zip(flow.routes or [NO_ROUTE], counts, strict=True)
        results.append(
            [
                RouteResult(
                    flow.flow.id, n, way.share, *e, e[1] / whole if whole else None, way, *times
                )
                for n, (way, e) in enumerate(ways, 1)
            ]
        )
    for earlier, later in pairwise(results):
        _settle(later, earlier)
        _settle(earlier, later)
    if not all(each.flow.follows_hash for each in periods):
        for takers, givers in product(results, repeat=2):
            _settle(takers, givers)
    return [each for some in results for each in some if each.way.route or each.sent]


def _settle(takers: list[RouteResult], givers: list[RouteResult]) -> None:
    """The hosts were counted a moment before or after the change, so some `sent` are misplaced.

    So are those of a pinned connection that overruled its hash.
    """
    for to in range(len(takers)):
        for of in range(len(givers)):
            taker, giver = takers[to], givers[of]
            if (moved := min(taker.delivered - taker.sent, giver.sent - giver.delivered)) > 0:
                takers[to] = replace(taker, sent=taker.sent + moved)
                givers[of] = replace(giver, sent=giver.sent - moved)
