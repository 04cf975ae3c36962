"""The first phase: accept as many flows, and then requests, as possible."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from control_plane.planning.joint import tuning
from control_plane.planning.joint.core.arrays import NONE, Floats, Ints, State, empty_state
from control_plane.planning.joint.core.paths import HARD, SOFT
from control_plane.planning.joint.local_search.operators import evict, insert, remove
from control_plane.planning.joint.local_search.parallel import in_groups
from control_plane.planning.joint.relaxation.certificates import Certificate
from control_plane.planning.joint.relaxation.fractional import total
from control_plane.planning.joint.rounding.whole_routes import rounded
from control_plane.planning.joint.search import ANY_THETA, Search


def first_state(search: Search) -> State:
    """A valid state, from placing each flow once, the smallest first."""
    search.limit_utilisation(1.0)
    order = _small_first(search, search.everyone, 0.0)
    return _placed_in_order(search, empty_state(search.problem), order)


def priced_states(search: Search, proof: Certificate) -> Iterator[State]:
    """Two more, from the prices that limit acceptance. The search goes on following those.

    One places the cheapest flows first. The other does so after it has rounded the fractional plan,
    and taken the dearest flows off whatever that overfills. Each is left out if a time limit has no
    room for it.
    """
    problem = search.problem
    if proof.costs is None or proof.plan is None:
        return
    capacity, order = problem.capacity, np.argsort(proof.costs, kind="stable").astype(np.int32)
    prices = proof.worth[: len(capacity)] / np.where(capacity > 0, capacity, 1.0)
    search.set_tolls(prices, total(proof.worth) / max(1.0, proof.bound))
    if search.has_time_for(1.0):
        yield _placed_in_order(search, empty_state(problem), order)
    if search.has_time_for(1.0):
        state = rounded(problem, empty_state(problem), proof.plan)
        evict(problem, state, search.space, order[::-1].copy())
        yield _placed_in_order(search, state, order[state.length[order] == NONE])


def _placed_in_order(search: Search, state: State, order: Ints) -> State:
    place = partial(insert, mode=HARD, care=tuning.CARE, noise=tuning.NOISE)
    if len(in_groups(search, state, order, place)) > 1:
        # What was too much for its part of the room may fit in what all the groups left.
        place(search.problem, state, search.space, order[state.length[order] == NONE])
    return state


def accept_more(search: Search, state: State, costs: Floats) -> State:
    """While flows wait, ruin and recreate, or force one in and repair."""
    best, now = state, search.score(state)
    least = now
    while len(search.waiting(best)) and search.spent < tuning.ACCEPTANCE_ENDS_AT:
        trial = search.copy(state)
        if search.uniform() < 0.9:
            _ruin_and_recreate(search, trial)
        elif not _force_in(search, trial, costs):
            continue
        score = search.score(trial)
        # Giving up requests, and now and then a flow, is how one set of flows leads to another.
        is_lucky = search.uniform() < (0.2 if score.rejected == now.rejected else 0.01)
        if score[:2] <= now[:2] or (is_lucky and score.rejected <= least.rejected + 1):
            state, now = trial, score
            if score < least:
                best, least = trial, score
    search.space.toll[:] = 0.0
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
    waiting = search.shuffled(search.waiting(state))[: tuning.MOST_TRIED]
    ruined = search.shuffled(search.placed(state))[: 1 + int(search.uniform() * tuning.MOST_RUINED)]
    remove(search.problem, state, ruined)
    if search.uniform() < 0.5:
        order = _small_first(search, np.concatenate([waiting, ruined]), 3.0)
    else:
        order = np.concatenate([waiting[:1], ruined, waiting[1:]])
    search.space.weight[:] = 1.0
    care = 4 * tuning.CARE * search.uniform()
    insert(search.problem, state, search.space, order, HARD, care, tuning.NOISE)


def _force_in(search: Search, state: State, costs: Floats) -> bool:
    """Add a waiting flow whatever it overfills, perhaps in place of one with fewer requests."""
    problem, space = search.problem, search.space
    newcomer = _small_first(
        search, search.shuffled(search.waiting(state))[: tuning.MOST_TRIED], 3.0
    )[:1]
    if search.uniform() < 0.5:
        placed = search.placed(state)
        smaller = placed[problem.requests[placed] < problem.requests[newcomer[0]]]
        remove(problem, state, search.shuffled(smaller)[:1])
    space.weight[:] = 1.0
    if (problem.controller_capacity - state.theta).min() < problem.requests[newcomer[0]]:
        start = state.controller.copy()
        start[newcomer] = problem.master[problem.source[newcomer]]
        heat = 0.2 * float(problem.requests.max())
        controllers, spread = search.anneal(start, costs, 30 * search.flows, heat)
        if spread == np.inf or search.reassign(state, controllers) != NONE:
            return False
    insert(problem, state, space, newcomer, SOFT, tuning.CARE, tuning.NOISE)
    return search.repair(state, ANY_THETA, tuning.ACCEPTANCE_SWEEPS)
