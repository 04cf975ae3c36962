"""The last phase: fewer hops, for an objective that is no worse."""

import numpy as np

from control_plane.planning.joint.arrays import NONE, Floats, Ints, Problem, State, Workspace
from control_plane.planning.joint.balancing import anneal
from control_plane.planning.joint.dividing import in_parts
from control_plane.planning.joint.paths import SOFT
from control_plane.planning.joint.primitives import WORK
from control_plane.planning.joint.rerouting import reassign, repair, shorten
from control_plane.planning.joint.search import Search
from control_plane.planning.joint.threads import slices

_MOST_FAILURES = 30
_SWEEPS = 8
# By default a large plan is left alone once a pass saves less than this share of its hops.
_FEW_HOPS = 0.05
# No controller is above this band, so no flow leaves its own.
_STAY = (np.inf, 0.0)


def shorten_routes(search: Search, state: State, detours: Floats) -> State:
    """Shorten each route alone, then try other controllers that balance as well from nearer by."""
    problem, space = search.problem, search.space
    search.limit_links(search.eta2(state) if search.omega < 1 else 1.0)
    band, best, failures = search.band(state), _descend(search, search.copy(state)), 0
    # A trial of other controllers moves few flows, which is no use among very many.
    is_worthwhile = search.omega and len(slices(search.flows)) == 1
    while is_worthwhile and search.spent < 1 and failures < _MOST_FAILURES:
        trial, failures = search.copy(best), failures + 1
        costs = detours * (search.uniform() / search.flows)
        heat = 0.2 * float(state.theta.sum()) / search.flows * search.uniform()
        steps = min(200 * search.flows, 100_000)
        controllers, spread = anneal(problem, trial.controller, costs, space.counters, steps, heat)
        space.weight[:] = 1.0
        if spread > band[1] - band[0] or reassign(problem, trial, space, controllers) != NONE:
            continue
        blame, until = np.zeros(search.flows), search.work_from_now()
        if repair(problem, trial, space, search.band(trial), _SWEEPS, until, blame, SOFT) and (
            search.score(_descend(search, trial)) < search.score(best)
        ):
            best, failures = trial, 0
    return best


def _descend(search: Search, state: State) -> State:
    search.space.weight[:] = 1.0
    few = 0 if search.is_small or search.is_timed else _FEW_HOPS * state.length.clip(0).sum()
    while sum(_shorten_some(search, state)) > few:
        if search.spent >= 1:
            break
    return state


def _shorten_some(search: Search, state: State) -> list[int]:
    band, order = search.band(state), search.shuffled(search.everyone)
    work = search.work_from_now(0.06 if search.is_small else max(0.06, 1 - search.spent))
    work -= int(search.space.counters[WORK])

    def job(problem: Problem, part: State, space: Workspace, flows: Ints) -> int:
        until = int(space.counters[WORK]) + work * len(flows) // len(order)
        is_alone = len(flows) == len(order)
        return shorten(
            problem, part, space, flows, band if is_alone or not search.omega else _STAY, until
        )

    return in_parts(search, state, order, job)
