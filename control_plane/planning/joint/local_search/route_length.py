"""The last phase: shorter routes, for an objective that is no worse."""

import numpy as np

from control_plane.planning.joint import tuning
from control_plane.planning.joint.core.arrays import NONE, Floats, Ints, Problem, State, Workspace
from control_plane.planning.joint.core.primitives import WORK
from control_plane.planning.joint.core.threads import slices
from control_plane.planning.joint.local_search.operators import shorten
from control_plane.planning.joint.local_search.parallel import in_groups
from control_plane.planning.joint.search import ANY_THETA, Search

# No controller is above this band, so no flow leaves its own.
_STAY = (np.inf, 0.0)


def shorten_routes(search: Search, state: State, detours: Floats) -> State:
    """Shorten each route alone, then try other controllers that balance as well from nearer by."""
    problem, space = search.problem, search.space
    search.limit_utilisation(
        search.ceiling or (search.utilisation(state) if search.omega < 1 else 1.0)
    )
    band, best, failures = search.band(state), _descend(search, search.copy(state)), 0
    # A trial of other controllers moves few flows, which is no use among very many.
    is_worthwhile = search.omega and len(slices(search.flows)) == 1
    if problem.lowers_peak:
        is_worthwhile = search.flows <= tuning.FEWEST_PROGRAM_FLOWS and state.redirected[0] > 0
    while is_worthwhile and search.spent < 1 and failures < tuning.MOST_FAILURES:
        trial, failures = search.copy(best), failures + 1
        costs = detours * (search.uniform() / search.flows)
        heat = 0.2 * float(state.theta.sum()) / search.flows * search.uniform()
        steps = min(200 * search.flows, 100_000)
        controllers, spread = search.anneal(trial.controller, costs, steps, heat)
        space.weight[:] = 1.0
        if spread > band[1] - band[0] or search.reassign(trial, controllers) != NONE:
            continue
        is_valid = search.repair(trial, search.band(trial), tuning.SHORTCUT_SWEEPS)
        if is_valid and search.score(_descend(search, trial)) < search.score(best):
            best, failures = trial, 0
    return best


def _descend(search: Search, state: State) -> State:
    search.space.weight[:] = 1.0
    few = 0 if search.is_small or search.is_timed else tuning.FEW_HOPS * state.length.clip(0).sum()
    while sum(_shorten_some(search, state)) > few:
        if search.spent >= 1:
            break
    return state


def _shorten_some(search: Search, state: State) -> list[float]:
    band, order = search.band(state), search.shuffled(search.everyone)
    work = search.work_from_now(0.06 if search.is_small else max(0.06, 1 - search.spent))
    work -= int(search.space.counters[WORK])

    def job(problem: Problem, part: State, space: Workspace, flows: Ints) -> float:
        until = int(space.counters[WORK]) + work * len(flows) // len(order)
        is_alone = len(flows) == len(order)
        return shorten(
            problem, part, space, flows, band if is_alone or band == ANY_THETA else _STAY, until
        )

    return in_groups(search, state, order, job)
