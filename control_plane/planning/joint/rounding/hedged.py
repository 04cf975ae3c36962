"""From a hedged linear program to shares that switches can hold.

Each solve of such a program takes long, so there is no diving. The annealer takes its solution to
few enough routes, and judges them by all the outcomes, of which the program saw only some.
Ties go to short, wide paths.
"""

import numpy as np
from scipy.sparse import csr_array

from control_plane.planning.joint import tuning
from control_plane.planning.joint.core.arrays import FloatTable
from control_plane.planning.joint.parts import Part
from control_plane.planning.joint.relaxation.linear_program import RouteProgram
from control_plane.planning.joint.rounding.route_choice import Shares, annealed, largest
from control_plane.planning.joint.rounding.shares import Rounded, accept_whole
from control_plane.planning.model.plan import TOLERANCE


def round_hedged(program: RouteProgram, start: Shares) -> Rounded:
    """As `round_shares`. It goes on from the valid plan `start` if the program's does not fit."""
    program.solve()
    program.prefer_short_routes(program.utilisation)
    program.care_down_to(0.0)
    program.generate(tuning.HEDGING_EFFORT_A_FLOW * min(len(start), tuning.MOST_HEDGING_FLOWS))
    if any(sum(program.shares(flow).values()) < 1 - 1e-6 for flow in start):
        accept_whole(program)
    most, prices = program.search.most_routes, program.prices
    shares = _improved(program, {flow: largest(program.shares(flow), most) for flow in start})
    accepted, before = (sum(map(bool, each.values())) for each in (shares, start))
    if accepted < before or not _fits(program, shares):
        shares = _improved(program, start)
    routes = (route for each in shares.values() for route in each.items())
    parts = [Part(column.flow, share, column.path, column.controller) for column, share in routes]
    return Rounded(parts, program.utilisation, prices)


def _improved(program: RouteProgram, shares: Shares) -> Shares:
    """In each round, offer every flow the route that would help most, and anneal."""
    flows = np.array([flow for flow in shares if shares[flow]], np.int32)
    for effort in tuning.HEDGING_ROUNDS if len(flows) else ():
        if program.search.has_time_for(0.0):
            program.add_cheapest_at(flows, _prices(program, shares)[flows])
        shares = annealed(program, shares, program.utilisation, tuning.HEDGING_HEAT, effort)
    return shares


def _prices(program: RouteProgram, shares: Shares) -> FloatTable:
    """By flow and resource, about how much a utilisation of 1 there would add to the mean peak."""
    search = program.search
    uses = np.zeros((search.scaled, search.flows))
    for column, share in (route for each in shares.values() for route in each.items()):
        for row, amount in column.by_share.items():
            if row < search.scaled:
                uses[row, column.flow] += share * amount / program.unit[row]
    loads = csr_array(uses) @ search.times.T + program.fixed_by_outcome.T
    # An outcome's peak is blamed on its fullest resources, by the 16th powers of their loads.
    blame = np.square(np.square(np.square(np.square(loads / loads.max(axis=0).clip(TOLERANCE)))))
    blame /= blame.sum(axis=0).clip(TOLERANCE) * len(search.times)
    prices: FloatTable = (csr_array(blame) @ search.times).T
    return prices


def _fits(program: RouteProgram, shares: Shares) -> bool:
    load = program.fixed.copy()
    for column, share in (route for each in shares.values() for route in each.items()):
        for row, amount in (column.by_share | column.in_full).items():
            load[row] += amount * (share if row in column.by_share else 1.0)
    return bool((load <= program.capacity * (1 + TOLERANCE / 4)).all())
