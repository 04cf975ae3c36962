"""The one check of every plan. It shares no bookkeeping with the planners."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise

import networkx as nx

from control_plane.errors import InvalidPlan
from control_plane.planning.model.plan import TOLERANCE, Decision, Options
from topologies.model import Topology
from traffic.flows.chain import ratios_along
from traffic.flows.macroflow import Macroflow


@dataclass(frozen=True)
class PlannedLoads:
    """Every load that a plan causes. Links are directed, and idle resources are left out."""

    link_mbps: dict[tuple[str, str], float]
    middlebox_mbps: dict[str, float]
    rules: dict[str, int]
    requests: dict[str, int]


def validate(
    topology: Topology,
    flows: Sequence[Macroflow],
    decisions: Sequence[Decision],
    options: Options,
) -> PlannedLoads:
    """Recompute the loads from the decisions alone. Raises InvalidPlan if a rule is broken."""
    problems = list(_coverage_problems(flows, decisions))
    if not problems:
        problems = list(_route_problems(topology, flows, decisions, options))
    if not problems:
        loads = _loads(topology, flows, decisions)
        judged = _loads(topology, rate_blind(flows), decisions) if options.allow_overload else loads
        problems = list(_capacity_problems(topology, judged))
    if problems:
        raise InvalidPlan("\n".join(problems))
    return loads


def rate_blind(flows: Sequence[Macroflow]) -> tuple[Macroflow, ...]:
    """The flows as a planner sees them that believes no middlebox changes a rate."""
    return tuple(
        replace(flow, ratio=1.0, partial_ratios=(1.0,) * (len(flow.chain) - 1)) for flow in flows
    )


def fits(
    topology: Topology, flows: Sequence[Macroflow], decisions: Sequence[Decision], options: Options
) -> bool:
    """Whether `decisions`, which may leave flows out, break no rule."""
    decided = {decision.id for decision in decisions}
    rest = [Decision(flow.id, reason="undecided") for flow in flows if flow.id not in decided]
    try:
        validate(topology, flows, [*decisions, *rest], options)
    except InvalidPlan:
        return False
    return True


def _coverage_problems(flows: Sequence[Macroflow], decisions: Sequence[Decision]) -> Iterator[str]:
    counts = Counter(decision.id for decision in decisions)
    for flow in flows:
        if (count := counts.pop(flow.id, 0)) != 1:
            yield f"flow {flow.id} has {count} decisions, not 1"
    yield from (f"there is a decision for {name}, which is not a flow" for name in counts)


def _route_problems(
    topology: Topology,
    flows: Sequence[Macroflow],
    decisions: Sequence[Decision],
    options: Options,
) -> Iterator[str]:
    @cache
    def hops_from(switch: str) -> dict[str, int]:
        return dict(nx.single_source_shortest_path_length(topology.graph, switch))

    decision_of = {decision.id: decision for decision in decisions}
    for flow in flows:
        decision = decision_of[flow.id]
        if problem := _route_problem(topology, flow, decision):
            yield f"flow {flow.id}: {problem}"
        elif options.simple_paths and len(set(decision.route)) < len(decision.route):
            yield f"flow {flow.id}: the route turns back, and only simple paths are allowed"
        elif (
            decision.accepted and not options.split_chains and len(set(decision.function_hops)) > 1
        ):
            yield f"flow {flow.id}: its chain is split over middleboxes, which needs --split-chains"
        elif decision.accepted:
            report = decision.route[decision.report_hop]
            detour = hops_from(flow.source)[report] + hops_from(flow.destination)[report]
            limit = (1 + options.stretch) * hops_from(flow.source)[flow.destination]
            if detour > limit + TOLERANCE:
                yield f"flow {flow.id}: reporting at {report} takes {detour} hops, over {limit:g}"
    redirected = sum(decision.accepted and decision.report_hop != 0 for decision in decisions)
    if redirected > (most := options.most_redirected(len(flows))):
        yield f"{redirected} flows are redirected, and the redirect ratio allows {most}"


def _route_problem(topology: Topology, flow: Macroflow, decision: Decision) -> str | None:
    route = decision.route
    if not decision.accepted:
        return None if decision.reason else "is rejected with no reason"
    if (route[0], route[-1]) != (flow.source, flow.destination):
        return f"the route does not lead from {flow.source} to {flow.destination}"
    for ends in pairwise(route):
        if ends not in topology.capacity_mbps:
            return f"there is no link from {ends[0]} to {ends[1]}"
    if decision.report_hop not in range(len(route)):
        return f"the report hop {decision.report_hop} is not on the route"
    if problem := _chain_problem(topology, flow, decision):
        return problem
    for first, last in pairwise((0, *decision.middlebox_hops, len(route) - 1)):
        if len(set(part := route[first : last + 1])) < len(part):
            return f"the route loops in {', '.join(part)}"
    return None


def _chain_problem(topology: Topology, flow: Macroflow, decision: Decision) -> str | None:
    route, hops = decision.route, decision.hops_of_functions(len(flow.chain))
    if not flow.chain:
        return None if decision.middlebox_hop is None else "has a middlebox hop but no chain"
    for hop in hops or (None,):
        if hop not in range(len(route)):
            return f"the middlebox hop {hop} is not on the route"
    if len(hops) != len(flow.chain):
        return f"the function hops {list(hops)} are not one for each function of {flow.chain_text}"
    if list(hops) != sorted(hops):
        return f"the function hops {list(hops)} decrease, so {flow.chain_text} is out of order"
    if hops[0] != decision.middlebox_hop:
        return f"the middlebox hop {decision.middlebox_hop} is not the first of {list(hops)}"
    for hop in dict.fromkeys(hops):
        here = [name for name, at in zip(flow.chain, hops, strict=True) if at == hop]
        middlebox = topology.switch[route[hop]].middlebox
        if middlebox is None or not set(here) <= set(middlebox.functions):
            return f"{route[hop]} has no middlebox with {'>'.join(here)}"
    return None


def _loads(
    topology: Topology, flows: Sequence[Macroflow], decisions: Sequence[Decision]
) -> PlannedLoads:
    links: dict[tuple[str, str], float] = defaultdict(float)
    middleboxes: dict[str, float] = defaultdict(float)
    rules, requests = defaultdict[str, int](int), defaultdict[str, int](int)
    flow_of = {flow.id: flow for flow in flows}
    for decision in filter(lambda decision: decision.accepted, decisions):
        flow, route = flow_of[decision.id], decision.route
        # By middlebox hop, the flow's ratio as it leaves there.
        after = dict.fromkeys(decision.middlebox_hops, flow.ratio)
        if len(after) > 1:
            after = dict(zip(decision.function_hops, ratios_along(topology, flow)[1:], strict=True))
        rate_mbps = flow.rate_mbps
        for hop, switch in enumerate(route):
            rules[switch] += flow.rules
            if hop in after:
                middleboxes[switch] += rate_mbps
                rate_mbps = flow.rate_mbps * after[hop]
            if hop + 1 < len(route):
                links[switch, route[hop + 1]] += rate_mbps
        requests[topology.switch[route[decision.report_hop]].controller] += flow.requests
    return PlannedLoads(dict(links), dict(middleboxes), dict(rules), dict(requests))


def _capacity_problems(topology: Topology, loads: PlannedLoads) -> Iterator[str]:
    uses = [
        (f"link {a} to {b}", loads.link_mbps.get((a, b), 0), capacity, "Mbit/s")
        for (a, b), capacity in topology.capacity_mbps.items()
    ]
    for switch in topology.switches:
        uses.append((f"switch {switch.id}", loads.rules.get(switch.id, 0), switch.rules, "rules"))
        if box := switch.middlebox:
            load = loads.middlebox_mbps.get(switch.id, 0)
            uses.append((f"the middlebox at {switch.id}", load, box.capacity_mbps, "Mbit/s"))
    uses += [
        (f"controller {each.id}", loads.requests.get(each.id, 0), each.capacity, "requests")
        for each in topology.controllers
    ]
    for name, load, capacity, unit in uses:
        if load > capacity * (1 + TOLERANCE):
            yield f"{name} is given {load:g} {unit}, over its capacity of {capacity:g}"
