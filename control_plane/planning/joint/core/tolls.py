"""Each flow's cheapest route on its own, with every rule for a route kept."""

import numpy as np

from control_plane.planning.joint.core.arrays import (
    NONE,
    Floats,
    FloatTable,
    Ints,
    Problem,
    State,
    Workspace,
)
from control_plane.planning.joint.core.compiled import compiled_in_place
from control_plane.planning.joint.core.paths import HARD, find_route
from control_plane.planning.joint.core.primitives import layer_after


@compiled_in_place
def route_each(
    problem: Problem, state: State, space: Workspace, flows: Ints, controller: int
) -> None:
    """Give the flows the cheapest route that fits, or none, and add none of their loads.

    They report to the controller, or with NONE at their sources.
    """
    for flow in flows:
        space.wanted[:] = False
        home = problem.master[problem.source[flow]]
        space.wanted[home if controller == NONE else controller] = True
        if not find_route(problem, state, space, flow, HARD, 0.0, 0.0):
            state.length[flow] = NONE


@compiled_in_place
def route_each_at(
    problem: Problem,
    state: State,
    space: Workspace,
    flows: Ints,
    controller: int,
    tolls: FloatTable,
) -> None:
    """As `route_each`, with a row of `tolls` for each of the flows."""
    for number in range(len(flows)):
        for resource in range(len(space.toll)):
            space.toll[resource] = tolls[number, resource]
        route_each(problem, state, space, flows[number : number + 1], controller)


@compiled_in_place
def tolls_paid(
    problem: Problem, state: State, table: FloatTable, a_hop: float, flows: Ints, paid: Floats
) -> None:
    """What each of the flows pays on its route, at its own row of prices for the resources."""
    arcs, switches = len(problem.head), len(problem.master)
    for number, flow in enumerate(flows):
        prices = table[number]
        switch, rate, layer = problem.source[flow], problem.rate[flow], 0
        total = np.inf if state.length[flow] == NONE else 0.0
        for hop in range(state.length[flow] + 1):
            total += problem.rules[flow] * prices[arcs + switches + switch]
            after = layer_after(problem, state, flow, hop, layer)
            if after > layer:
                total += rate * prices[arcs + switch]
                rate, layer = problem.rate[flow] * problem.ratios[flow, after], after
            if hop < state.length[flow]:
                arc = state.arcs[flow, hop]
                total += rate * prices[arc] + a_hop * problem.arc_length[arc]
                switch = problem.head[arc]
        paid[number] = total
