"""Bounds that are proved by putting prices on resources.

At any prices, the flows of a plan pay at least what their cheapest routes cost, and the resources
earn at most their worth, which is price times capacity. So every set of prices gives a true bound,
and the search for good ones can stop at any time.

Rejection counts as one more resource, the last, of which a rejected flow takes one unit.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from control_plane.planning.joint import tuning
from control_plane.planning.joint.core.arrays import Flags, FlagTable, Floats, Ints
from control_plane.planning.joint.relaxation.fractional import FractionalPlan, total
from control_plane.planning.joint.relaxation.pricing import CheapestRoutes, CheapestServices
from control_plane.planning.joint.search import Search
from control_plane.planning.model.plan import TOLERANCE

_MOST_GROUPS = 16


class Certificate(NamedTuple):
    """A bound, and each resource's worth at the prices that prove it."""

    bound: float
    worth: Floats
    plan: FractionalPlan | None = None
    """A fractional plan that goes with such prices."""
    costs: Floats | None = None
    """What each flow pays at least."""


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


def bound_utilisation(
    search: Search, accepted: int, known: float, may_report: FlagTable | None = None
) -> Certificate:
    """The least η2, or peak, of any plan that accepts `accepted` flows, from prices.

    Links earn at most η2 times their worth, so η2 is at least what the cheapest flows pay, less the
    worth of the middleboxes, over the worth of the links. The search for prices gives up once it
    has shown that none beat the `known` bound. Under the peak, a middlebox earns as a link does.

    Middleboxes are then steered towards the best bound so far, and links towards their own level.
    With one level for both, links that are not full would become free, and every flow would be
    offered the same middlebox, however far away.

    With `may_report`, rule budgets and controllers are priced as middleboxes are. That matters
    where they decide which flows can be accepted together.
    """
    problem, scaled, rejected = search.problem, search.scaled, search.flows - accepted
    capacity = problem.capacity[: search.arcs + len(problem.master)]
    if may_report is not None:
        capacity = np.concatenate([problem.capacity, problem.controller_capacity])
    best = Certificate(0.0, np.zeros(len(capacity)))
    if not (capacity[:scaled].any() and accepted):
        return best
    if problem.lowers_peak:
        best = max(_middlebox_bounds(search, accepted), key=lambda c: c.bound, default=best)
    routes = search.routes if may_report is None else CheapestServices(problem, may_report)
    unit = np.append(np.where(capacity > 0, capacity, 1.0), max(1, rejected))
    prices = np.where(np.arange(len(unit)) < search.arcs, 1.0, tuning.FIRST_WORTH) / unit
    costs = routes.costs(prices[:-1])
    prices[-1] = np.sort(costs)[accepted - 1] if rejected else 0.0
    too_dear = (costs > prices[-1]) & bool(rejected)
    plan = FractionalPlan(search.flows, partial(_offer, routes, too_dear), prices)
    kept, least_excess = plan, np.inf
    for _ in _steps(search, routes.work, plan):
        costs = routes.costs(plan.prices[:-1], None if plan.is_between_rounds else plan.next_flows)
        use, worth = plan.load / unit, plan.prices[:-1] * capacity
        if plan.is_between_rounds:
            best = max(best, _certificate(search, costs, worth, accepted), key=lambda c: c.bound)
        if (excess := use[:scaled].max() * max(1.0, use[scaled:].max(initial=0.0))) < least_excess:
            kept, least_excess = plan.copy(), excess
        # No bound can pass the η2 of a fractional plan that fits.
        enough = max(known, best.bound * tuning.CONVERGED, TOLERANCE)
        if use[:scaled].max() <= enough and use[scaled:].max(initial=0.0) <= tuning.CONVERGED:
            break
        limits = unit.copy()
        links = slice(search.arcs)
        level = total(use[links] * worth[links]) / total(worth[links]) if search.arcs else 0.0
        limits[links] *= max(TOLERANCE, level)
        limits[search.arcs : scaled] *= max(TOLERANCE, level, best.bound * tuning.SHARING_SLACK)
        too_dear = (costs > plan.prices[-1]) & bool(rejected)
        plan.improve(partial(_offer, routes, too_dear), limits)
    return best._replace(plan=kept)


