"""`greedy`: how an operator balances links and middleboxes with a short script."""

from collections.abc import Sequence

from control_plane.planning.model.ledger import Ledger, Request, Resource, at_source
from control_plane.planning.model.network import Walk, network_of
from control_plane.planning.model.plan import Decision, Options
from control_plane.planning.model.rejection import unreachable, why_rejected
from control_plane.planning.model.routing import Router
from topologies.model import Topology
from traffic.flows.macroflow import Macroflow

# What a link costs a route, in hops, if the flow would make it as full as the fullest.
_DETOUR_HOPS = 5


def greedy(topology: Topology, flows: Sequence[Macroflow], options: Options) -> list[Decision]:
    """The largest flow first, to the middlebox that leaves the lowest peak, with no redirecting.

    Through each middlebox it tries the shortest route with room, and one that avoids full links.
    Of routes that leave the same peak, it takes the one whose own fullest part is least full.
    """
    ledger = Ledger(network_of(topology), simple_paths=options.simple_paths)
    network, decisions = ledger.network, {}
    for flow in sorted(flows, key=lambda flow: -flow.rate_mbps * max(1.0, flow.ratio)):
        request = at_source(network, flow)
        routes = [] if unreachable(network, flow) else _routes(ledger, request)
        if routes:
            best = min(routes, key=lambda route: _harm(ledger, request, route))
            decisions[flow.id] = ledger.take(request, best)
        else:
            decisions[flow.id] = Decision(flow.id, reason=why_rejected(ledger, request))
    return [decisions[flow.id] for flow in flows]


def _routes(ledger: Ledger, request: Request) -> list[Walk]:
    flow, arcs = request.flow, range(len(ledger.network.arcs))
    fullest = max((ledger.utilisation(arc) for arc in arcs), default=0.0)
    after = [ledger.utilisation(arc, flow.rate_mbps) for arc in arcs]
    level = max(fullest, min(after, default=0.0))
    prices: dict[Resource, float] = {
        ("link", arc): _DETOUR_HOPS * (after[arc] / level) ** 4 / flow.rate_mbps for arc in arcs
    }
    boxes: Sequence[int | None] = ledger.network.capable(flow.chain)
    routers = [Router(ledger, request, box) for box in boxes or [None]]
    found = (router.cheapest(each) for router in routers for each in (None, prices))
    return [route for route in found if route]


def _harm(ledger: Ledger, request: Request, route: Walk) -> tuple[float, int]:
    """The utilisation of the route's fullest link or middlebox with the flow on it; its length."""
    utilisations = (
        (ledger.loads[kind][number] + mbps) / ledger.capacity[kind][number]
        for (kind, number), mbps in ledger.rest_demand(request, route).items()
        if kind in ("link", "middlebox")
    )
    return round(max(utilisations, default=0.0), 9), len(route.switches)
