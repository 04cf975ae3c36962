"""Choosing which of the linear program's routes each flow keeps, by simulated annealing.

The program cannot see that a route takes all its rules however small its share. This search can.
A move shifts some of a flow's 256ths from one route to another, which may add or drop a route.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from control_plane.planning.joint import tuning
from control_plane.planning.joint.core.arrays import Floats, FloatTable, Ints, Longs
from control_plane.planning.joint.core.compiled import compiled, compiled_in_place
from control_plane.planning.joint.core.primitives import WORK, below, uniform
from control_plane.planning.joint.old_routes import OldRoutes
from control_plane.planning.joint.relaxation.linear_program import Column, RouteProgram
from control_plane.planning.model.plan import SHARE_STEPS

Shares = dict[int, dict[Column, float]]
_WORK_A_MOVE = 30
# Moving a tenth of the traffic too much is as bad as filling a resource twice over.
_MOVING_WEIGHT = 10.0


class Routes(NamedTuple):
    """The nth flow has the routes first[n] to first[n + 1], and a route the uses from its `start`.

    A use is of one `row`: so much for each 256th, and so much once, as shares of the capacity.
    """

    first: Ints
    start: Ints
    row: Ints
    a_step: Floats
    once: Floats
    old_steps: Ints
    moving: Floats
    """What each 256th beyond a route's `old_steps` takes of the last row, which limits moves."""
    times: FloatTable
    """Each flow's rate in each outcome, over its forecast and over the lowest utilisation."""


class Loads(NamedTuple):
    """Each row's share of its capacity; and by outcome, that of the rows that make the peak."""

    planned: Floats
    by_outcome: FloatTable
    powers: Floats
    """For each outcome, the sum of the 32nd powers of its loads. Its root is near the peak."""


