"""From a slot to the search, and from its result to decisions."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from control_plane.planning.joint.accepting import accept
from control_plane.planning.joint.arrays import NONE, Floats, State, empty_state, problem_of
from control_plane.planning.joint.bottlenecks import find_bottlenecks
from control_plane.planning.joint.improving import Improver
from control_plane.planning.joint.primitives import report_hop
from control_plane.planning.joint.rounding import rounded
from control_plane.planning.joint.search import Search
from control_plane.planning.joint.shortening import shorten_routes
from control_plane.planning.joint.surveying import alone
from control_plane.planning.model import bounds
from control_plane.planning.model.network import IndexedTopology, network_of
from control_plane.planning.model.plan import (
    PROOF_TOLERANCE,
    Bottlenecks,
    Decision,
    Options,
    Solution,
)
from control_plane.planning.model.rejection import explained, unreachable
from topologies.model import Topology
from traffic.flows.macroflow import Macroflow

# Up to this many flows × arcs there is time to solve the LP, whose exact prices can prove a plan.
_MOST_FOR_THE_LP = 6_000


def joint(topology: Topology, flows: Sequence[Macroflow], options: Options) -> Solution:
    """Accept the most flows, then lower the objective (13), then shorten the routes.

    Without a time limit it does a fixed amount of work, so a seed gives the same plan anywhere.
    """
    started, network = time.perf_counter(), network_of(topology)
    servable = [flow for flow in flows if not unreachable(network, flow)]
    if not servable:
        decisions = explained(topology, flows, [], options)
        return Solution(decisions, 0.0, proven=True, bottlenecks=Bottlenecks(most_accepted=0))
    search = Search(problem_of(network, servable, options, len(flows)), options, started)
    detours, needs = _survey(search, network, servable, options)
    state = accept(search, np.where(np.isfinite(detours), 0.0, np.inf))
    placed = [servable[flow] for flow in search.placed(state)]
    omega, all_fit = options.omega, len(placed) == len(servable)
    # These two hold for the flows that were placed. Another plan might reject other flows.
    own_eta1 = bounds.least_eta1(network, placed, options, len(flows))
    own_eta2 = bounds.least_eta2(network, placed)
    bottlenecks, split = find_bottlenecks(search, network, servable, options, len(placed))
    least_eta1 = own_eta1 if all_fit else 0.0
    least_eta2 = max(own_eta2 if all_fit else 0.0, bottlenecks.least_eta2)
    # A small problem is searched well enough from its first routes, which are shorter.
    start = None
    if split and all_fit and not search.is_small:
        start = rounded(search.problem, state, split)
    improver = Improver(search, state, detours, needs)
    improver.run(own_eta1, max(own_eta2, least_eta2), start)
    state = shorten_routes(search, improver.best, detours)
    decisions = explained(topology, flows, _decisions(search, state, network, servable), options)
    objective = search.score(state).objective
    is_open = omega * least_eta1 + (1 - omega) * least_eta2 < objective - 1e-9
    if all_fit and is_open and search.flows * search.arcs <= _MOST_FOR_THE_LP:
        least_eta2 = max(least_eta2, bounds.by_duality(network, placed))
    bound = omega * least_eta1 + (1 - omega) * least_eta2
    proven = all_fit and objective <= bound + PROOF_TOLERANCE
    bottlenecks = replace(bottlenecks, least_eta2=least_eta2)
    return Solution(decisions, bound, proven, bottlenecks=bottlenecks)


def _survey(
    search: Search, network: IndexedTopology, flows: Sequence[Macroflow], options: Options
) -> tuple[Floats, Floats]:
    """For each flow and controller, the extra hops and the link utilisation that it takes at least.

    Both are estimates, and are infinite where the flow cannot report.
    """
    problem = search.problem
    detours = bounds.report_detours(network, flows, options)
    needs = np.where(np.isfinite(detours), 0.0, np.inf)
    if search.is_small:
        hops = np.full(detours.shape, np.inf)
        alone(problem, empty_state(problem), search.space, needs, hops)
        found = np.isfinite(hops)
        fewest = np.where(found.any(axis=1), hops.min(axis=1), 0.0)
        detours = np.where(found, hops - fewest[:, None], np.inf)
    detours[np.arange(search.flows), problem.master[problem.source]] = 0.0
    return detours, needs


def _decisions(
    search: Search, state: State, network: IndexedTopology, flows: Sequence[Macroflow]
) -> list[Decision]:
    decisions = []
    for number in search.placed(state).tolist():
        heads = search.problem.head[state.arcs[number, : state.length[number]]]
        route = (flows[number].source, *(network.names[switch] for switch in heads.tolist()))
        middlebox_hop = int(state.middlebox_hop[number])
        decisions.append(
            Decision(
                flows[number].id,
                route,
                None if middlebox_hop == NONE else middlebox_hop,
                report_hop(search.problem, state, number, int(state.controller[number])),
            )
        )
    return decisions
