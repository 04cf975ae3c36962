"""Choosing a plan after a failure: one that moves only what it must."""

from collections.abc import Sequence
from dataclasses import replace

from control_plane.planning.model.ledger import Ledger, at_source
from control_plane.planning.model.network import network_of
from control_plane.planning.model.plan import Decision, Options
from control_plane.planning.model.routing import Router
from control_plane.planning.model.validator import fits
from topologies.model import Topology
from traffic.flows.macroflow import Macroflow


def working(
    topology: Topology, flows: Sequence[Macroflow], plan: Sequence[Decision], options: Options
) -> dict[str, Decision]:
    """By flow, the accepted decisions that the topology still allows, each taken by itself."""
    options = replace(options, redirect_ratio=1.0, allow_overload=True)
    pairs = ((flow, each) for flow, each in zip(flows, plan, strict=True) if each.accepted)
    return {f.id: each for f, each in pairs if fits(topology, [f], [each], options)}


def leaving_alone(
    topology: Topology,
    flows: Sequence[Macroflow],
    old: Sequence[Decision],
    fresh: Sequence[Decision],
    options: Options,
) -> tuple[Decision, ...]:
    """The `fresh` plan for the flows that the failure touched, and the `old` one for the others.

    One of those others moves only if a flow could not be accepted, or a part would be overfull,
    with it in place. Both plans are in the order of the flows.
    """
    untouched = working(topology, flows, old, options)
    accepted = sum(each.accepted for each in fresh)
    for attempt in (_round_the_others, _back_where_room):
        ledger = Ledger(network_of(topology), None, options.simple_paths, options.split_chains)
        ledger = ledger.without_limits("link", "middlebox") if options.allow_overload else ledger
        plan = attempt(ledger, flows, untouched, fresh)
        if sum(each.accepted for each in plan) >= accepted and fits(topology, flows, plan, options):
            return plan
    return tuple(fresh)


def _round_the_others(
    ledger: Ledger,
    flows: Sequence[Macroflow],
    untouched: dict[str, Decision],
    fresh: Sequence[Decision],
) -> tuple[Decision, ...]:
    """Each touched flow gets its fresh routes if they still fit, or else the shortest with room."""
    plan = dict(untouched)
    ledger.with_plan((each, untouched[each.id]) for each in flows if each.id in untouched)
    touched = [(f, each) for f, each in zip(flows, fresh, strict=True) if f.id not in untouched]
    for flow, decision in touched:
        if not ledger.shortage(demand := ledger.whole_demand(flow, decision)):
            ledger.add(demand)
            plan[flow.id] = decision
    for flow in (each for each, _ in touched if each.id not in plan):
        request = at_source(ledger.network, flow)
        walk = Router(ledger, request).cheapest()
        plan[flow.id] = ledger.take(request, walk) if walk else Decision(flow.id, reason="no room")
    stuck = [f for f, each in touched if each.accepted and not plan[f.id].accepted]
    return () if stuck else tuple(plan[each.id] for each in flows)


def _back_where_room(
    ledger: Ledger,
    flows: Sequence[Macroflow],
    untouched: dict[str, Decision],
    fresh: Sequence[Decision],
) -> tuple[Decision, ...]:
    """From the fresh plan, untouched flows go back to their old routes for as long as any can."""
    plan = {each.id: each for each in fresh}
    ledger.with_plan(zip(flows, fresh, strict=True))
    away = [each for each in flows if untouched.get(each.id, plan[each.id]) != plan[each.id]]
    away.sort(key=lambda each: -each.rate_mbps)
    while True:
        for flow in away:
            ledger.remove(ledger.whole_demand(flow, plan[flow.id]))
            if not ledger.shortage(ledger.whole_demand(flow, untouched[flow.id])):
                plan[flow.id] = untouched[flow.id]
            ledger.add(ledger.whole_demand(flow, plan[flow.id]))
        if (still_away := [each for each in away if plan[each.id] != untouched[each.id]]) == away:
            return tuple(plan[each.id] for each in flows)
        away = still_away
