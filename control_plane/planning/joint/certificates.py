"""Bounds that are proved by putting prices on resources.

At any prices, the flows of a plan pay at least what their cheapest routes cost, and the resources
earn at most their worth, which is price times capacity. So every set of prices gives a true bound,
and the search for good ones can stop at any time.

Rejection counts as one more resource, the last, of which a rejected flow takes one unit.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from control_plane.planning.joint.arrays import Flags, FlagTable, Floats, Ints
from control_plane.planning.joint.fractional import FractionalPlan, total
from control_plane.planning.joint.pricing import CheapestServices
from control_plane.planning.joint.search import Search
from control_plane.planning.model.plan import TOLERANCE

_SHARE_OF_EFFORT = 0.12
_FEWEST_STEPS, _MOST_STEPS = 30, 300
_PYTHON_WORK_A_STEP = 15_000
_CLOSE_ENOUGH = 1.001
# Middleboxes start nearly free, at this share of a link's worth.
_FIRST_MIDDLEBOX_WORTH = 0.001


class Certificate(NamedTuple):
    """A bound, and each resource's worth at the prices that prove it."""

    bound: float
    worth: Floats
    plan: FractionalPlan | None = None
    """The fractional plan that the search for prices ended with."""


def bound_by_switch(search: Search, flows: Ints) -> float:
    """The least η2 of a plan with these flows, from what must leave or enter any one switch."""
    problem, switches = search.problem, len(search.problem.master)
    flows = flows[problem.source[flows] != problem.destination[flows]]
    source, destination = problem.source[flows], problem.destination[flows]
    chain, ratios, stages = problem.chain[flows], problem.ratios[flows], problem.stages[flows]
    # A flow can leave after any first stages that its source has, and arrive before any last ones.
    leaving, entering = ratios[:, 0], ratios[:, -1]
    early, late = np.ones(len(flows), bool), np.ones(len(flows), bool)
    for first, last in enumerate(reversed(range(problem.capable.shape[1]))):
        early &= problem.capable[chain, first, source]
        leaving = np.where(early, np.minimum(leaving, ratios[:, first + 1]), leaving)
        late &= problem.capable[chain, last, destination] | (last >= stages)
        entering = np.where(late, np.minimum(entering, ratios[:, last]), entering)
    room = np.bincount(problem.head, problem.capacity[: search.arcs], switches)
    loads = np.maximum(
        np.bincount(source, problem.rate[flows] * leaving, switches),
        np.bincount(destination, problem.rate[flows] * entering, switches),
    )
    return float((loads[room > 0] / room[room > 0]).max(initial=0.0))


def bound_eta2(search: Search, accepted: int, known: float) -> Certificate:
    """The least η2 of any plan that accepts `accepted` flows, from link and middlebox prices.

    Links earn at most η2 times their worth, so η2 is at least what the cheapest flows pay, less the
    worth of the middleboxes, over the worth of the links. The search for prices gives up once it
    has shown that none beat the `known` bound.
    """
    problem, arcs, rejected = search.problem, search.arcs, search.flows - accepted
    capacity = problem.capacity[: arcs + len(problem.master)]
    best = Certificate(0.0, np.zeros(len(capacity)))
    if not (arcs and accepted):
        return best
    routes = search.routes
    unit = np.append(np.where(capacity > 0, capacity, 1.0), max(1, rejected))
    prices = np.where(np.arange(len(unit)) < arcs, 1.0, _FIRST_MIDDLEBOX_WORTH) / unit
    costs = routes.costs(prices[:-1])
    prices[-1] = np.sort(costs)[accepted - 1] if rejected else 0.0
    plan = FractionalPlan(
        _or_rejected(routes.loads(), (costs > prices[-1]) & bool(rejected)), prices
    )
    for _ in _steps(search, routes.work):
        costs, worth = routes.costs(plan.prices[:-1]), plan.prices[:-1] * capacity
        paid = total(np.sort(costs)[:accepted] if rejected else costs) - total(worth[arcs:]) * (
            1 + TOLERANCE
        )
        if (bound := paid / total(worth[:arcs])) > best.bound:
            best = Certificate(bound, worth)
        # No bound can pass the η2 of a fractional plan that fits.
        use, enough = plan.load / unit, max(known, best.bound * _CLOSE_ENOUGH, TOLERANCE)
        if use[:arcs].max() <= enough and use[arcs:].max() <= _CLOSE_ENOUGH:
            break
        limits = unit.copy()
        limits[:arcs] *= max(TOLERANCE, total(use[:arcs] * worth[:arcs]) / total(worth[:arcs]))
        too_dear = (costs > plan.prices[-1]) & bool(rejected)
        plan.improve(_or_rejected(routes.loads(), too_dear), limits)
    return best._replace(plan=plan)


def bound_accepted(search: Search, may_report: FlagTable, fits_alone: Flags) -> Certificate:
    """The most flows that any plan accepts, from prices on all resources and then the controllers.

    It is how many of the cheapest flows the worth of everything pays for, with a fraction of the
    next. Nothing has a worth if the prices prove no more than `fits_alone` does.
    """
    problem = search.problem
    capacity = np.concatenate([problem.capacity, problem.controller_capacity])
    best = Certificate(int(fits_alone.sum()), np.zeros(len(capacity)))
    if not best.bound:
        return best
    services = CheapestServices(problem, may_report)
    limits = np.append(np.where(capacity > 0, capacity, 1.0), 1.0)
    prices = 1 / limits
    prices[-1] = services.costs(prices[:-1]).max()
    plan = FractionalPlan(_or_rejected(services.loads(), ~fits_alone), prices)
    for _ in _steps(search, services.work):
        costs = np.where(fits_alone, services.costs(plan.prices[:-1]), np.inf)
        worth, rising = plan.prices[:-1] * capacity, np.sort(costs[fits_alone])
        left = total(worth) * (1 + 2 * TOLERANCE) - np.cumsum(rising)
        if (count := int((left >= 0).sum())) < len(rising):
            paid_for = count + min(1 + float(left[count] / rising[count]), 1 - 1e-6)
            best = Certificate(paid_for, worth) if paid_for < best.bound else best
        fits = (plan.load[:-1] <= capacity * _CLOSE_ENOUGH).all()
        if fits and best.bound <= (search.flows - plan.load[-1]) * _CLOSE_ENOUGH:
            break
        limits[-1] = max(1.0, plan.load[-1])
        plan.improve(_or_rejected(services.loads(), costs > plan.prices[-1]), limits.copy())
    return best


def _or_rejected(routes: csr_array, is_rejected: Flags) -> csr_array:
    """Add the column for rejection, and put a unit of it in place of some flows' routes."""
    flows, resources = routes.shape
    served = csr_array((routes.data, routes.indices, routes.indptr), (flows, resources + 1))
    if not is_rejected.any():
        return served
    rejection = csr_array(([1.0], [resources], [0, 1]), (1, resources + 1))
    rows = np.where(is_rejected, flows, np.arange(flows))
    return csr_array(vstack([served, rejection], format="csr")[rows])


def _steps(search: Search, work_a_step: int) -> Iterator[None]:
    """At least one, for a share of the effort. The work is on top of the search's own."""
    until = min(1.0, search.spent + _SHARE_OF_EFFORT)
    steps = _SHARE_OF_EFFORT * search.default_work / (work_a_step + _PYTHON_WORK_A_STEP)
    for step in range(1, _MOST_STEPS + 1):
        yield
        if search.is_abandoned:
            return
        if (search.spent >= until) if search.is_timed else (step >= max(steps, _FEWEST_STEPS)):
            return
