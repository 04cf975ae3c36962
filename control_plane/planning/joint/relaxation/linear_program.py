"""The relaxation solved exactly, by the simplex method, for not too many flows.

The program has a column for a route only once its prices show that the route would help (column
generation). It minimises the utilisation, which is η2 or the peak. Rejecting a flow costs more than
any utilisation, and moving more traffic than is allowed costs something in between. A hedged
program minimises the mean utilisation over its outcomes, and the forecast need only fit.

A route takes its share of a flow's rate and requests, but all of its rules, and one whole redirect.
That is not linear. So a flow is charged only its share of those too, until it is restricted to
some routes.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from ortools.linear_solver import pywraplp

from control_plane.planning.joint import tuning
from control_plane.planning.joint.core.arrays import (
    NONE,
    Floats,
    FloatTable,
    Ints,
    empty_state,
    workspace_of,
)
from control_plane.planning.joint.core.tolls import route_each_at, tolls_paid
from control_plane.planning.joint.old_routes import OldRoutes
from control_plane.planning.joint.parts import Part, Path, Plan, plan_of
from control_plane.planning.joint.relaxation.outcome_rows import OutcomeRows
from control_plane.planning.joint.search import Search

NEGLIGIBLE = 1e-7
# Without presolving, each solve starts from the basis of the last.
_GLOP = (
    "use_preprocessing: false allow_simplex_algorithm_change: true "
    "change_status_to_imprecise: false max_number_of_iterations: 50000"
)
# What a utilisation of 1 costs while lengths cost nothing, and the hop that then breaks a tie.
_UTILISATION_COST, _TIE_BREAK = 1e4, 1e-7
# The time that these take with the Python around them, in the search's unit of work.
_WORK_A_SOLVE, _WORK_A_VARIABLE, _WORK_A_COLUMN = 25_000, 120, 2_000


class Unsolved(Exception):
    """The solver met numbers that it could not handle."""


@dataclass(eq=False)
class Column:
    """A route, with what the whole flow would take on it of each row's resource."""

    flow: int
    path: Path
    controller: int
    length: float
    by_share: dict[int, float]
    in_full: dict[int, float]
    variable: pywraplp.Variable


