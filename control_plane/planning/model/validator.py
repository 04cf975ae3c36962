"""The one check of every plan. It shares no bookkeeping with the planners."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise

import networkx as nx

from control_plane.errors import InvalidPlan
from control_plane.planning.model.plan import PROOF_TOLERANCE, TOLERANCE, Decision, Options, Route
from p4steer_base.phrases import counted, figure
from topologies.model import Topology
from traffic.flows.chain import ratios_along
from traffic.flows.macroflow import Macroflow

# Shares may miss the whole by this much, as thirds written with seven digits do.
_SHARE_TOLERANCE = 1e-6


@dataclass(frozen=True)
class PlannedLoads:
    """Every load that a plan causes. Links are directed, and idle resources are left out.

    A controller's requests are a whole number unless it serves a share of a flow.
    """

    link_mbps: dict[tuple[str, str], float]
    middlebox_mbps: dict[str, float]
    rules: dict[str, int]
    requests: dict[str, float]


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
        loads = loads_of(topology, flows, decisions)
        judged = loads
        if options.allow_overload:  # Queues take the excess of links and middleboxes.
            judged = replace(loads, link_mbps={}, middlebox_mbps={})
        problems = list(_capacity_problems(topology, judged))
    if problems:
        raise InvalidPlan("\n".join(problems))
    return loads


def checked_bound(bound: float, result: float) -> float:
    """A lower bound on a `result`, less any rounding that put it above. More is an InvalidPlan."""
    if not bound <= result + PROOF_TOLERANCE:
        raise InvalidPlan(
            f"its lower bound of {bound:.7g} is above the {result:.7g} that it reaches itself"
        )
    return min(bound, result)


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

    def report_problem(flow: Macroflow, route: Route) -> str | None:
        report = route.route[route.report_hop]
        detour = hops_from(flow.source)[report] + hops_from(flow.destination)[report]
        limit = (1 + options.stretch) * hops_from(flow.source)[flow.destination]
        if detour > limit + TOLERANCE:
            return f"reporting at {report} takes {detour} hops, over {figure(limit, 6)}"
        return None

    decision_of = {decision.id: decision for decision in decisions}
    for flow in flows:
        decision = decision_of[flow.id]
        if not (decision.accepted or decision.reason):
            yield f"flow {flow.id}: is rejected with no reason"
        if decision.routes and (problem := _sharing_problem(flow, decision, options)):
            yield f"flow {flow.id}: {problem}"
        for number, route in enumerate(decision.all_routes, 1):
            if problem := (
                _route_problem(topology, flow, route)
                or _limit_problem(topology, flow, route, options)
                or report_problem(flow, route)
            ):
                yield f"flow {flow.id}{f', route {number}' if decision.routes else ''}: {problem}"
    redirected = sum(decision.is_redirected for decision in decisions)
    if redirected > (most := options.most_redirected(len(flows))):
        yield f"it redirects {counted(redirected, 'flow')}, and the redirect ratio allows {most}"


def _sharing_problem(flow: Macroflow, decision: Decision, options: Options) -> str | None:
    def way(each: Decision | Route) -> object:
        return tuple(each.route), tuple(each.hops_of_functions(len(flow.chain))), each.report_hop

    routes = decision.routes
    for route in routes:
        if not route.share > 0:
            return f"a route has the share {figure(route.share, 6)}, and each must be above 0"
    if abs((whole := math.fsum(route.share for route in routes)) - 1) > _SHARE_TOLERANCE:
        return f"its shares add up to {whole:.7g}, not 1"
    if len(routes) > options.most_routes:
        return f"it has {len(routes)} routes, and --max-routes allows {options.most_routes}"
    if len(set(map(way, routes))) < len(routes):
        return "it has the same route twice; give that route once, with both shares"
    if way(decision) != way(routes[0]):
        return "its own route and hops are not those of its route with the largest share"
    return None


def _route_problem(topology: Topology, flow: Macroflow, way: Route) -> str | None:
    route = way.route
    if not route or (route[0], route[-1]) != (flow.source, flow.destination):
        return f"the route does not lead from {flow.source} to {flow.destination}"
    for ends in pairwise(route):
        if ends not in topology.capacity_mbps:
            return f"there is no link from {ends[0]} to {ends[1]}"
    if way.report_hop not in range(len(route)):
        return f"the report hop {way.report_hop} is not on the route"
    if problem := _chain_problem(topology, flow, way):
        return problem
    for first, last in pairwise((0, *way.middlebox_hops, len(route) - 1)):
        if len(set(part := route[first : last + 1])) < len(part):
            return f"the route loops in {', '.join(part)}"
    return None


def _limit_problem(
    topology: Topology, flow: Macroflow, route: Route, options: Options
) -> str | None:
    """What the options or the flow's delay limit forbid of a route that is otherwise sound."""
    if options.simple_paths and len(set(route.route)) < len(route.route):
        return "the route turns back, and only simple paths are allowed"
    if not options.split_chains and len(set(route.function_hops)) > 1:
        return "its chain is split over middleboxes, which needs --split-chains"
    if flow.max_delay_ms is not None:
        delay_ms = math.fsum(topology.delay_ms[ends] for ends in pairwise(route.route))
        if delay_ms > flow.max_delay_ms * (1 + TOLERANCE):
            return (
                f"the route takes {figure(delay_ms, 6)} ms, "
                f"over its max_delay_ms of {figure(flow.max_delay_ms, 6)}"
            )
    return None


