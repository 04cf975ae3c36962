"""RL_RFRD, the algorithm of Liu et al.: R_FR at the root, then L_RD at each local controller."""

from collections.abc import Callable, Sequence

from control_plane.planning.directing import Assignment, Directed, l_rd
from control_plane.planning.ledger import Ledger
from control_plane.planning.network import network_of
from control_plane.planning.plan import Decision, Options
from control_plane.planning.redirecting import at_source, r_fr
from control_plane.planning.rejection import why_rejected
from control_plane.planning.routing import Router
from topologies.model import Topology
from traffic.macroflow import Macroflow

# Has the named local controller run L_RD.
Delegate = Callable[[str, Assignment], Directed]

_MOST_RETRIES = 3


def rl_rfrd(
    topology: Topology,
    flows: Sequence[Macroflow],
    options: Options,
    delegate: Delegate | None = None,
) -> list[Decision]:
    """Plan one slot. A running root passes a `delegate` that calls its local controllers.

    Redirecting never costs an acceptance. The redirects of flows that end up rejected are undone,
    and a plan with rejections must accept as much as the plan with no redirects at all.
    """
    direct = delegate or (lambda _, assignment: l_rd(topology, assignment))
    decisions = _hopeless(topology, flows)
    open_flows = [flow for flow in flows if flow.id not in decisions]

    def accepted(plan: dict[str, Decision]) -> tuple[int, int]:
        served = [flow.requests for flow in open_flows if plan[flow.id].accepted]
        return len(served), sum(served)

    plans = []
    pinned: set[str] = set()
    for _ in range(1 + _MOST_RETRIES):
        plan, redirected = _plan_once(topology, open_flows, options, pinned, direct)
        plans.append(plan)
        stranded = {name for name in redirected if not plan[name].accepted}
        if not stranded:
            break
        pinned |= stranded
    if redirected and accepted(plan)[0] < len(open_flows):
        plans.append(_plan_once(topology, open_flows, options, set(plan), direct)[0])
    decisions |= max(plans, key=accepted)
    return [decisions[flow.id] for flow in flows]


def _hopeless(topology: Topology, flows: Sequence[Macroflow]) -> dict[str, Decision]:
    """Reject the flows that no route of the empty network fits, so they do not count as load."""
    empty = Ledger(network_of(topology))
    # Redirecting may yet find a flow a controller with room.
    empty.capacity["controller"] = [float("inf")] * len(topology.controllers)
    requests = (at_source(empty.network, flow) for flow in flows)
    return {
        request.flow.id: Decision(request.flow.id, reason=why_rejected(empty, request))
        for request in requests
        if Router(empty, request).cheapest() is None
    }


def _plan_once(
    topology: Topology,
    flows: Sequence[Macroflow],
    options: Options,
    pinned: set[str],
    direct: Delegate,
) -> tuple[dict[str, Decision], set[str]]:
    """The decisions by flow, and the flows that R_FR redirected."""
    ledger = Ledger(network_of(topology))
    requests = r_fr(ledger, flows, options, pinned)
    master, loads = ledger.network.master, ledger.loads
    plan: dict[str, Decision] = {}
    for number, controller in enumerate(topology.controllers):
        if own := tuple(each for each in requests if master[each.prefix.switches[-1]] == number):
            directed = direct(controller.id, Assignment(own, loads, options))
            plan |= {decision.id: decision for decision in directed.decisions}
            loads = directed.loads
    return plan, {request.flow.id for request in requests if request.report_hop}
