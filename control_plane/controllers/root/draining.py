"""Making room for the middleboxes that drain, and noticing when they have."""

from collections import Counter
from collections.abc import Callable, Sequence

from control_plane.controllers.messages import Report
from control_plane.planning.model.plan import Decision
from control_plane.rules.labelling import KeptRoute, LabelledFlow
from control_plane.rules.pinning import Relabelling, without_routes
from control_plane.rules.rulebook import REPLY
from p4steer_base.phrases import counted, listed

TABLES = ("redirect", "direct")
"""Those that count a route's packets."""
# The counters are read this often in a timeout, so a route goes within 1.25 timeouts.
_READINGS_A_TIMEOUT = 8


class IdleRoutes:
    """Since when each kept route has counted no packet.

    `transit_s` gives the longest that a packet can be on a route, and a controller may hold one for
    `quiet_s`.
    """

    def __init__(self, transit_s: Callable[[Sequence[str]], float], quiet_s: float) -> None:
        self._transit_s, self._quiet_s = transit_s, quiet_s
        self._still: dict[tuple[int, bool], tuple[int, float]] = {}
        """By label, and whether it drains: its count, and when that was first read."""

    def period_s(self, plan: Sequence[LabelledFlow]) -> float | None:
        """How often to read the counters, or None if no route is kept."""
        waits = [self._wait_s(each, route) for each in plan for route in each.kept]
        return min(waits) / _READINGS_A_TIMEOUT if waits else None

    def follow(self, plan: Sequence[LabelledFlow]) -> None:
        """For each plan that is sent out. A route that gets another part to play starts afresh."""
        keys = {_key(each, route) for each in plan for route in each.kept}
        self._still = {key: each for key, each in self._still.items() if key in keys}

    def without_idle(
        self, plan: Sequence[LabelledFlow], report: Report, asked_at: float, now: float
    ) -> tuple[LabelledFlow, ...]:
        counts = Counter[int]()
        for each in report.readings:
            if isinstance(label := each.rule.match["label"], int):
                counts[label & ~REPLY] += each.packets

        def is_idle(each: LabelledFlow, route: KeptRoute) -> bool:
            count, since = self._still.get(key := _key(each, route), (-1, now))
            if count != counts[route.label] or route.label in report.waiting:
                self._still[key] = counts[route.label], now
                return False
            return asked_at >= since + self._wait_s(each, route)

        return tuple(without_routes(e, [k for k in e.kept if is_idle(e, k)]) for e in plan)

    def _wait_s(self, each: LabelledFlow, route: KeptRoute) -> float:
        assert each.pins is not None
        idle_s = (
            each.pins.idle_s if route in each.draining else min(each.pins.idle_s, self._quiet_s)
        )
        return max(idle_s, self._transit_s(route.route.route))


def _key(each: LabelledFlow, route: KeptRoute) -> tuple[int, bool]:
    return route.label, route in each.draining


def shortage(labelled: Relabelling) -> str:
    """Why a plan leaves no room to drain, or nothing if it does."""
    for switch, needed in labelled.overfull.items():
        ways = ((each.flow.id, route.route.route) for each in labelled.flows for route in each.kept)
        flows = dict.fromkeys(name for name, route in ways if switch in route)
        return (
            f"switch {switch} would need {counted(needed, 'rule')}"
            + f", with the old routes of {listed(flows)}" * bool(flows)
            + f", and its budget is {labelled.left.switch[switch].rules}"
        )
    return ""


def holding_back(
    decisions: Sequence[Decision], relabel: Callable[[Sequence[Decision]], Relabelling]
) -> tuple[tuple[Decision, ...], str]:
    """The decisions, but flows stay where they are until the budgets hold. A sentence says which.

    The first to stay are those that would have a route to keep, and of those the smallest.
    """
    plan, held, cause = list(decisions), dict[str, None](), ""
    while (labelled := relabel(plan)).overfull:
        cause = cause or shortage(labelled)
        movers = [
            (not each.kept, not stay.accepted, each.flow.rate_mbps, at, stay)
            for at, each in enumerate(labelled.flows)
            if each.flow.id not in held
            and any(labelled.overfull.keys() & e.decision.route for e in each.all_branches)
            and (stay := labelled.staying(each))
            and stay != each.decision
        ]
        if not movers:
            return tuple(plan), f"some connections lose their middlebox: {shortage(labelled)}"
        *_, at, stay = min(movers)
        plan[at], held[stay.id] = stay, None
    names = listed(held)
    return tuple(plan), cause and f"{names} could not move, for want of room to drain: {cause}"