class RouteProgram:
    """Chooses routes for `flows`, around the `fixed` parts of other flows.

    Its rows are the search's resources, then the controllers, and last the redirects.
    """

    def __init__(
        self, search: Search, flows: Ints, fixed: Sequence[Part] = (), old: OldRoutes | None = None
    ) -> None:
        problem = self._problem = search.problem
        self.search, self.flows, self.old = search, flows, old
        self._head, self._lengths = problem.head.tolist(), problem.arc_length.tolist()
        self._scratch = Plan(problem, empty_state(problem))
        self._space = workspace_of(problem, 0)
        self._space.limit[:] = np.where(problem.capacity > 0, np.inf, 0.0)
        self._first_rules, self._first_controller = (
            search.arcs + n * len(problem.master) for n in (1, 2)
        )
        held = plan_of(problem, fixed)
        self.capacity = np.concatenate(
            [problem.capacity, problem.controller_capacity, [problem.most_redirected]]
        )
        self.held = np.concatenate([held.state.load, held.state.theta, held.state.redirected])
        """What is taken whatever the shares are."""
        self.fixed = self.held.copy()
        """What the fixed parts take of that."""
        self.unit = np.where(self.capacity > 0, self.capacity, 1.0)
        self._is_ample = self._ample_rows()
        self._solver = pywraplp.Solver.CreateSolver("GLOP")
        self._solver.SetSolverSpecificParametersAsString(_GLOP)
        self._objective = self._solver.Objective()
        self._at_forecast = self._solver.NumVar(min(1.0, search.utilisation(held.state)), 1, "")
        self.fixed_by_outcome = search.by_outcome(*held)
        self._utilisation, self._outcomes = self._at_forecast, None
        if search.is_hedged and search.scaled:
            self._utilisation = self._solver.NumVar(0, math.inf, "")
            count = min(len(search.times), tuning.PROGRAM_OUTCOMES)
            some = np.arange(count) * len(search.times) // count
            self._outcomes = OutcomeRows(
                self._solver, self._utilisation, search.times[some], self.fixed_by_outcome[some]
            )
        self._rows: dict[int, pywraplp.Constraint] = {}
        self._penalties: list[tuple[pywraplp.Variable, float]] = []
        self.weight, self._a_hop, self._prices = _UTILISATION_COST, 0.0, np.zeros(len(self.held))
        self._objective.SetCoefficient(self._utilisation, self.weight)
        largest = float((problem.rate * problem.ratios.max(axis=1))[flows].max())
        self._dear = 10 * max(
            1.0,
            largest
            * max(1.0, float(search.times.mean(axis=0).max()))
            / self.unit[: search.scaled][self.capacity[: search.scaled] > 0].min(initial=np.inf),
        )
        self.columns: dict[int, dict[tuple[Path, int], Column]] = {f: {} for f in flows.tolist()}
        self.restricted: dict[int, list[Column]] = {}
        self._whole = {flow: self._solver.Constraint(1, 1) for flow in self.columns}
        self._rejection, requests = {}, float(problem.requests.sum()) + 1
        for flow, row in self._whole.items():
            cost = 100 * self._dear * (1 + problem.requests[flow] / requests)
            self._rejection[flow] = self._penalty(row, 1, cost)
        self._kept_rows: dict[tuple[int, Path], pywraplp.Constraint] = {}
        self._worth_keeping: list[tuple[pywraplp.Variable, float]] = []
        if old:
            self._limit_moves(old, held, largest)
        self.work, self.utilisation, self._started = 0, 0.0, search.spent
        for flow, paths in old.shares.items() if old else ():
            for path in paths if flow in self.columns else ():
                for controller in self._controllers_on(flow, path):
                    self.add(flow, path, controller)

    @property
    def spent(self) -> float:
        """The share of the program's own effort that is gone."""
        if self.search.is_timed or self.search.abandoned.is_set():
            return (self.search.spent - self._started) / (
                tuning.PROGRAM_TIME * max(1e-9, 1 - self._started)
            )
        return self.work / tuning.PROGRAM_WORK

    @property
    def prices(self) -> Floats:
        """Of a Mbit/s on each link and middlebox, as `generate` last found them."""
        return self._prices[: self._first_rules]

    def add(self, flow: int, path: Path, controller: int) -> bool:
        """Give a flow a route, and say whether it is new."""
        if (path, controller) in self.columns[flow]:
            return False
        variable = self._solver.NumVar(0, math.inf, "")
        length = sum(self._lengths[arc] for arc in path.arcs)
        column = Column(
            flow, path, controller, length, *self._uses(flow, path, controller), variable
        )
        self.columns[flow][path, controller] = column
        self._whole[flow].SetCoefficient(variable, 1)
        self._objective.SetCoefficient(variable, self._a_hop * length)
        for row, amount in (column.by_share | column.in_full).items():
            self._row(row).SetCoefficient(variable, amount / self.unit[row])
        if self._outcomes:
            scaled = (each for each in column.by_share.items() if each[0] < self.search.scaled)
            self._outcomes.add(flow, {r: float(a / self.unit[r]) for r, a in scaled}, variable)
        if kept := self._kept_rows.get((flow, path)):
            kept.SetCoefficient(variable, -1)
        return True

    def solve(self) -> float:
        """Over the columns so far. Gives the cost, in hops once lengths count."""
        while True:
            if self._solver.Solve() != pywraplp.Solver.OPTIMAL:
                raise Unsolved
            size = self._solver.NumVariables() + self._solver.NumConstraints()
            self.work += _WORK_A_SOLVE + size * (_WORK_A_VARIABLE + self._solver.iterations())
            if not (self._outcomes and self._outcomes.add_broken()):
                break
        self.utilisation = self._utilisation.solution_value()
        return float(self._objective.Value())

    def generate(self, until: float = 1.0) -> float:
        """Solve, with new routes while any would help and less than `until` is spent."""
        cost, guide = self.solve(), None
        flows = np.array([flow for flow in self.columns if flow not in self.restricted], np.int32)
        while True:
            prices = self._prices = np.zeros(len(self.held))
            for number, row in self._rows.items():
                prices[number] = max(0.0, -row.dual_value()) / self.unit[number]
            prices = np.tile(prices, (len(flows), 1))
            if self._outcomes:
                prices += self._outcomes.prices(flows, len(self.unit)) / self.unit
            worth = np.array([self._whole[flow].dual_value() for flow in flows.tolist()])
            memory = tuning.PRICE_MEMORY
            guide = prices if guide is None else memory * guide + (1 - memory) * prices
            if self.spent >= until or not (
                any(self._add_cheapest(flows, each, prices, worth) for each in (guide, prices))
            ):
                return cost
            cost = self.solve()

    def add_cheapest_at(self, flows: Ints, costs: FloatTable) -> None:
        """Give the flows their cheapest routes. Each has a row of `costs`, in units of utilisation.

        Those are of filling each scaled resource. The other resources keep their last prices.
        """
        prices, scaled = np.tile(self._prices, (len(flows), 1)), self.search.scaled
        prices[:, :scaled] = costs * self.weight / self.unit[:scaled]
        self._add_cheapest(flows, prices, prices, np.full(len(flows), np.finfo(float).max))

    def shares(self, flow: int) -> dict[Column, float]:
        """In the last solution, the largest first. They fall short of 1 by what is rejected."""
        columns = self.restricted.get(flow, self.columns[flow].values())
        used = [(c, share) for c in columns if (share := c.variable.solution_value()) > NEGLIGIBLE]
        return dict(sorted(used, key=lambda each: -each[1]))

    def restrict(self, flow: int, columns: Iterable[Column] | None) -> None:
        """Allow a flow only these routes, and charge it their rules in full. None undoes that."""
        before, after = self.restricted.pop(flow, None), None if columns is None else list(columns)
        for column in self.columns[flow].values():
            was, now = (column in (each or ()) for each in (before, after))
            for row, amount in column.in_full.items() if was != now else ():
                self.hold(row, amount if now else -amount)
                self._row(row).SetCoefficient(column.variable, was * amount / self.unit[row])
            if (was or before is None) != (is_open := now or after is None):
                column.variable.SetUb(math.inf if is_open else 0)
        if after is not None:
            self.restricted[flow] = after

    def drop(self, column: Column) -> None:
        """Take one of its routes away from a flow that is restricted."""
        self.restrict(column.flow, [c for c in self.restricted[column.flow] if c is not column])

    def hold(self, row: int, amount: float) -> None:
        """Take an amount of a resource away from what the shares may use."""
        self.held[row] += amount
        self._row(row).SetUb(self._room(row))

    def prefer_short_routes(self, lowest: float) -> None:
        """From now on lengths cost something, and a utilisation below `lowest` gains nothing."""
        self.care_down_to(lowest)
        total = sum(min((c.length for c in cs.values()), default=0) for cs in self.columns.values())
        self.weight = tuning.LENGTH_FOR_UTILISATION * (total + 1) / max(lowest, 1e-3)
        self._a_hop = 1.0
        self._objective.SetCoefficient(self._utilisation, self.weight)
        for variable, cost in self._penalties:
            self._objective.SetCoefficient(variable, cost * self.weight)
        for variable, hops in self._worth_keeping:
            self._objective.SetCoefficient(variable, -hops)
        for columns in self.columns.values():
            for column in columns.values():
                self._objective.SetCoefficient(column.variable, column.length)

    def care_down_to(self, utilisation: float) -> None:
        self._utilisation.SetLb(min(self._utilisation.ub(), utilisation))

    def _add_cheapest(
        self, flows: Ints, guide: FloatTable, prices: FloatTable, worth: Floats
    ) -> bool:
        """Each flow's cheapest routes at its `guide` prices, if they pay at its `prices`."""
        problem, state, first = self._problem, self._scratch.state, self._first_controller
        tolls = guide[:, :first] / (self._a_hop or _TIE_BREAK)
        per_request, home = self._prices[first:-1], problem.master[problem.source[flows]]
        added = False
        for controller in (NONE, *range(len(per_request))):
            if controller == NONE:
                fees, asked = problem.requests[flows] * per_request[home], np.arange(len(flows))
            else:
                fees = problem.requests[flows] * per_request[controller] + self._prices[-1]
                asked = np.flatnonzero(fees < problem.requests[flows] * per_request[home])
            paid = np.zeros(len(asked))
            route_each_at(problem, state, self._space, flows[asked], controller, tolls[asked])
            tolls_paid(problem, state, prices[asked], self._a_hop, flows[asked], paid)
            self.work += len(asked) * self.search.arcs * 4
            gains = worth[asked] - paid - fees[asked] > (1e-3 if self._a_hop else 1e-6)
            for flow in flows[asked[gains]].tolist():
                added |= self.add(flow, self._scratch.path(flow), int(state.controller[flow]))
                self.work += _WORK_A_COLUMN
        return added

    def _uses(
        self, flow: int, path: Path, controller: int
    ) -> tuple[dict[int, float], dict[int, float]]:
        problem, arcs = self._problem, self.search.arcs
        by_share, in_full = defaultdict[int, float](float), defaultdict[int, float](float)
        rates = (problem.rate[flow] * problem.ratios[flow]).tolist()
        switches, layer = [int(problem.source[flow]), *(self._head[arc] for arc in path.arcs)], 0
        for hop, switch in enumerate(switches):
            in_full[self._first_rules + switch] += problem.rules[flow]
            if hop in path.stage_hops:
                by_share[arcs + switch] += rates[layer]
                layer += path.stage_hops.count(hop)
            if hop < len(path.arcs):
                by_share[path.arcs[hop]] += rates[layer]
        by_share[self._first_controller + controller] = problem.requests[flow]
        if controller != problem.master[switches[0]]:
            in_full[len(self.held) - 1] = 1.0
        return (
            {row: amount for row, amount in by_share.items() if not self._is_ample[row]},
            {row: amount for row, amount in in_full.items() if not self._is_ample[row]},
        )

    def _ample_rows(self) -> list[bool]:
        """The rule budgets, controllers and redirects that no choice of routes could use up."""
        problem, most = self._problem, np.full(len(self.held), np.inf)
        visits = self.search.most_routes * (1 + problem.stages[self.flows])
        most[self._first_rules : self._first_controller] = (
            problem.rules[self.flows] * visits
        ).sum()
        most[self._first_controller : -1] = problem.requests[self.flows].sum()
        ample: list[bool] = (self.held + most <= self.capacity).tolist()
        return [*ample[:-1], problem.most_redirected >= self.search.flows]

    def _controllers_on(self, flow: int, path: Path) -> list[int]:
        """Those that the flow may report to on the path; only its own where that has room."""
        problem, source = self._problem, self._problem.source[flow]
        home = problem.master[source]
        if (
            problem.requests[problem.master[problem.source] == home].sum()
            <= problem.controller_capacity[home]
        ):
            return [int(home)]
        switches = np.array([source, *(self._head[arc] for arc in path.arcs)])
        detours = problem.hops[source, switches] + problem.hops[problem.destination[flow], switches]
        return sorted(set(problem.master[switches[detours <= problem.reach[flow]]].tolist()))

    def _limit_moves(self, old: OldRoutes, held: Plan, largest: float) -> None:
        """Of the traffic that goes on and is not rejected, enough must keep its old routes."""
        rate, must_stay = self._problem.rate / largest, 1 - old.most_moved
        going_on = [flow for flow in self.columns if flow in old.shares]
        spare = float(old.mark(held).state.allowance[0]) / largest
        row = self._solver.Constraint(must_stay * math.fsum(rate[going_on]) - spare, math.inf)
        self._penalty(row, 1, self._dear)
        for flow in going_on:
            row.SetCoefficient(self._rejection[flow], must_stay * rate[flow])
            for path, share in old.shares[flow].items():
                kept = self._solver.NumVar(0, share, "")
                row.SetCoefficient(kept, rate[flow])
                self._kept_rows[flow, path] = self._solver.Constraint(-math.inf, 0)
                self._kept_rows[flow, path].SetCoefficient(kept, 1)
                self._worth_keeping.append((kept, tuning.HOPS_WORTH_A_MOVE))

    def _penalty(self, row: pywraplp.Constraint, sign: int, cost: float) -> pywraplp.Variable:
        """A way round a row, at a cost in units of utilisation."""
        variable = self._solver.NumVar(0, math.inf, "")
        row.SetCoefficient(variable, sign)
        self._objective.SetCoefficient(variable, cost * self.weight)
        self._penalties.append((variable, cost))
        return variable

    def _room(self, row: int) -> float:
        limit = 0.0 if row < self.search.scaled else self.capacity[row]
        return float((limit - self.held[row]) / self.unit[row])

    def _row(self, row: int) -> pywraplp.Constraint:
        if row not in self._rows:
            made = self._rows[row] = self._solver.Constraint(-math.inf, self._room(row))
            if row < self.search.scaled:
                made.SetCoefficient(self._at_forecast, -1)
            elif self._first_rules <= row < self._first_controller or row == len(self.held) - 1:
                # What is charged in full can be too much, and the program must still have a cost.
                self._penalty(made, -1, 200 * self._dear * min(self.unit[row], 100))
        return self._rows[row]
