"""The rows by which the linear program lowers the mean peak over several outcomes.

Each outcome has its own peak, which no link or middlebox may pass at that outcome's rates. Few of
these rows ever matter, so one is made only after a solution has broken it.
"""

import math
from collections import defaultdict

import numpy as np
from ortools.linear_solver import pywraplp
from scipy.sparse import csr_array

from control_plane.planning.joint import tuning
from control_plane.planning.joint.core.arrays import FloatTable, Ints


class OutcomeRows:
    """Keeps the variable `mean` above the mean of the outcomes' peaks.

    `times` is by outcome and flow, the rate over the forecast. `held` is by outcome and resource,
    the utilisation that the flows outside the program cause.
    """

    def __init__(
        self, solver: pywraplp.Solver, mean: pywraplp.Variable, times: FloatTable, held: FloatTable
    ) -> None:
        self._solver, self._mean, self._times, self._held = solver, mean, times, held
        self._peaks = [solver.NumVar(least, math.inf, "") for least in held.max(axis=1).tolist()]
        self._routes: list[tuple[int, dict[int, float], pywraplp.Variable]] = []
        self._users = defaultdict[int, list[tuple[int, float, pywraplp.Variable]]](list)
        self._rows = defaultdict[int, dict[int, pywraplp.Constraint]](dict)
        """By resource and outcome."""
        row = solver.Constraint(0, math.inf)
        row.SetCoefficient(mean, 1)
        for peak in self._peaks:
            row.SetCoefficient(peak, -1 / len(times))

    def add(self, flow: int, uses: dict[int, float], share: pywraplp.Variable) -> None:
        """Enter a route, with the utilisation that the whole forecast would cause on it."""
        self._routes.append((flow, uses, share))
        times = self._times[:, flow].tolist()
        for resource, use in uses.items():
            self._users[resource].append((flow, use, share))
            for outcome, row in self._rows[resource].items():
                row.SetCoefficient(share, use * times[outcome])

    def add_broken(self) -> bool:
        """If the last solution underrates its mean peak, add each outcome's most broken row."""
        uses = np.zeros((self._times.shape[1], self._held.shape[1]))
        for flow, route, variable in self._routes:
            for resource, use in route.items() if (share := variable.solution_value()) else ():
                uses[flow, resource] += share * use
        loads = self._held + (csr_array(uses.T) @ self._times.T).T
        if loads.max(axis=1).mean() <= self._mean.solution_value() * tuning.CONVERGED + 1e-9:
            return False
        added = False
        for outcome, peak in enumerate([each.solution_value() for each in self._peaks]):
            resource = int(loads[outcome].argmax())
            if loads[outcome, resource] > peak and outcome not in self._rows[resource]:
                self._add_row(outcome, resource)
                added = True
        return added

    def prices(self, flows: Ints, resources: int) -> FloatTable:
        """By flow and resource, what a utilisation of 1 at the flow's forecast costs."""
        prices = np.zeros((len(flows), resources))
        for resource, rows in self._rows.items():
            for outcome, row in rows.items():
                if (price := -row.dual_value()) > 0:
                    prices[:, resource] += price * self._times[outcome, flows]
        return prices

    def _add_row(self, outcome: int, resource: int) -> None:
        row = self._solver.Constraint(-math.inf, -float(self._held[outcome, resource]))
        self._rows[resource][outcome], times = row, self._times[outcome].tolist()
        row.SetCoefficient(self._peaks[outcome], -1)
        for flow, use, share in self._users[resource]:
            row.SetCoefficient(share, use * times[flow])
