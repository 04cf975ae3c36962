"""Which route each packet should have taken by its hash, and whether its trail says that it did."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from control_plane.rules.labelling import LabelledFlow
from control_plane.rules.rulebook import Rulebook
from control_plane.rules.shares import UNDIVIDED
from p4steer.experiment.timeline import NewPlan
from traffic.packets.receiver import BucketCounts, Tally


@dataclass(frozen=True)
class RouteTraffic:
    """The part of a shared flow whose hash selects one route. Those `delivered` also came by it."""

    packets: int
    bytes: int
    microflows: int
    delivered: int


@dataclass(frozen=True)
class Period:
    """A time in which a `flow` had one set of routes. `before` is its tally when that began.

    It has none if that was before the slot.
    """

    flow: LabelledFlow
    from_s: float = 0.0
    before: Tally | None = None


def periods_of(flows: Iterable[LabelledFlow], plans: Sequence[NewPlan]) -> dict[str, list[Period]]:
    """By flow: as it was installed, and then as each of the slot's later plans changed it."""
    periods = {each.flow.identity: [Period(each)] for each in flows}
    for plan in (each for each in plans if not each.is_handover):
        for each in plan.change.flows:
            if known := periods.get(each.flow.identity):
                known.append(Period(each, plan.slot_s, plan.tallies.get(each.flow.id)))
    return {each[0].flow.flow.id: each for each in periods.values()}


def needs_hash(each: LabelledFlow, plan_may_change: bool) -> bool:
    """Whether the hosts must count its packets by their hash. Any flow may come to be shared."""
    return each.is_shared or plan_may_change


def count_by_hash(
    tallies: Mapping[str, Tally], flows: Iterable[LabelledFlow], plan_may_change: bool = False
) -> None:
    """Have hosts in Python do so. This must come before any packet is sent."""
    for each in flows:
        if needs_hash(each, plan_may_change):
            tallies[each.flow.id].buckets = BucketCounts()


def traffic_by_route(book: Rulebook, each: LabelledFlow, tally: Tally) -> list[RouteTraffic]:
    """One that drains comes last, and is no bucket's."""
    assert tally.buckets is not None
    counts, found = tally.buckets, []
    for number, route in enumerate(each.routes):
        buckets = [at for at, owner in enumerate(each.division or UNDIVIDED) if owner == number]
        trail = book.trail_of(route, each.flow.chain)
        found.append(
            RouteTraffic(
                packets=sum(counts.packets[bucket] for bucket in buckets),
                bytes=sum(counts.bytes[bucket] for bucket in buckets),
                microflows=sum(counts.microflows[bucket] for bucket in buckets),
                delivered=sum(counts.arrivals[bucket, trail] for bucket in buckets),
            )
        )
    return found


def delivered_as_planned(book: Rulebook, tally: Tally, *plans: LabelledFlow) -> int:
    """The packets that came by the route that one of their flow's `plans` has for their hash.

    A pinned connection may overrule its hash, and take any route that the flow has.
    """
    accepted = [each for each in plans if each.decision.accepted]
    if not all(each.follows_hash for each in accepted):
        ways = {book.trail_of(route, e.flow.chain) for e in accepted for route in e.routes}
        return sum(tally.trails[trail] for trail in ways)
    trails = [[book.trail_of(r, e.flow.chain) for r in e.decision.all_routes] for e in accepted]
    if not any(each.is_shared for each in accepted):
        return sum(tally.trails[trail] for trail in {only for [only] in trails})
    assert tally.buckets is not None
    allowed = {
        (bucket, by_route[number])
        for each, by_route in zip(accepted, trails, strict=True)
        for bucket, number in enumerate(each.division or UNDIVIDED)
    }
    return sum(count for way, count in tally.buckets.arrivals.items() if way in allowed)
