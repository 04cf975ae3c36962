"""The last phase: fewer hops, for an objective that is no worse."""

import numpy as np

from control_plane.planning.joint.arrays import NONE, Floats, State
from control_plane.planning.joint.balancing import anneal
from control_plane.planning.joint.rerouting import reassign, repair, shorten
from control_plane.planning.joint.search import Search

_MOST_FAILURES = 30
_SWEEPS = 8


def shorten_routes(search: Search, state: State, detours: Floats) -> State:
    """Shorten each route alone, then try other controllers that balance as well from nearer by."""
    problem, space = search.problem, search.space
    search.limit_links(search.eta2(state) if search.omega < 1 else 1.0)
    band, best, failures = search.band(state), _descend(search, search.copy(state)), 0
    while search.omega and search.spent < 1 and failures < _MOST_FAILURES:
        trial, failures = search.copy(best), failures + 1
        costs = detours * (search.uniform() / search.flows)
        heat = 0.2 * float(state.theta.sum()) / search.flows * search.uniform()
        steps = min(200 * search.flows, 100_000)
        controllers, spread = anneal(problem, trial.controller, costs, space.counters, steps, heat)
        space.weight[:] = 1.0
        if spread > band[1] - band[0] or reassign(problem, trial, space, controllers) != NONE:
            continue
        blame, until = np.zeros(search.flows), search.work_from_now()
        if repair(
            problem, trial, space, search.everyone, search.band(trial), _SWEEPS, until, blame
        ) and (search.score(_descend(search, trial)) < search.score(best)):
            best, failures = trial, 0
    return best


def _descend(search: Search, state: State) -> State:
    search.space.weight[:] = 1.0
    while shorten(
        search.problem,
        state,
        search.space,
        search.everyone,
        search.band(state),
        search.work_from_now(0.06),
    ):
        if search.spent >= 1:
            break
    return state