def _chain_problem(topology: Topology, flow: Macroflow, way: Route) -> str | None:
    route, hops = way.route, way.hops_of_functions(len(flow.chain))
    if not flow.chain:
        return None if way.middlebox_hop is None else "has a middlebox hop but no chain"
    for hop in hops or (None,):
        if hop not in range(len(route)):
            return f"the middlebox hop {hop} is not on the route"
    if len(hops) != len(flow.chain):
        return f"the function hops {list(hops)} are not one for each function of {flow.chain_text}"
    if list(hops) != sorted(hops):
        return f"the function hops {list(hops)} decrease, so {flow.chain_text} is out of order"
    if hops[0] != way.middlebox_hop:
        return f"the middlebox hop {way.middlebox_hop} is not the first of {list(hops)}"
    for hop in dict.fromkeys(hops):
        here = [name for name, at in zip(flow.chain, hops, strict=True) if at == hop]
        middlebox = topology.switch[route[hop]].middlebox
        if middlebox is None or not set(here) <= set(middlebox.functions):
            return f"{route[hop]} has no middlebox with {'>'.join(here)}"
    return None


def loads_of(
    topology: Topology, flows: Sequence[Macroflow], decisions: Sequence[Decision]
) -> PlannedLoads:
    links: dict[tuple[str, str], float] = defaultdict(float)
    middleboxes: dict[str, float] = defaultdict(float)
    rules, requests = defaultdict[str, int](int), defaultdict[str, float](int)
    flow_of = {flow.id: flow for flow in flows}
    for flow, way in ((flow_of[each.id], way) for each in decisions for way in each.all_routes):
        route, share = way.route, 1 if way.share == 1 else way.share
        # By middlebox hop, the flow's ratio as it leaves there.
        after = dict.fromkeys(way.middlebox_hops, flow.ratio)
        if len(after) > 1:
            after = dict(zip(way.function_hops, ratios_along(topology, flow)[1:], strict=True))
        rate_mbps = share * flow.rate_mbps
        for hop, switch in enumerate(route):
            rules[switch] += flow.rules
            if hop in after:
                middleboxes[switch] += rate_mbps
                rate_mbps = share * flow.rate_mbps * after[hop]
            if hop + 1 < len(route):
                links[switch, route[hop + 1]] += rate_mbps
        requests[topology.switch[route[way.report_hop]].controller] += share * flow.requests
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
            given = f"{figure(load, 6)} {unit}"
            yield f"{name} is given {given}, over its capacity of {figure(capacity, 6)}"