def _middlebox_bounds(search: Search, accepted: int) -> Iterator[Certificate]:
    """From one price on all middleboxes, and on those that can run one stage of a chain."""
    capable = search.problem.capable.reshape(-1, len(search.problem.master))
    groups = np.unique(np.vstack([capable, capable.any(axis=0)]), axis=0)
    for group in groups[np.argsort(-groups.sum(axis=1), kind="stable")[:_MOST_GROUPS]]:
        yield bound_at(search, np.concatenate([np.zeros(search.arcs), group]), accepted)


def bound_at(search: Search, prices: Floats, accepted: int) -> Certificate:
    """What these prices on links and middleboxes prove."""
    worth = prices * search.problem.capacity[: len(prices)]
    return _certificate(search, search.routes.costs(prices), worth, accepted)


def _certificate(search: Search, costs: Floats, worth: Floats, accepted: int) -> Certificate:
    paid = total(np.sort(costs)[:accepted] if accepted < search.flows else costs)
    paid -= total(worth[search.scaled :]) * (1 + TOLERANCE)
    earned = total(worth[: search.scaled])
    return Certificate(max(0.0, paid / earned) if earned else 0.0, worth)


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
    plan = FractionalPlan(search.flows, partial(_offer, services, ~fits_alone), prices)
    for _ in _steps(search, services.work, plan):
        only = None if plan.is_between_rounds else plan.next_flows
        costs = np.where(fits_alone, services.costs(plan.prices[:-1], only), np.inf)
        if plan.is_between_rounds:
            worth = plan.prices[:-1] * capacity
            if (paid_for := _paid_for(costs[fits_alone], worth)) < best.bound:
                best = Certificate(paid_for, worth, costs=costs)
        fits = (plan.load[:-1] <= capacity * tuning.CONVERGED).all()
        if fits and best.bound <= (search.flows - plan.load[-1]) * tuning.CONVERGED:
            break
        limits[-1] = max(1.0, plan.load[-1])
        plan.improve(partial(_offer, services, costs > plan.prices[-1]), limits.copy())
    return best._replace(plan=plan)


def _paid_for(costs: Floats, worth: Floats) -> float:
    """How many of the cheapest flows the worth pays for, with a fraction of the next."""
    rising = np.sort(costs)
    left = total(worth) * (1 + 2 * TOLERANCE) - np.cumsum(rising)
    if (count := int((left >= 0).sum())) == len(rising):
        return count
    return count + min(1 + float(left[count] / rising[count]), 1 - 1e-6)


def _offer(cheapest: CheapestRoutes | CheapestServices, too_dear: Flags, batch: Ints) -> csr_array:
    """The batch's cheapest routes, with a unit of rejection in place of those that are too dear."""
    routes, is_rejected = cheapest.loads(batch), too_dear[batch]
    flows, resources = routes.shape
    served = csr_array((routes.data, routes.indices, routes.indptr), (flows, resources + 1))
    if not is_rejected.any():
        return served
    rejection = csr_array(([1.0], [resources], [0, 1]), (1, resources + 1))
    rows = np.where(is_rejected, flows, np.arange(flows))
    return csr_array(vstack([served, rejection], format="csr")[rows])


def _steps(search: Search, work_a_round: int, plan: FractionalPlan) -> Iterator[None]:
    """At least one, for a share of the effort. The work is on top of the search's own."""
    spent, batches = search.spent, len(plan.batches)
    rounds = (
        tuning.PRICING_EFFORT * search.default_work / (work_a_round + tuning.PYTHON_WORK_A_STEP)
    )
    rounds *= max(0.5, search.effort)
    for step in range(tuning.MOST_PRICING_STEPS):
        yield
        has_fewest = step + 1 >= tuning.FEWEST_PRICING_STEPS * math.sqrt(batches)
        if search.is_timed:
            share = tuning.PRICING_EFFORT if has_fewest else tuning.MOST_OF_TIME_LEFT * (1 - spent)
            is_over = search.spent >= min(1.0, spent + share)
        else:
            is_over = has_fewest and step + 1 >= rounds
        if not search.has_time_for(0.0) or (is_over and not step % batches):
            return
