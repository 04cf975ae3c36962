"""Choosing which of the linear program's routes each flow keeps, by simulated annealing.

The program cannot see that a route takes all its rules however small its share. This search can.
A move shifts some of a flow's 256ths from one route to another, which may add or drop a route.

In place of an outcome's peak it takes the 32nd root of the sum of the loads' 32nd powers. That is
near the peak, and also falls when the second fullest link is relieved.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from control_plane.planning.joint import tuning
from control_plane.planning.joint.core.arrays import Floats, FloatTable, Ints, Longs
from control_plane.planning.joint.core.compiled import compiled, compiled_in_place
from control_plane.planning.joint.core.primitives import below, uniform
from control_plane.planning.joint.relaxation.linear_program import Column, RouteProgram
from control_plane.planning.model.plan import SHARE_STEPS, TOLERANCE

Shares = dict[int, dict[Column, float]]
# Under a time limit, it counts on only so many moves for each second that is left.
_WORK_A_MOVE, _MOVES_A_SECOND = 30, 400_000
# Moving a tenth of the traffic too much is as bad as filling a resource twice over.
_MOVING_WEIGHT = 10.0
_FULL = 1 + TOLERANCE / 1000


class Routes(NamedTuple):
    """The nth flow has the routes first[n] to first[n + 1], and a route the uses from its `start`.

    A use is of one `row`: so much for each 256th, and so much once, as shares of the capacity.
    """

    first: Ints
    start: Ints
    row: Ints
    a_step: Floats
    once: Floats
    length_cost: Floats
    """What each 256th on a route costs for its length, as a share of the lowest utilisation."""
    old_steps: Ints
    moving: Floats
    """What each 256th beyond a route's `old_steps` takes of the last row, which limits moves."""
    times: FloatTable
    """By flow and outcome, the rate over the forecast and over the lowest utilisation."""


class Move(NamedTuple):
    """Scratch space: the `rows` that a move touches, and by row how much it adds to each."""

    rows: Ints
    more: Floats


def annealed(
    program: RouteProgram, shares: Shares, lowest: float, heat: float, effort: float = 1.0
) -> Shares:
    """Better routes and shares for the flows that have `shares`. They may overfill something.

    At first the search lightly gives up the share `heat` of the `lowest` utilisation. It may do
    the share `effort` of its usual work.
    """
    search, flows = program.search, [flow for flow in shares if shares[flow]]
    columns = [column for flow in flows for column in program.columns[flow].values()]
    if not (columns and lowest > TOLERANCE):
        return shares
    usual = search.default_work * tuning.ANNEALING_EFFORT / _WORK_A_MOVE
    moves = int(effort * min(usual, search.seconds_left * _MOVES_A_SECOND))
    moves = min(moves, tuning.MOVES_A_ROUTE * len(columns))
    program.work += moves * _WORK_A_MOVE
    steps = {column: count for flow in flows for column, count in _counts(shares[flow])}
    unmoved = 1 - _MOVING_WEIGHT * (program.old.most_moved if program.old else 0.0)
    best = _anneal(
        _routes(program, flows, lowest),
        np.array([steps.get(column, 0) for column in columns], np.int32),
        np.append(program.fixed / program.unit + (program.capacity == 0), unmoved),
        np.ascontiguousarray(program.fixed_by_outcome.T) / lowest,
        (search.most_routes, moves, heat),
        search.space.counters,
    )
    chosen: Shares = {flow: {} for flow in shares}
    for column, count in zip(columns, best.tolist(), strict=True):
        if count:
            chosen[column.flow][column] = count / SHARE_STEPS
    return chosen


def largest(routes: dict[Column, float], most: int) -> dict[Column, float]:
    """Of a flow's routes with the largest share first, the `most` that it may keep."""
    return dict(list(routes.items())[:most])


def _counts(routes: dict[Column, float]) -> list[tuple[Column, int]]:
    """Whole 256ths, in proportion to the shares."""
    ends = np.cumsum([0, *routes.values()])
    return list(zip(routes, np.diff(np.rint(ends * SHARE_STEPS / ends[-1])), strict=True))


def _routes(program: RouteProgram, flows: list[int], lowest: float) -> Routes:
    columns = [column for flow in flows for column in program.columns[flow].values()]
    uses = [(row, c) for c in columns for row in (*c.by_share, *c.in_full)]
    rows = np.array([row for row, _ in uses], np.int32)
    before, rate = program.old.shares if program.old else {}, program.search.problem.rate
    a_mbps = _MOVING_WEIGHT / (math.fsum(rate[[f for f in flows if f in before]]) or 1.0)
    return Routes(
        _starts([len(program.columns[flow]) for flow in flows]),
        _starts([len(c.by_share) + len(c.in_full) for c in columns]),
        rows,
        np.array([c.by_share.get(row, 0) for row, c in uses]) / program.unit[rows] / SHARE_STEPS,
        np.array([c.in_full.get(row, 0) for row, c in uses]) / program.unit[rows],
        np.array([c.length for c in columns]) / (program.weight * lowest * SHARE_STEPS),
        np.array([before.get(c.flow, {}).get(c.path, 0) * SHARE_STEPS for c in columns], np.int32),
        np.array([(c.flow in before) * rate[c.flow] * a_mbps / SHARE_STEPS for c in columns]),
        np.ascontiguousarray(program.search.times.T[flows]) / lowest,
    )


