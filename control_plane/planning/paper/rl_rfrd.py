"""RL_RFRD, the algorithm of Liu et al.: R_FR at the root, then L_RD at each local controller."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from control_plane.planning.model.ledger import Ledger, Loads, at_source
from control_plane.planning.model.network import network_of
from control_plane.planning.model.plan import Decision, Options, Solution
from control_plane.planning.model.rejection import why_rejected
from control_plane.planning.model.routing import Router
from control_plane.planning.paper.directing import Assignment, Directed, l_rd
from control_plane.planning.paper.redirecting import r_fr
from topologies.model import Topology
from traffic.flows.macroflow import Macroflow

# Has the named local controller run L_RD.
Delegate = Callable[[str, Assignment], Directed]

_MOST_RETRIES = 3


@dataclass(frozen=True)
class _Attempt:
    decisions: dict[str, Decision]
    redirected: set[str]
    lp_eta2: float


def rl_rfrd(
    topology: Topology,
    flows: Sequence[Macroflow],
    options: Options,
    delegate: Delegate | None = None,
    held: Loads | None = None,
) -> Solution:
    """Plan one slot. A running root passes a `delegate` that calls its local controllers.

    `held` is what flows of earlier slots still take; they keep their routes.

    Redirecting never costs an acceptance. The redirects of flows that end up rejected are undone,
    and a plan with rejections must accept as much as the plan with no redirects at all.
    """
    direct = delegate or (lambda _, assignment: l_rd(topology, assignment))
    start = Ledger(network_of(topology), held, options.simple_paths)
    hopeless = _hopeless(start, flows)
    open_flows = [flow for flow in flows if flow.id not in hopeless]

    def accepted(attempt: _Attempt) -> tuple[int, int]:
        served = [flow.requests for flow in open_flows if attempt.decisions[flow.id].accepted]
        return len(served), sum(served)

    attempts = []
    pinned: set[str] = set()
    for _ in range(1 + _MOST_RETRIES):
        attempts.append(last := _attempt(start.copy(), open_flows, options, pinned, direct))
        stranded = {name for name in last.redirected if not last.decisions[name].accepted}
        if not stranded:
            break
        pinned |= stranded
    if last.redirected and accepted(last)[0] < len(open_flows):
        attempts.append(_attempt(start.copy(), open_flows, options, set(last.decisions), direct))
    best = max(attempts, key=accepted)
    decisions = hopeless | best.decisions
    figures = {
        "lp_eta2": best.lp_eta2,
        "theorem4_eta2": best.lp_eta2 * _theorem4(topology, open_flows),
    }
    return Solution(tuple(decisions[flow.id] for flow in flows), figures=figures)


def _hopeless(start: Ledger, flows: Sequence[Macroflow]) -> dict[str, Decision]:
    """Reject the flows that have no route even if they go first, so they do not count as load."""
    # Redirecting may yet find a flow a controller with room.
    ledger = start.without_limits("controller")
    requests = (at_source(ledger.network, flow) for flow in flows)
    return {
        request.flow.id: Decision(request.flow.id, reason=why_rejected(ledger, request))
        for request in requests
        if Router(ledger, request).cheapest() is None
    }


def _attempt(
    ledger: Ledger, flows: Sequence[Macroflow], options: Options, pinned: set[str], direct: Delegate
) -> _Attempt:
    requests = r_fr(ledger, flows, options, pinned)
    master, loads, lp_eta2 = ledger.network.master, ledger.loads, 0.0
    decisions: dict[str, Decision] = {}
    for number, controller in enumerate(ledger.network.topology.controllers):
        if own := tuple(each for each in requests if master[each.prefix.switches[-1]] == number):
            directed = direct(controller.id, Assignment(own, loads, options))
            decisions |= {decision.id: decision for decision in directed.decisions}
            loads, lp_eta2 = directed.loads, max(lp_eta2, directed.lp_eta2)
    return _Attempt(decisions, {each.flow.id for each in requests if each.report_hop}, lp_eta2)


def _theorem4(topology: Topology, flows: Sequence[Macroflow]) -> float:
    """4 log |V| / α0 + 3: by how much Theorem 4 lets rounding raise a link's load."""
    largest = max((flow.rate_mbps * max(1, flow.ratio) for flow in flows), default=0.0)
    thinnest = min(topology.capacity_mbps.values(), default=math.inf)
    return 4 * math.log2(len(topology.switches)) * largest / thinnest + 3
