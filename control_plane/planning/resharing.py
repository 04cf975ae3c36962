"""New shares for routes that are installed, which takes only a few writes at each first switch."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from ortools.linear_solver import pywraplp

from control_plane.planning.model.ledger import Kind, Ledger, Resource
from control_plane.planning.model.network import network_of
from control_plane.planning.model.plan import SHARE_STEPS, TOLERANCE, Decision, Options, Route
from topologies.model import Topology
from traffic.flows.macroflow import Macroflow

# Moving all of the traffic is worth it only if that lowers the peak by this share.
_MOVING_COST = 0.02
# What the load above 90% of each link and middlebox counts for, beside the peak. One that cannot
# be relieved must not leave others overfull that can.
_NEARLY_FULL, _EXCESS_COST = 0.9, 0.1
_PEAK_KINDS: tuple[Kind, ...] = ("link", "middlebox")


def reshare(
    topology: Topology, flows: Sequence[Macroflow], decisions: Sequence[Decision], options: Options
) -> tuple[Decision, ...]:
    """The `decisions`, with shares that lower the peak at the rates of the `flows`.

    Every route keeps at least one 256th, no flow is rejected, and the peak may be above 1. At most
    `options.max_moved` of the traffic moves, and no controller is overfilled. A decision stays as
    it is unless changing it gains something.
    """
    flow_of = {flow.id: flow for flow in flows}
    accepted = [(flow_of[each.id], each) for each in decisions if each.accepted]
    shared = [(flow, decision) for flow, decision in accepted if decision.routes and flow.rate_mbps]
    if not shared:
        return tuple(decisions)
    before = Ledger(network_of(topology)).with_plan(accepted)
    program = _ShareProgram(before, math.fsum(flow.rate_mbps for flow, _ in accepted), options)
    changes = [program.add(flow, decision.routes) for flow, decision in shared]
    if not program.solve():
        return tuple(decisions)
    changed = {
        decision.id: _shifted(decision, [each.solution_value() for each in change])
        for (_, decision), change in zip(shared, changes, strict=True)
    }
    after = Ledger(before.network).with_plan((f, changed.get(f.id, each)) for f, each in accepted)
    # Whole 256ths can undo a small gain.
    overfills = any(
        after.room("controller", number) < min(0.0, before.room("controller", number))
        for number in range(len(topology.controllers))
    )
    if overfills or _peak(after) > _peak(before) * (1 + TOLERANCE):
        return tuple(decisions)
    return tuple(changed.get(each.id, each) for each in decisions)


class _ShareProgram:
    """A linear program for the 256ths that each route gains or loses, from the `ledger`'s loads."""

    def __init__(self, ledger: Ledger, total_mbps: float, options: Options) -> None:
        self._ledger, self._total_mbps = ledger, total_mbps
        self._solver = pywraplp.Solver.CreateSolver("GLOP")
        self._objective, self._peak_now = self._solver.Objective(), _peak(ledger)
        most_moved = 1.0 if options.max_moved is None else options.max_moved
        self._moved = self._solver.Constraint(0, most_moved * SHARE_STEPS)
        self._users = defaultdict[Resource, list[tuple[pywraplp.Variable, float]]](list)

    def add(self, flow: Macroflow, routes: Sequence[Route]) -> list[pywraplp.Variable]:
        """Enter a shared flow. Gives each route's change in 256ths."""
        solver, weight, changes = self._solver, flow.rate_mbps / self._total_mbps, []
        whole = solver.Constraint(0, 0)
        for route, steps in zip(routes, _steps(routes), strict=True):
            change, gain = solver.NumVar(1 - steps, math.inf, ""), solver.NumVar(0, math.inf, "")
            self._at_most(0, [(change, 1), (gain, -1)])
            whole.SetCoefficient(change, 1)
            self._moved.SetCoefficient(gain, weight)
            self._objective.SetCoefficient(gain, _MOVING_COST * self._peak_now * weight)
            alone = Decision.over(flow.id, [route])
            for resource, amount in self._ledger.whole_demand(flow, alone).items():
                self._users[resource].append((change, amount))
            changes.append(change)
        return changes

    def solve(self) -> bool:
        """Utilisations count in 256ths too, which keeps the numbers near 1."""
        ledger, solver = self._ledger, self._solver
        peak = solver.NumVar(0, self._peak_now * SHARE_STEPS * (1 + TOLERANCE), "")
        self._objective.SetCoefficient(peak, 1)
        for (kind, number), users in self._users.items():
            if kind == "controller":  # Rounding can add a 256th of each route.
                room = ledger.room(kind, number) * SHARE_STEPS - sum(each for _, each in users)
                self._at_most(max(0.0, room), users)
        for (kind, number), utilisation in _utilisations(ledger).items():
            if not (users := self._users.get((kind, number), [])):
                peak.SetLb(max(peak.lb(), utilisation * SHARE_STEPS))
                continue
            terms = [(change, mbps / ledger.capacity[kind][number]) for change, mbps in users]
            excess = solver.NumVar(0, math.inf, "")
            self._objective.SetCoefficient(excess, _EXCESS_COST)
            self._at_most(-utilisation * SHARE_STEPS, [*terms, (peak, -1)])
            self._at_most((_NEARLY_FULL - utilisation) * SHARE_STEPS, [*terms, (excess, -1)])
        return bool(solver.Solve() == pywraplp.Solver.OPTIMAL)

    def _at_most(self, limit: float, terms: Sequence[tuple[pywraplp.Variable, float]]) -> None:
        row = self._solver.Constraint(-math.inf, limit)
        for variable, coefficient in terms:
            row.SetCoefficient(variable, coefficient)


def _utilisations(ledger: Ledger) -> dict[Resource, float]:
    """Of every link and middlebox."""
    return {
        (kind, number): ledger.loads[kind][number] / capacity
        for kind in _PEAK_KINDS
        for number, capacity in enumerate(ledger.capacity[kind])
        if capacity
    }


def _peak(ledger: Ledger) -> float:
    return max(_utilisations(ledger).values(), default=0.0)


def _steps(routes: Sequence[Route]) -> list[int]:
    """Each route's 256ths, at least one. The first, which is the largest, makes up the whole."""
    others = [max(1, round(route.share * SHARE_STEPS)) for route in routes[1:]]
    return [SHARE_STEPS - sum(others), *others]


def _shifted(decision: Decision, changes: Sequence[float]) -> Decision:
    """With the `changes` in whole 256ths. Gains are rounded down, so that no more traffic moves."""
    whole = [math.floor(change + 1e-7) for change in changes]
    if max(whole) <= 0:
        return decision
    while sum(whole) < 0:
        losers = (number for number, change in enumerate(whole) if change < 0)
        whole[max(losers, key=lambda number: changes[number] - whole[number])] += 1
    routes = zip(decision.routes, _steps(decision.routes), whole, strict=True)
    shifted = [replace(route, share=(had + more) / SHARE_STEPS) for route, had, more in routes]
    return Decision.over(decision.id, shifted)