def annealed(program: RouteProgram, shares: Shares, lowest: float, old: OldRoutes | None) -> Shares:
    """Better routes for the accepted flows, from their `shares`. They may overfill something."""
    search, flows = program.search, [flow for flow in shares if shares[flow]]
    columns = [column for flow in flows for column in program.columns[flow].values()]
    if not (columns and lowest):
        return shares
    work = search.work_from_now(tuning.ANNEALING_EFFORT) - int(search.space.counters[WORK])
    moves = min(work // _WORK_A_MOVE, tuning.MOVES_A_ROUTE * len(columns))
    program.work += moves * _WORK_A_MOVE
    before, rate = old.shares if old else {}, search.problem.rate
    a_mbps = _MOVING_WEIGHT / (math.fsum(rate[list(before)]) or 1.0)
    uses = [(row, c) for c in columns for row in (*c.by_share, *c.in_full)]
    rows = np.array([row for row, _ in uses], np.int32)
    routes = Routes(
        _starts([len(program.columns[flow]) for flow in flows]),
        _starts([len(c.by_share) + len(c.in_full) for c in columns]),
        rows,
        np.array([c.by_share.get(row, 0) for row, c in uses]) / program.unit[rows] / SHARE_STEPS,
        np.array([c.in_full.get(row, 0) for row, c in uses]) / program.unit[rows],
        np.array([before.get(c.flow, {}).get(c.path, 0) * SHARE_STEPS for c in columns], np.int32),
        np.array([(c.flow in before) * rate[c.flow] * a_mbps / SHARE_STEPS for c in columns]),
        np.ones((len(flows), 1)) / lowest,
    )
    ends = {flow: np.cumsum([0, *shares[flow].values()]) for flow in flows}
    counts = {
        column: count
        for flow, end in ends.items()
        for column, count in zip(
            shares[flow], np.diff(np.rint(end * SHARE_STEPS / end[-1])), strict=True
        )
    }
    steps = np.array([counts.get(column, 0) for column in columns], np.int32)
    held = (program.fixed / program.unit)[: search.scaled, None] / lowest
    unmoved = 1 - _MOVING_WEIGHT * (old.most_moved if old else 0.0)
    loads = Loads(np.append(program.fixed / program.unit, unmoved), held, np.zeros(held.shape[1]))
    chosen: Shares = {flow: {} for flow in shares}
    best = _anneal(routes, loads, steps, search.most_routes, moves, search.space.counters)
    for column, count in zip(columns, best.tolist(), strict=True):
        if count:
            chosen[column.flow][column] = count / SHARE_STEPS
    return chosen


def _starts(sizes: Sequence[int]) -> Ints:
    return np.cumsum([0, *sizes]).astype(np.int32)


@compiled_in_place
def _power(load: float) -> float:
    for _ in range(5):
        load *= load
    return load


@compiled_in_place
def _shift(routes: Routes, loads: Loads, steps: Ints, flow: int, route: int, count: int) -> float:
    """Give a route so many more 256ths. Gives how much more that overfills."""
    opened = int(steps[route] + count > 0) - int(steps[route] > 0)
    old, overflow = routes.old_steps[route], -max(1.0, loads.planned[-1])
    moved = max(old, steps[route] + count) - max(old, steps[route])
    steps[route] += count
    loads.planned[-1] += moved * routes.moving[route]
    overflow += max(1.0, loads.planned[-1])
    for at in range(routes.start[route], routes.start[route + 1]):
        row, more = routes.row[at], count * routes.a_step[at]
        overflow -= max(1.0, loads.planned[row])
        loads.planned[row] += more + opened * routes.once[at]
        overflow += max(1.0, loads.planned[row])
        if row < len(loads.by_outcome):
            for outcome in range(len(loads.powers)):
                before = loads.by_outcome[row, outcome]
                after = loads.by_outcome[row, outcome] = before + more * routes.times[flow, outcome]
                loads.powers[outcome] += _power(after) - _power(before)
    return overflow


@compiled_in_place
def _mean_peak(powers: Floats) -> float:
    total = 0.0
    for power in powers:
        total += math.sqrt(math.sqrt(math.sqrt(math.sqrt(math.sqrt(abs(power))))))
    return total / len(powers)


@compiled
def _anneal(
    routes: Routes, loads: Loads, start: Ints, most_routes: int, moves: int, counters: Longs
) -> Ints:
    """Each route's 256ths. Overfilling gets dearer as the search cools."""
    first, flows = routes.first, len(routes.first) - 1
    steps, best, saved = np.zeros_like(start), start.copy(), loads.powers.copy()
    overflow = peak = 0.0
    for flow in range(flows):
        for route in range(first[flow], first[flow + 1]):
            overflow += _shift(routes, loads, steps, flow, route, start[route])
    least, used = np.inf, np.zeros(len(start), np.int32)
    for move in range(moves):
        if not move % 1024:  # Adding and taking off large powers loses the small ones.
            loads.powers[:] = 0.0
            for row in range(len(loads.by_outcome)):
                for outcome in range(len(saved)):
                    loads.powers[outcome] += _power(loads.by_outcome[row, outcome])
            peak = _mean_peak(loads.powers)
        if peak + 1e3 * overflow < least:
            least = peak + 1e3 * overflow
            for route in range(len(steps)):
                best[route] = steps[route]
        flow, count = below(counters, flows), 0
        for route in range(first[flow], first[flow + 1]):
            used[count] = route
            count += steps[route] > 0
        source, target = used[below(counters, count)], used[below(counters, count)]
        if source == target:
            target = first[flow] + below(counters, first[flow + 1] - first[flow])
        if source == target:
            continue
        amount, is_new = steps[source], not steps[target]
        if not (is_new and count >= most_routes) and uniform(counters) < 0.6:
            amount = 1 + int(amount * uniform(counters) * (1 if is_new else uniform(counters)))
        added = int(is_new) - int(amount == steps[source])
        for outcome in range(len(saved)):
            saved[outcome] = loads.powers[outcome]
        more = _shift(routes, loads, steps, flow, source, -amount)
        more += _shift(routes, loads, steps, flow, target, amount)
        left, new_peak = 1 - move / moves, _mean_peak(loads.powers)
        heat = tuning.FIRST_HEAT * (0.02 + left * left)
        change = new_peak - peak + more * tuning.OVERFLOW_COST / (0.02 + left)
        change += added * tuning.ROUTE_COST
        # Close to -ln(u), from operations that are exact everywhere.
        if change <= heat * (4 / math.sqrt(math.sqrt(uniform(counters))) - 4):
            peak, overflow = new_peak, overflow + more
        else:
            _shift(routes, loads, steps, flow, target, -amount)
            _shift(routes, loads, steps, flow, source, amount)
            for outcome in range(len(saved)):
                loads.powers[outcome] = saved[outcome]
    return best
