"""The best plan of a tiny problem, by trying them all."""

import itertools
import math

import networkx as nx

from control_plane.errors import InvalidPlan
from control_plane.planning.model.plan import Decision
from control_plane.planning.planner import checked_plan


def choices(topology, flow):
    """Every route and middlebox, with the first hop in each domain that it could report at."""

    def paths(a, b):
        return [[a]] if a == b else nx.all_simple_paths(topology.graph, a, b)

    routes = [
        (tuple(path), None) for path in paths(flow.source, flow.destination) if not flow.chain
    ]
    for switch in topology.switches:
        if flow.chain and switch.middlebox and switch.middlebox.serves(flow.chain):
            halves = itertools.product(
                paths(flow.source, switch.id), paths(switch.id, flow.destination)
            )
            routes += [((*before, *after[1:]), len(before) - 1) for before, after in halves]
    return [
        Decision(flow.id, route, hop, report)
        for route, hop in routes
        for report in range(len(route))
    ]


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
            (d.route, d.middlebox_hop, topology.switch[d.route[d.report_hop]].controller): d
            for d in reversed(choices(topology, flow))
            if valid([d])
        }
        each.append([None, *distinct.values()])
    if math.prod(map(len, each)) > most_plans:
        return None
    plans = (valid([d for d in chosen if d]) for chosen in itertools.product(*each))
    return min(filter(None, plans), key=lambda plan: plan.metrics.rank)
