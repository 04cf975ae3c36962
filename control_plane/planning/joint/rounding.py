"""From the fractional plan that proves the bound on η2, to one route for each flow."""

import numpy as np

from control_plane.planning.joint.arrays import NONE, Floats, Ints, Problem, State
from control_plane.planning.joint.compiled import compiled
from control_plane.planning.joint.fractional import FractionalPlan, Rows
from control_plane.planning.joint.primitives import charge, report_hop


def rounded(problem: Problem, state: State, plan: FractionalPlan) -> State:
    """`state` with every flow on one of its routes in `plan`. That may overfill any resource."""
    chosen = _choose(plan.rows, plan.first, plan.share, plan.prices / plan.limits)
    moved = state.copy()
    _move(problem, moved, plan.rows, chosen)
    return moved


@compiled
def _choose(rows: Rows, first: Ints, share: Floats, weight: Floats) -> Ints:
    """Each flow's route in turn: the one that keeps the loads nearest to the fractional plan's."""
    amount, resource, start = rows
    error, chosen = np.zeros(len(weight)), first[:-1].copy()
    for flow in range(len(chosen)):
        for route in range(first[flow], first[flow + 1]):
            for at in range(start[route], start[route + 1]):
                error[resource[at]] -= share[route] * amount[at]
        least = np.inf
        for route in range(first[flow], first[flow + 1]):
            growth = 0.0
            for at in range(start[route], start[route + 1]):
                growth += weight[resource[at]] * amount[at] * (2 * error[resource[at]] + amount[at])
            if share[route] and growth < least:
                least, chosen[flow] = growth, route
        for at in range(start[chosen[flow]], start[chosen[flow] + 1]):
            error[resource[at]] += amount[at]
    return chosen


@compiled
def _move(problem: Problem, state: State, rows: Rows, chosen: Ints) -> None:
    """A flow keeps its route if the new one is not allowed, and its controller if it passes it."""
    _, resource, start = rows
    visitor = np.full(len(problem.master), NONE, np.int32)
    for flow in range(len(chosen)):
        row = resource[start[chosen[flow]] : start[chosen[flow] + 1]]
        arcs = row[row < len(problem.head)]
        visitor[problem.source[flow]], repeats = flow, False
        for arc in arcs:
            repeats |= visitor[problem.head[arc]] == flow
            visitor[problem.head[arc]] = flow
        if len(arcs) > state.arcs.shape[1] or (repeats and problem.simple_paths):
            continue
        charge(problem, state, flow, -1)
        state.length[flow] = len(arcs)
        for hop in range(len(arcs)):
            state.arcs[flow, hop] = arcs[hop]
        stage = 0
        for at in range(len(row)):
            if row[at] >= len(problem.head):
                state.stage_hops[flow, stage] = at - stage
                stage += 1
        if report_hop(problem, state, flow, state.controller[flow]) == NONE:
            state.controller[flow] = problem.master[problem.source[flow]]
        charge(problem, state, flow, 1)
