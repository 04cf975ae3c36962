"""The best plan of a tiny problem, by trying them all."""

import itertools
import math

import networkx as nx

from control_plane.errors import InvalidPlan
from control_plane.planning.model.plan import Decision
from control_plane.planning.planner import checked_plan


def choices(topology, flow, split_chains=False):
    """Every route and middlebox, with every hop that it could report at."""

    def paths(a, b):
        return [[a]] if a == b else nx.all_simple_paths(topology.graph, a, b)

    offers = [
        [s.id for s in topology.switches if s.middlebox and name in s.middlebox.functions]
        for name in flow.chain
    ]
    decisions = []
    for boxes in itertools.product(*offers):
        if split_chains or len(set(boxes)) < 2:
            stops = (flow.source, *boxes, flow.destination)
            for legs in itertools.product(*(paths(a, b) for a, b in itertools.pairwise(stops))):
                route = (flow.source, *(switch for leg in legs for switch in leg[1:]))
                hops = tuple(itertools.accumulate(len(leg) - 1 for leg in legs[:-1]))
                decisions += [
                    Decision(flow.id, route, report_hop=report, function_hops=hops)
                    for report in range(len(route))
                ]
    return decisions


def best_plan(topology, slot, options, most_plans=3000):
    """None if there are too many plans to try."""

    def valid(decisions):
        rest = [
            Decision(f.id, reason="no") for f in slot.flows if f.id not in {d.id for d in decisions}
        ]
        try:
            return checked_plan(topology, slot, [*decisions, *rest], options)
        except InvalidPlan:
            return None

    each = []
    for flow in slot.flows:
        distinct = {
            (d.route, d.function_hops, topology.switch[d.route[d.report_hop]].controller): d
            for d in reversed(choices(topology, flow, options.split_chains))
            if valid([d])
        }
        each.append([None, *distinct.values()])
    if math.prod(map(len, each)) > most_plans:
        return None
    plans = (valid([d for d in chosen if d]) for chosen in itertools.product(*each))
    return min(filter(None, plans), key=lambda plan: plan.metrics.rank)
