"""The first phase: accept as many flows, and then requests, as possible."""

import numpy as np

from control_plane.planning.joint.arrays import NONE, Floats, Ints, State, empty_state
from control_plane.planning.joint.balancing import anneal
from control_plane.planning.joint.paths import HARD, SOFT
from control_plane.planning.joint.rerouting import CARE, NOISE, insert, reassign, remove, repair
from control_plane.planning.joint.search import ANY_THETA, Search

_SHARE_OF_EFFORT = 0.6
_MOST_RUINED, _MOST_TRIED = 8, 40
_SWEEPS = 30


def first_state(search: Search) -> State:
    """A valid state, from placing each flow once, the smallest first."""
    search.limit_links(1.0)
    state, order = empty_state(search.problem), _small_first(search, search.everyone, 0.0)
    insert(search.problem, state, search.space, order, HARD, CARE, NOISE)
    return state


def accept_more(search: Search, state: State, costs: Floats) -> State:
    """While flows wait, ruin and recreate, or force one in and repair."""
    best = state
    while len(search.waiting(best)) and search.spent < _SHARE_OF_EFFORT:
        trial = search.copy(state)
        if search.uniform() < 0.9:
            _ruin_and_recreate(search, trial)
        elif not _force_in(search, trial, costs):
            continue
        score, now = search.score(trial), search.score(state)
        # Giving up requests, and now and then a flow, is how one set of flows leads to another.
        is_lucky = search.uniform() < (0.2 if score.rejected == now.rejected else 0.01)
        if score[:2] <= now[:2] or (is_lucky and score.rejected <= search.score(best).rejected + 1):
            state = trial
            best = min(best, state, key=search.score)
    return best


def _small_first(search: Search, flows: Ints, disorder: float) -> Ints:
    """The flows by their share of whatever is scarce, blurred by `disorder`."""
    problem, space = search.problem, search.space
    pressure = [search.uniform() if disorder else 1.0 for _ in range(3)]
    rules = problem.capacity[-len(problem.master) :].max(initial=1.0)
    size = pressure[0] * problem.rate[flows] * (1 + problem.ratios[flows, -1]) / space.limit.max()
    size += pressure[1] * problem.rules[flows] / rules
    size += pressure[2] * problem.requests[flows] / problem.controller_capacity.max()
    blur = [1 + disorder * search.uniform() for _ in flows] if disorder else 1.0
    return flows[np.argsort(size * blur, kind="stable")]


def _ruin_and_recreate(search: Search, state: State) -> None:
    waiting = search.shuffled(search.waiting(state))[:_MOST_TRIED]
    ruined = search.shuffled(search.placed(state))[: 1 + int(search.uniform() * _MOST_RUINED)]
    remove(search.problem, state, ruined)
    if search.uniform() < 0.5:
        order = _small_first(search, np.concatenate([waiting, ruined]), 3.0)
    else:
        order = np.concatenate([waiting[:1], ruined, waiting[1:]])
    search.space.weight[:] = 1.0
    care = 4 * CARE * search.uniform()
    insert(search.problem, state, search.space, order, HARD, care, NOISE)


def _force_in(search: Search, state: State, costs: Floats) -> bool:
    """Add a waiting flow whatever it overfills, perhaps in place of one with fewer requests."""
    problem, space = search.problem, search.space
    newcomer = _small_first(search, search.shuffled(search.waiting(state))[:_MOST_TRIED], 3.0)[:1]
    if search.uniform() < 0.5:
        placed = search.placed(state)
        smaller = placed[problem.requests[placed] < problem.requests[newcomer[0]]]
        remove(problem, state, search.shuffled(smaller)[:1])
    space.weight[:] = 1.0
    if (problem.controller_capacity - state.theta).min() < problem.requests[newcomer[0]]:
        start = state.controller.copy()
        start[newcomer] = problem.master[problem.source[newcomer]]
        heat = 0.2 * float(problem.requests.max())
        controllers, spread = anneal(problem, start, costs, space.counters, 30 * search.flows, heat)
        if spread == np.inf or reassign(problem, state, space, controllers) != NONE:
            return False
    insert(problem, state, space, newcomer, SOFT, CARE, NOISE)
    blame = np.zeros(search.flows)
    return repair(
        problem, state, space, search.everyone, ANY_THETA, _SWEEPS, search.work_from_now(), blame
    )
