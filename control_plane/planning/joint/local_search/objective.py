"""The second phase: lower the objective of the accepted flows.

η1 depends only on the flows' controllers, and η2 only on their routes. So a round anneals the
controllers, works out the η2 that those need to beat the best plan, and negotiates routes under it.
A round that fails makes the choices that it blames, and those that cross the links that it could
not relieve, dearer for the next.

Under the peak, ω is 0 and the utilisation counts middleboxes too, so only routes are negotiated.
"""

import math

import numpy as np

from control_plane.planning.joint import tuning
from control_plane.planning.joint.core.arrays import NONE, Floats, State, empty_state
from control_plane.planning.joint.core.paths import SOFT, SOFT_UTILISATION
from control_plane.planning.joint.local_search.survey import on_route, tolls
from control_plane.planning.joint.relaxation.fractional import FractionalPlan, total
from control_plane.planning.joint.rounding.whole_routes import rounded
from control_plane.planning.joint.search import ANY_THETA, Band, Search

_JUST_BELOW = 1 - 1e-6


class Improver:
    """`detours` and `needs` are each flow's extra hops and least utilisation, by controller."""

    def __init__(self, search: Search, state: State, detours: Floats, needs: Floats) -> None:
        self._search, self._detours, self._needs = search, detours, needs
        self.best, self._score = state, search.score(state)
        self._pressure = np.zeros(search.arcs)
        """How hard each link was to relieve in the recent attempts that failed."""
        self._freest = state
        # Where flows wait, whatever turned them away is packed too tightly to be packed again.
        self._mode = (
            SOFT_UTILISATION if len(search.waiting(state)) and not search.is_small else SOFT
        )
        self._blame = np.zeros(detours.shape)
        self._step, self._weight = tuning.FIRST_STEP, np.ones(len(state.load))

    def run(
        self, least_eta1: float, least_utilisation: float, fractional: FractionalPlan | None = None
    ) -> None:
        """Stops early if the best plan meets the two bounds, or by default if a large one is near.

        A `fractional` plan gives prices to follow, and routes to try first if no flow waits.
        """
        search, omega = self._search, self._search.omega
        floor = search.objective(least_eta1, least_utilisation)
        if fractional and search.has_time_for(tuning.NEW_CONTROLLERS):
            prices = fractional.prices[:-1]
            search.set_tolls(
                prices, total(prices * fractional.load[:-1]) / len(search.placed(self.best))
            )
            if not len(search.waiting(self.best)):
                self._adopt(rounded(search.problem, self.best, fractional), least_utilisation)
        if self._may_rebalance(least_eta1, floor) and not search.is_small:
            self._rebalance_on_routes()
        if self._may_rebalance(least_eta1, floor):
            self._rebalance(self.best, least_eta1, least_utilisation)
        enough = floor if search.is_small or search.is_timed else floor * tuning.NEAR_ENOUGH
        while search.spent < tuning.OBJECTIVE_ENDS_AT and self._score.objective > enough + 1e-9:
            can_tighten = (
                omega < 1 and search.utilisation(self.best) * _JUST_BELOW > least_utilisation
            )
            luck = search.uniform()
            is_balanced = not omega or self._is_balanced(least_eta1, floor)
            if can_tighten and (is_balanced or luck < 0.2 or self._step > 1e-3):
                self._tighten(least_utilisation)
            elif can_tighten and luck < 0.6:
                self._tighten_freely(least_eta1, least_utilisation)
            elif omega:
                self._rebalance(self.best, least_eta1, least_utilisation)
            else:
                break
        search.space.toll[:] = 0.0

    def _may_rebalance(self, least_eta1: float, floor: float) -> bool:
        search = self._search
        has_time = search.is_small or search.has_time_for(tuning.NEW_CONTROLLERS)
        return bool(search.omega) and has_time and not self._is_balanced(least_eta1, floor)

    def _is_balanced(self, least_eta1: float, floor: float) -> bool:
        """Whether a large problem has far more to gain from η2 than from η1."""
        search = self._search
        to_gain = search.omega * (search.eta1(self.best) - least_eta1)
        return not search.is_small and to_gain < tuning.MINOR_PART * (self._score.objective - floor)

    def _adopt(self, trial: State, least_utilisation: float) -> None:
        """Balance the controllers with few new routes, and repair what is overfull."""
        search, problem = self._search, self._search.problem
        target = max(least_utilisation, search.utilisation(trial))
        search.limit_utilisation(target)
        search.space.weight[:] = 1.0
        if search.omega or (trial.theta > problem.controller_capacity).any():
            costs = tuning.NEW_ROUTE * search.mean_requests * (1 + self._detours)
            on_route(problem, trial, costs)
            if not self._balance(trial, costs):
                return
        for slack in tuning.ROUNDING_SLACKS:
            search.space.weight[:] = 1.0
            if self._repair(trial, target * (1 + slack), search.band(trial), share=0.05):
                self._offer(trial)
                break
            is_short_of_links = search.utilisation(trial) > target * (1 + slack)
            if not is_short_of_links or search.spent >= 1:
                break
        if self.best is trial and target:
            self._step = min(
                tuning.FIRST_STEP, (1 - least_utilisation / search.utilisation(trial)) / 4
            )

    def _tighten(self, least_utilisation: float) -> None:
        """Lower η2 and keep η1, by a step that grows with success and shrinks with failure."""
        search = self._search
        trial = search.copy(self.best)
        target = max(least_utilisation, search.utilisation(trial) * (1 - self._step) * _JUST_BELOW)
        search.space.weight[:] = self._weight
        if self._repair(trial, target, search.band(trial)):
            self._weight = 1 + tuning.FORGETTING * (search.space.weight - 1)
            self._offer(trial)
            self._step = min(tuning.FIRST_STEP, self._step * 1.5)
        else:
            self._step /= 4

    def _tighten_freely(self, least_eta1: float, least_utilisation: float) -> None:
        """Lower η2 with no regard for η1, and balance the controllers again from those routes."""
        search = self._search
        if search.utilisation(self.best) <= search.utilisation(self._freest):
            self._freest = self.best
        trial = search.copy(self._freest)
        target = max(
            least_utilisation, search.utilisation(trial) * (1 - 0.1 * _small(search)) * _JUST_BELOW
        )
        search.space.weight[:] = 1.0
        if self._repair(trial, target, ANY_THETA):
            self._freest = trial
        if self._freest is not self.best:
            self._rebalance(self._freest, least_eta1, least_utilisation)

    def _rebalance_on_routes(self) -> None:
        """Lower η1 with no new route, which works also where there is no room for one."""
        search, problem = self._search, self._search.problem
        trial, costs = search.copy(self.best), np.ones(self._detours.shape)
        on_route(problem, trial, costs)
        if self._balance(trial, np.where(costs, np.inf, 0.0)):
            self._offer(trial)

    def _balance(self, state: State, costs: Floats) -> bool:
        """Give the flows the annealer's controllers, and say whether all could take them."""
        search = self._search
        steps = min(tuning.MOST_ANNEALING_STEPS, tuning.ANNEALING_STEPS_A_FLOW * search.flows)
        heat = 0.2 * search.mean_requests * min(1, 30 / search.flows)
        controllers, spread = search.anneal(state.controller, costs, steps, heat)
        return spread < np.inf and search.reassign(state, controllers) == NONE

    def _rebalance(self, start: State, least_eta1: float, least_utilisation: float) -> None:
        search = self._search
        trial = search.copy(start)
        now, highest = search.utilisation(trial), self._utilisation_to_win(least_eta1)
        low = now if search.uniform() < 0.6 else least_utilisation
        ceiling = low + (highest - low) * search.uniform() * search.uniform()
        costs = self._costs(trial, ceiling)
        steps = min(
            tuning.MOST_ANNEALING_STEPS,
            int(tuning.ANNEALING_STEPS_A_FLOW * search.flows * (0.1 + search.uniform())),
        )
        heat = search.mean_requests * (0.05 + 0.3 * search.uniform()) * min(1, 30 / search.flows)
        controllers, spread = search.anneal(trial.controller, costs, steps, heat)
        self._blame *= tuning.FORGETTING
        if (
            spread == np.inf
            or (target := self._utilisation_to_win(search.eta1(trial, spread))) < least_utilisation
        ):
            return
        search.limit_utilisation(min(now, target))
        search.space.weight[:] = 1.0
        if (stuck := search.reassign(trial, controllers)) != NONE:
            self._blame[stuck, controllers[stuck]] += 4 * search.mean_requests
            return
        blame = np.zeros(search.flows)
        if self._repair(trial, target, search.band(trial), blame):
            self._offer(trial)
            self._step = max(self._step, 0.02)
        elif blame.any():
            culprit = np.argmax(blame * [search.uniform() for _ in blame])
            self._blame[culprit, controllers[culprit]] += spread + 0.1 * search.mean_requests

    def _costs(self, state: State, ceiling: float) -> Floats:
        """What each choice of controller costs the annealer, in requests of spread."""
        search, problem = self._search, self._search.problem
        a_hop = 0.05 * search.mean_requests * _small(search) * min(1, 10 / search.flows)
        costs = np.where(self._needs <= ceiling * (1 + 1e-6), a_hop * (1 + self._detours), np.inf)
        flows, home = np.arange(search.flows), problem.master[problem.source]
        costs[flows, home] = 0.0
        on_route(problem, state, costs)
        return costs + self._blame + self._tolls() * 1.5 * search.uniform()

    def _tolls(self) -> Floats:
        """What each choice adds to η2 on the links under pressure, in requests of spread."""
        search, problem, omega = self._search, self._search.problem, self._search.omega
        if not (search.is_small and self._pressure.any() and omega < 1):
            return np.zeros(self._detours.shape)
        paid = np.where(np.isfinite(self._detours), 0.0, np.inf)
        prices = self._pressure / problem.capacity[: search.arcs] / math.fsum(self._pressure)
        search.limit_utilisation(1.0)
        tolls(problem, empty_state(problem), search.space, prices, paid)
        extra = np.where(np.isfinite(paid), paid - paid.min(axis=1, keepdims=True), 0.0)
        return extra * (1 - omega) / omega / search.eta1(self.best, spread=1.0)

    def _utilisation_to_win(self, eta1: float) -> float:
        """The highest η2 that beats the best plan, given η1."""
        omega = self._search.omega
        margin = self._score.objective * _JUST_BELOW - omega * eta1
        return min(1.0, margin / (1 - omega)) if omega < 1 else 1.0 if margin > 0 else -1.0

    def _repair(
        self,
        state: State,
        utilisation: float,
        band: Band,
        blame: Floats | None = None,
        share: float = 0.1,
    ) -> bool:
        search = self._search
        search.limit_utilisation(utilisation)
        done = search.repair(state, band, tuning.OBJECTIVE_SWEEPS, share, blame, self._mode)
        if not done:
            weights = search.space.weight[: search.arcs] - 1
            self._pressure = tuning.FORGETTING * self._pressure + weights / max(
                1.0, weights.max(initial=0)
            )
        return done

    def _offer(self, state: State) -> None:
        if (score := self._search.score(state)) < self._score:
            self.best, self._score = state, score


def _small(search: Search) -> float:
    """A random share that is mostly near 0."""
    return search.uniform() * search.uniform() * search.uniform()
