"""L_RD, rounding-based flow directing by a local controller (Algorithm 2)."""

from dataclasses import dataclass

from control_plane.planning.model.ledger import Ledger, Loads, Request
from control_plane.planning.model.network import network_of
from control_plane.planning.model.plan import Decision, Options
from control_plane.planning.model.rejection import why_rejected
from control_plane.planning.model.relaxation import relax
from control_plane.planning.model.routing import Router
from control_plane.planning.paper.rounding import draw_route, round_route
from topologies.model import Topology


@dataclass(frozen=True)
class Assignment:
    """What the root hands a local controller: its flows, and the loads so far."""

    requests: tuple[Request, ...]
    loads: Loads
    options: Options


@dataclass(frozen=True)
class Directed:
    """A local controller's answer: a decision for each flow, the loads, and the LP's η2."""

    decisions: tuple[Decision, ...]
    loads: Loads
    lp_eta2: float


def l_rd(topology: Topology, assignment: Assignment) -> Directed:
    """Solve the LP relaxation from each report switch on, and round it one flow at a time.

    No capacity is ever exceeded: a flow that has no route that fits is rejected.
    """
    options = assignment.options
    ledger = Ledger(network_of(topology), assignment.loads, options.simple_paths)
    routers = [Router(ledger, request) for request in assignment.requests]
    relaxation = relax(ledger, routers)

    def turn(index: int) -> tuple[float, float]:
        """The flows that the LP serves whole go first, and the hardest to place among them."""
        flow = routers[index].request.flow
        served = sum(relaxation.shares[index].values())
        return -round(served, 4), -flow.rate_mbps * max(1.0, flow.ratio)

    decisions = []
    for index in sorted(range(len(routers)), key=turn):
        request = routers[index].request
        router, shares = routers[index], relaxation.shares[index]
        drawn = options.randomised_rounding and draw_route(router, shares, options.seed)
        if route := drawn or round_route(router, shares):
            decisions.append(ledger.take(request, route))
        else:
            decisions.append(Decision(request.flow.id, reason=why_rejected(ledger, request)))
            ledger.remove(ledger.prefix_demand(request))
    return Directed(tuple(decisions), ledger.loads, relaxation.link_utilisation)
