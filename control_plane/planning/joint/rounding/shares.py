"""From the linear program's solution to shares that switches can hold.

A simplex solution already shares few flows: about one for each resource that limits it. What is
left to do is done by restricting a flow at a time and solving again, so that the others make up for
it. That is called diving. Where it ends far from the optimum, the routes are annealed.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from control_plane.planning.joint import tuning
from control_plane.planning.joint.core.arrays import Floats
from control_plane.planning.joint.parts import Part
from control_plane.planning.joint.relaxation.linear_program import Column, RouteProgram
from control_plane.planning.joint.rounding.route_choice import Shares, annealed, largest
from control_plane.planning.model.plan import SHARE_STEPS, TOLERANCE

_WHOLE = 1 - 1e-6
_MOST_MARGINS = 8
# The share of the program's effort after which it stops looking for a lower utilisation, then for
# shorter routes, and then anneals no more. Each step so leaves some for the next.
_LAST_LOWER, _LAST_SHORTER, _LAST_ANNEALING = 0.5, 0.7, 1.2


class Rounded(NamedTuple):
    """The parts, with the utilisation and the prices of the program before it was rounded."""

    parts: list[Part]
    lowest: float
    prices: Floats


class _Choice(NamedTuple):
    """The routes that each flow keeps, and what the program makes of them."""

    cost: float
    utilisation: float
    shares: Shares


def round_shares(program: RouteProgram, start: Shares) -> Rounded:
    """Accept flows whole or not at all, on few enough routes, in whole 256ths.

    The routes are no worse than those of `start`, which is a valid plan.
    """
    accept_whole(program)
    lowest, prices = program.utilisation, program.prices
    program.prefer_short_routes(lowest * tuning.SHARING_SLACK)
    program.generate(_LAST_SHORTER)
    relaxed = _shares(program)
    choices = [_choice(program, _dive(program)), _choice(program, start)]
    best = min(choices, key=lambda each: each.cost)
    for _ in range(tuning.ANNEALINGS):
        is_short = any(relaxed[flow] and not best.shares[flow] for flow in relaxed)
        is_near = best.utilisation <= lowest * tuning.PEAK_SLACK and not is_short
        if is_near or program.spent >= _LAST_ANNEALING:
            break
        shares = {
            f: best.shares[f] or largest(relaxed[f], program.search.most_routes) for f in relaxed
        }
        trial = _choice(program, annealed(program, shares, lowest, tuning.FIRST_HEAT))
        best = trial if trial.cost < best.cost else best
    _restrict(program, best.shares)
    program.care_down_to(max(lowest * tuning.SHARING_SLACK, best.utilisation))
    _unshare(program)
    program.care_down_to(0.0)
    return Rounded(_in_steps(program), lowest, prices)


def accept_whole(program: RouteProgram) -> None:
    """Solve, and reject each flow that fits only in part."""
    program.generate(_LAST_LOWER)
    while short := _partly_rejected(_shares(program)):
        _reject(program, short)
        program.generate(_LAST_LOWER)


def _shares(program: RouteProgram) -> Shares:
    return {flow: program.shares(flow) for flow in program.columns}


def _choice(program: RouteProgram, shares: Shares) -> _Choice:
    """Keep to these routes. While their rules overfill something, drop the least used of them."""
    _restrict(program, shares)
    spare = [(share, c) for each in shares.values() for c, share in each.items()]
    for _, column in sorted(spare, key=lambda e: e[0] * program.search.problem.rate[e[1].flow]):
        is_over = any(program.held[row] > program.capacity[row] for row in column.in_full)
        if is_over and len(program.restricted[column.flow]) > 1:
            program.drop(column)
    program.solve()
    while short := _partly_rejected(shares := _shares(program)):
        _reject(program, short)
        program.solve()
    _restrict(program, shares)
    return _Choice(program.solve(), program.utilisation, shares)


def _partly_rejected(shares: Shares) -> list[int]:
    """The least served first."""
    served = {flow: sum(each.values()) for flow, each in shares.items()}
    return sorted((f for f in served if 0 < served[f] < _WHOLE), key=served.__getitem__)


def _reject(program: RouteProgram, flows: list[int]) -> None:
    for flow in _some(program, flows):
        program.restrict(flow, [])


def _some(program: RouteProgram, flows: list[int]) -> list[int]:
    """The first few, and all of them once the effort is spent."""
    return flows[: math.ceil(len(flows) * max(0.1, min(1.0, program.spent) ** 4))]


def _dive(program: RouteProgram) -> Shares:
    """Restrict each flow that has too many routes or rules, and give all flows' routes."""
    search = program.search
    while True:
        shares = _shares(program)
        free = {f: each for f, each in shares.items() if f not in program.restricted}
        load = program.held.copy()
        for column in (column for each in free.values() for column in each):
            for row, amount in column.in_full.items():
                load[row] += amount
        over = set(np.flatnonzero(load > program.capacity * (1 + TOLERANCE)).tolist())
        awkward = [
            flow
            for flow, each in free.items()
            if len(each) > search.most_routes
            or (len(each) > 1 and any(over & column.in_full.keys() for column in each))
        ]
        if awkward:
            size = {f: search.problem.rate[f] * (1 + search.uniform()) for f in awkward}
            for flow in _some(program, sorted(awkward, key=lambda flow: -size[flow])):
                _prune(program, flow, list(shares[flow]))
            if program.spent > 1.2:  # Or each restricted flow could make another one shared.
                _restrict(program, {f: each for f, each in free.items() if len(each) == 1})
        elif short := _partly_rejected(shares):
            _reject(program, short)
        else:
            return shares
        program.generate()


