"""One flow's best route, through four copies of the network.

A node is 4 × switch + 2 × processed + reported. The search never lets a route repeat a switch where
the rules forbid it, so what it finds is valid, though it can miss a route that needs a costlier
start. The noise on each hop's cost lets a later search find that one.
"""

import numpy as np

from control_plane.planning.joint.arrays import NONE, Problem, State, Workspace
from control_plane.planning.joint.compiled import compiled
from control_plane.planning.joint.primitives import WORK, pop, push, uniform

PROCESSED, REPORTED = 2, 1
# How a search treats a resource's limit: as a price, or as a wall.
SOFT, HARD = 0, 1
# A resource that has been fought over stays dear while it is nearly full, so that a flow with
# another way leaves it before it overflows again.
_MEMORY = 0.7


@compiled
def _price(
    load: float, amount: float, limit: float, typical: float, weight: float, mode: int, care: float
) -> float:
    """What taking `amount` of a resource costs, in hops. `care` is the cost of filling it up."""
    care *= 1 + _MEMORY * (weight - 1)
    if load + amount > limit:
        if mode == HARD or amount > limit:
            return np.inf
        return care * amount / typical + weight * (
            0.5 + min(amount, load + amount - limit) / typical
        )
    share = (load + amount) / limit
    share *= share
    return care * amount / typical * share * share


@compiled
def _keep_route(problem: Problem, state: State, space: Workspace, flow: int, last: int) -> bool:
    length, node = 0, last
    while node != NONE:
        length += space.by_arc[node] != NONE
        node = space.previous[node]
    if length > state.arcs.shape[1]:
        return False
    state.length[flow], state.middlebox_hop[flow], node = length, NONE, last
    while node != NONE:
        if node & REPORTED:
            state.controller[flow] = problem.master[node >> 2]
        if space.by_arc[node] != NONE:
            length -= 1
            state.arcs[flow, length] = space.by_arc[node]
        elif space.previous[node] != NONE:
            state.middlebox_hop[flow] = length
        node = space.previous[node]
    return True


@compiled
def find_route(
    problem: Problem,
    state: State,
    space: Workspace,
    flow: int,
    mode: int,
    care: float,
    noise: float,
) -> bool:
    """Route a flow, whose loads are off the state, past a controller of `space.wanted`.

    On success the flow's route and controller are overwritten, and its loads are still off.
    """
    head, hops, master, first_arc = problem.head, problem.hops, problem.master, problem.first_arc
    load, limit, weight, typical = state.load, space.limit, space.weight, problem.typical
    cost, previous, by_arc, seen = space.cost, space.previous, space.by_arc, space.seen
    settled, keys, nodes, wanted = space.settled, space.heap_key, space.heap_node, space.wanted
    counters, capable = space.counters, problem.capable
    boxes, rules = len(head), len(head) + len(master)
    source, destination, reach = (
        problem.source[flow],
        problem.destination[flow],
        problem.reach[flow],
    )
    rate, tau, chain = problem.rate[flow], problem.rules[flow], problem.chain[flow]
    rate_after = rate * problem.ratio[flow]

    at = rules + source
    if _price(load[at], tau, limit[at], typical[at], weight[at], mode, care) == np.inf:
        return False
    cost[:], settled[:] = np.inf, False
    node = (
        4 * source
        + (PROCESSED if chain == NONE else 0)
        + (REPORTED if wanted[master[source]] else 0)
    )
    cost[node], previous[node], by_arc[node], seen[node] = 0.0, NONE, NONE, 1 << (source & 63)
    keys[0], nodes[0], size = 0.0, node, 1
    work = 20 + len(master) // 8
    while size:
        node = pop(keys, nodes, size)
        size -= 1
        if settled[node]:
            continue
        settled[node] = True
        switch, layer = node >> 2, node & 3
        if switch == destination and layer == PROCESSED + REPORTED:
            counters[WORK] += work
            return _keep_route(problem, state, space, flow, node)
        if switch == destination and layer & PROCESSED:
            continue
        if not layer & PROCESSED and capable[chain, switch]:
            at, after = boxes + switch, node + PROCESSED
            total = cost[node] + _price(
                load[at], rate, limit[at], typical[at], weight[at], mode, care
            )
            if total < cost[after] and not settled[after]:
                cost[after], previous[after], by_arc[after], seen[after] = (
                    total,
                    node,
                    NONE,
                    seen[node],
                )
                push(keys, nodes, size, total + hops[destination, switch], after)
                size += 1
        if switch == destination and problem.simple_paths:
            continue
        amount = rate_after if layer & PROCESSED else rate
        work += 4 + first_arc[switch + 1] - first_arc[switch]
        for arc in range(first_arc[switch], first_arc[switch + 1]):
            neighbour = head[arc]
            to_go = hops[destination, neighbour]
            after = 4 * neighbour + layer
            if wanted[master[neighbour]] and hops[source, neighbour] + to_go <= reach:
                after |= REPORTED
            if settled[after] or cost[node] + 1 >= cost[after]:
                continue
            own_rules = own_rate = 0.0
            if seen[node] >> (neighbour & 63) & 1:
                earlier = node
                while earlier != NONE and earlier >> 2 != neighbour:
                    earlier = previous[earlier]
                if earlier != NONE:
                    if problem.simple_paths or earlier & PROCESSED == layer & PROCESSED:
                        continue
                    own_rules, own_rate = tau, rate if by_arc[earlier] == arc else 0.0
            at = rules + neighbour
            total = cost[node] + 1 + noise * uniform(counters)
            total += _price(
                load[arc] + own_rate, amount, limit[arc], typical[arc], weight[arc], mode, care
            )
            total += _price(
                load[at] + own_rules, tau, limit[at], typical[at], weight[at], mode, care
            )
            if total < cost[after]:
                cost[after], previous[after], by_arc[after] = total, node, arc
                seen[after] = seen[node] | 1 << (neighbour & 63)
                push(keys, nodes, size, total + to_go, after)
                size += 1
    counters[WORK] += work
    return False
