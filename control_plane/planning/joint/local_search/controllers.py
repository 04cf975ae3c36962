"""Taking requests off the fullest controller, and making a plan that overfills something valid."""

import numpy as np

from control_plane.planning.joint import tuning
from control_plane.planning.joint.core.arrays import NONE, Floats, Ints, State
from control_plane.planning.joint.local_search.survey import on_route
from control_plane.planning.joint.search import ANY_THETA, Search


def spare_controllers(search: Search, state: State, detours: Floats) -> State:
    """Lower the fullest controller's load within the search's limits, first with no new route."""
    problem, best = search.problem, state
    even = float(state.theta.sum() / (1 / problem.controller_scale).sum())
    mean, blame = search.mean_requests, np.zeros(detours.shape)
    for attempt in range(1 + tuning.SPARING_TRIES if search.is_small else 2):
        fullest = search.fullest_controller(best)
        if fullest <= even * tuning.SPARED or not search.has_time_for(tuning.NEW_CONTROLLERS):
            break
        trial = search.copy(best)
        a_hop = tuning.NEW_ROUTE * mean if attempt else np.inf
        controllers, spread = _chosen(search, trial, a_hop * (1 + detours) + blame)
        # A new route is longer, so it has to gain more than a trifle.
        if spread * (tuning.SPARED if attempt else 1) >= fullest:
            continue
        rerouted = np.flatnonzero(controllers != trial.controller)
        search.space.weight[:] = 1.0
        if (stuck := search.reassign(trial, controllers)) != NONE:
            blame[stuck, controllers[stuck]] = np.inf
        elif search.repair(trial, search.band(trial), tuning.OBJECTIVE_SWEEPS):
            best = trial
        else:
            blame[rerouted, controllers[rerouted]] += 0.1 * mean
    return best


def make_valid(search: Search, state: State, detours: Floats) -> bool:
    """Move what overfills a controller or any other resource, and say whether that worked."""
    problem = search.problem
    search.limit_utilisation(1.0)
    search.space.weight[:] = 1.0
    for a_hop in (np.inf, tuning.NEW_ROUTE * search.mean_requests):
        if (state.theta > problem.controller_capacity).any():
            controllers, spread = _chosen(search, state, a_hop * (1 + detours))
            if spread < np.inf:
                search.reassign(state, controllers)
    return (
        not (state.theta > problem.controller_capacity).any()
        and state.redirected[0] <= problem.most_redirected
        and search.repair(state, ANY_THETA, tuning.OBJECTIVE_SWEEPS, 10 * tuning.SLICE)
    )


def _chosen(search: Search, state: State, off_route: Floats) -> tuple[Ints, float]:
    """Controllers from the annealer. One that a flow's route passes costs nothing."""
    problem, passed = search.problem, np.ones(off_route.shape)
    on_route(problem, state, passed)
    is_pinned = state.kept & (problem.rate > state.allowance[0])
    costs = np.where(passed == 0, 0.0, np.where(is_pinned[:, None], np.inf, off_route))
    steps = min(tuning.MOST_ANNEALING_STEPS, tuning.ANNEALING_STEPS_A_FLOW * search.flows // 5)
    heat = 0.2 * search.mean_requests * min(1, 30 / search.flows)
    return search.anneal(state.controller, costs, steps, heat)