def _restrict(program: RouteProgram, shares: Shares) -> None:
    for flow, columns in shares.items():
        program.restrict(flow, columns)


def _prune(program: RouteProgram, flow: int, columns: list[Column]) -> None:
    """Drop a flow's routes one by one, while it has too many or that costs nothing."""
    most = program.search.most_routes
    if program.spent >= 1:
        program.restrict(flow, columns[:most])
        return

    def cost_with(kept: list[Column]) -> float:
        program.restrict(flow, kept)
        return program.solve()

    cost = cost_with(columns)
    while len(columns) > 1:
        trials = [[c for c in columns if c is not out] for out in columns[-tuning.DROPS_TRIED :]]
        costs = [cost_with(trial) for trial in trials]
        if len(columns) <= most and min(costs) > cost:
            break
        cost, columns = min(costs), trials[costs.index(min(costs))]
    program.restrict(flow, columns)


def _unshare(program: RouteProgram) -> None:
    """Drop each route that saves less than a hop: it takes rules, and hashing can miss it."""
    cost, shares = program.solve(), _shares(program)
    _restrict(program, shares)
    spare = [(share, c) for each in shares.values() for c, share in list(each.items())[1:]]
    for _, column in sorted(spare, key=lambda each: each[0]):
        if program.spent > 1.5:
            break
        before = program.restricted[column.flow]
        program.drop(column)
        if (trial := program.solve()) <= cost + 1:
            cost = trial
        else:
            program.restrict(column.flow, before)


def _in_steps(program: RouteProgram) -> list[Part]:
    """Where whole 256ths overfill something, the program gets that much less of it to share out."""
    scaled, old = program.search.scaled, program.old
    for _ in range(_MOST_MARGINS):
        program.solve()
        shares = {f: each for f, each in _shares(program).items() if sum(each.values()) >= _WHOLE}
        limit = np.where(program.capacity > 0, program.capacity, 1.0)
        limit[:scaled] *= max(program.utilisation, TOLERANCE)
        load, steps = program.held.copy(), dict[Column, int]()
        for column, share in (each for routes in shares.values() for each in routes.items()):
            _add(load, column, share)
        for flow, routes in shares.items():
            steps |= _steps(routes, old.shares.get(flow, {}) if old else {}, load, limit)
        over = np.flatnonzero(load > program.capacity * (1 + TOLERANCE / 4))
        divided = {row for c, count in steps.items() if count < SHARE_STEPS for row in c.by_share}
        if not (rows := sorted(divided.intersection(over.tolist()))):
            break
        for row in rows:
            program.hold(row, 2 * (load[row] - program.capacity[row]))
    return [Part(c.flow, n / SHARE_STEPS, c.path, c.controller) for c, n in steps.items() if n]


def _steps(
    routes: dict[Column, float], old_paths: Iterable[object], load: Floats, limit: Floats
) -> dict[Column, int]:
    """Round down, and give each step left to an old route, or else to the one with most room."""
    steps = {column: math.floor(share * SHARE_STEPS + 1e-4) for column, share in routes.items()}
    for column, share in routes.items():
        _add(load, column, steps[column] / SHARE_STEPS - share)

    def harm(column: Column) -> tuple[bool, float]:
        is_owed = column.path in old_paths and steps[column] < routes[column] * SHARE_STEPS - 1e-4
        after = ((load[r] + a / SHARE_STEPS) / limit[r] for r, a in column.by_share.items())
        return not is_owed, max(after, default=0.0)

    for _ in range(SHARE_STEPS - sum(steps.values())):
        steps[chosen := min(steps, key=harm)] += 1
        _add(load, chosen, 1 / SHARE_STEPS)
    return steps


def _add(load: Floats, column: Column, share: float) -> None:
    for row, amount in column.by_share.items():
        load[row] += share * amount