def _starts(sizes: Sequence[int]) -> Ints:
    return np.cumsum([0, *sizes]).astype(np.int32)


@compiled_in_place
def _power(load: float) -> float:
    for _ in range(5):
        load *= load
    return load


@compiled_in_place
def _mean_peak(powers: Floats, roots: Floats) -> float:
    """From each outcome's sum of powers. `roots` is scratch space."""
    for at in range(len(powers)):
        roots[at] = math.sqrt(math.sqrt(math.sqrt(math.sqrt(math.sqrt(abs(powers[at]))))))
    total = 0.0
    for at in range(len(roots)):
        total += roots[at]
    return total / len(roots)


@compiled_in_place
def _note(routes: Routes, move: Move, size: int, route: int, had: int, count: int) -> int:
    """Add `count` more 256ths on a route that `had` some to a move of `size` rows. Gives its size.

    The move's first row is the one that limits moves.
    """
    opened, old = int(had + count > 0) - int(had > 0), routes.old_steps[route]
    move.more[-1] += (max(old, had + count) - max(old, had)) * routes.moving[route]
    for at in range(routes.start[route], routes.start[route + 1]):
        row, more = routes.row[at], count * routes.a_step[at] + opened * routes.once[at]
        if more:
            move.rows[size] = row
            size += not move.more[row]
            move.more[row] += more
    return size


@compiled_in_place
def _make(move: Move, size: int, loads: Floats, by_outcome: FloatTable, times: Floats) -> None:
    for row in move.rows[:size]:
        more, move.more[row] = move.more[row], 0.0
        loads[row] += more
        for outcome in range(len(times) if row < len(by_outcome) else 0):
            by_outcome[row, outcome] += more * times[outcome]


@compiled
def _anneal(
    routes: Routes,
    steps: Ints,
    loads: Floats,
    by_outcome: FloatTable,
    settings: tuple[int, int, float],
    counters: Longs,
) -> Ints:
    """Each route's 256ths at the best point, starting from `steps`.

    `loads` are each row's share of its capacity before any route, and `by_outcome` those of the
    rows that make the peak. The `settings` are the most routes a flow, the moves and the heat.
    """
    (most_routes, moves, heat), first, flows = settings, routes.first, len(routes.times)
    move = Move(np.full(len(loads) + 1, len(loads) - 1, np.int32), np.zeros(len(loads)))
    for flow in range(flows):
        for route in range(first[flow], first[flow + 1]):
            size = _note(routes, move, 1, route, 0, steps[route])
            _make(move, size, loads, by_outcome, routes.times[flow])
    best, used, outcomes = steps.copy(), steps.copy(), by_outcome.shape[1]
    powers, tried, roots = np.zeros(outcomes), np.zeros(outcomes), np.zeros(outcomes)
    least, peak, costs, overflow = np.inf, 0.0, 0.0, 0.0
    for done in range(moves):
        if not done % 1024:  # Adding and taking off large powers loses the small ones.
            powers[:] = 0.0
            for row in range(len(by_outcome)):
                for at in range(outcomes):
                    powers[at] += _power(by_outcome[row, at])
            peak = _mean_peak(powers, roots)
        if peak + costs + 1e3 * overflow < least:
            least = peak + costs + 1e3 * overflow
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
        size = _note(routes, move, 1, source, steps[source], -amount)
        size = _note(routes, move, size, target, steps[target], amount)
        over = 0.0
        for at in range(outcomes):
            tried[at] = powers[at]
        for number in range(size):
            row = move.rows[number]
            more = move.more[row]
            over += max(_FULL, loads[row] + more) - max(_FULL, loads[row])
            if more and row < len(by_outcome):
                for at in range(outcomes):
                    load = by_outcome[row, at]
                    tried[at] += _power(load + more * routes.times[flow, at]) - _power(load)
        cost = amount * (routes.length_cost[target] - routes.length_cost[source])
        cost += (int(is_new) - int(amount == steps[source])) * tuning.ROUTE_COST
        left, new_peak = 1 - done / moves, _mean_peak(tried, roots)
        change = new_peak - peak + cost + over * tuning.OVERFLOW_COST / (0.02 + left)
        # Close to -ln(u), from operations that are exact everywhere.
        luck = 4 / math.sqrt(math.sqrt(uniform(counters))) - 4
        # One outcome has sharp corners, which a search gets stuck in unless it stays warm.
        warmth = left * left * left if outcomes > 1 else 0.02 + left * left
        if change <= heat * warmth * luck:
            _make(move, size, loads, by_outcome, routes.times[flow])
            steps[source], steps[target] = steps[source] - amount, steps[target] + amount
            peak, costs, overflow = new_peak, costs + cost, overflow + over
            for at in range(outcomes):
                powers[at] = tried[at]
        for number in range(size):
            move.more[move.rows[number]] = 0.0
    return best
