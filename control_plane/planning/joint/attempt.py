"""One search for a slot's plan: accept, relax, round, and search locally.

Rounding drops each route that gains next to nothing. Where rules are scarce or the plan is hedged,
annealing chooses the routes and shares, and a hedged plan then keeps them. A large slot shares only
its largest flows, and only if whole flows end over 2% above the bound or do not all fit.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from control_plane.planning.joint import tuning
from control_plane.planning.joint.core.arrays import NONE, Ints, empty_state
from control_plane.planning.joint.decisions import Decider
from control_plane.planning.joint.local_search.acceptance import (
    accept_more,
    first_state,
    priced_states,
)
from control_plane.planning.joint.local_search.controllers import make_valid, spare_controllers
from control_plane.planning.joint.local_search.objective import Improver
from control_plane.planning.joint.local_search.route_length import shorten_routes
from control_plane.planning.joint.local_search.survey import alone, on_route
from control_plane.planning.joint.old_routes import OldRoutes
from control_plane.planning.joint.parts import Part, Plan, plan_of
from control_plane.planning.joint.relaxation.bottlenecks import acceptance_proof, find_bottlenecks
from control_plane.planning.joint.relaxation.certificates import (
    Certificate,
    bound_at,
    bound_by_switch,
)
from control_plane.planning.joint.relaxation.fractional import FractionalPlan
from control_plane.planning.joint.relaxation.linear_program import RouteProgram, Unsolved
from control_plane.planning.joint.rounding.hedged import round_hedged
from control_plane.planning.joint.rounding.route_choice import Shares
from control_plane.planning.joint.rounding.shares import Rounded, round_shares
from control_plane.planning.joint.search import Search
from control_plane.planning.model import bounds
from control_plane.planning.model.moves import PreviousSlot
from control_plane.planning.model.plan import Bottlenecks


class Rank(NamedTuple):
    """Less is better. Unlike a Score, it compares plans that were made for different flows."""

    rejected: int
    minus_requests: float
    moved_too_much_mbps: float
    objective: float
    length: float


class Result(NamedTuple):
    attempt: "Attempt"
    plan: Plan
    rank: Rank
    bound: float
    bottlenecks: Bottlenecks


class Floor(NamedTuple):
    """An η1 and a utilisation that a search need not try to get below."""

    eta1: float
    utilisation: float


class Attempt:
    """It limits the moves from the `previous` slot's routes, if that is given."""

    def __init__(self, search: Search, previous: PreviousSlot | None) -> None:
        self.search, self._options = search, search.options
        self.old = OldRoutes(search, previous) if previous else None
        self._detours = self._needs = np.zeros((0, 0))

    def run(self) -> Result:
        """Whole flows need only the local search. Shares, old routes and hedges need the LP.

        That goes first if it has room for every flow, and else takes the flows that matter most.
        """
        search = self.search
        self._survey()
        placed, acceptance = self._accept()
        size = tuning.PROGRAM_SIZE // max(1, search.arcs)
        size = min(max(size, tuning.FEWEST_PROGRAM_FLOWS), tuning.MOST_PROGRAM_FLOWS)
        has_program = search.most_routes > 1 or bool(self.old) or search.is_hedged
        rounded = None
        if has_program and search.flows <= size:
            rounded = self._rounded(placed, search.everyone)
        plans = self._from_rounded(rounded)
        accepted = max(len(_accepted(plan)) for plan in (placed, *plans))
        solved = (rounded.lowest, rounded.prices) if rounded and not search.is_hedged else None
        bottlenecks, fractional = find_bottlenecks(search, accepted, acceptance, solved)
        own, floor = self._floors(placed, accepted, bottlenecks)
        # Exact prices come last, when they may not be needed, unless that would overrun a limit.
        wants_proof = accepted == search.flows and not rounded
        wants_proof &= search.flows * search.arcs <= tuning.MOST_FOR_A_PROOF
        if wants_proof and search.is_timed and search.spent < 1:
            floor = self._proven(floor, placed)
        own = own._replace(utilisation=max(own.utilisation, floor.utilisation))
        if not (rounded and plans and self._is_good_enough(plans[0], placed, rounded.lowest)):
            plans.insert(0, self._from_placed(placed, own, fractional))
        if has_program and search.flows > size and self._is_worth_sharing(plans[0], floor):
            plans += self._from_rounded(self._rounded(plans[0], self._culprits(plans[0], size)))
        best = plans[0]
        for plan in plans[1:]:  # Shares have their price, so they must gain more than the slack.
            rank = self._rank(plan)
            if rank._replace(objective=rank.objective * tuning.SHARING_SLACK) < self._rank(best):
                best = plan
        rank = self._rank(best)
        if wants_proof and not search.is_timed and self._objective(floor) < rank.objective - 1e-9:
            floor = self._proven(floor, placed)
        if self._options.lowers_peak:
            bottlenecks = replace(bottlenecks, least_peak=floor.utilisation)
        else:
            bottlenecks = replace(bottlenecks, least_eta2=floor.utilisation)
        return Result(self, best, rank, self._objective(floor), bottlenecks)

    def _accept(self) -> tuple[Plan, Certificate | None]:
        """As many whole flows as fit, with the bound on their number if that was needed."""
        search = self.search
        state, acceptance = first_state(search), None
        if search.is_timed:
            decider = Decider(search, Plan(search.problem, state), self._options)
            search.reserve(decider.seconds_needed())
        search.placing = search.spent
        if len(search.waiting(state)) and not search.is_small:
            acceptance = acceptance_proof(search)
            state = min([state, *priced_states(search, acceptance)], key=search.score)
        state = accept_more(search, state, np.where(np.isfinite(self._detours), 0.0, np.inf))
        return Plan(search.problem, state), acceptance

    def _floors(self, placed: Plan, accepted: int, found: Bottlenecks) -> tuple[Floor, Floor]:
        """For the flows that are `placed`, and for any plan that accepts so many flows."""
        search, numbers = self.search, _accepted(placed)
        numbers = search.everyone if accepted == search.flows else numbers
        eta1, needs = 0.0, search.needs_alone() / search.most_routes
        if not self._options.lowers_peak:
            flows = [search.macroflows[flow] for flow in numbers.tolist()]
            eta1 = bounds.least_eta1(search.network, flows, self._options, search.slot_flows)
        least = found.least_peak or found.least_eta2
        own = Floor(
            eta1, max(float(needs[numbers].max(initial=least)), bound_by_switch(search, numbers))
        )
        return own, own if accepted == search.flows else Floor(0.0, least)

    def _proven(self, floor: Floor, placed: Plan) -> Floor:
        """Raised by the linear program's exact prices."""
        program = _program(self.search, placed, self.search.everyone, None)
        try:
            program.generate()
        except Unsolved:
            return floor
        bound = bound_at(self.search, program.prices, self.search.flows).bound
        return floor._replace(utilisation=max(floor.utilisation, bound))

    def _rounded(self, start: Plan, flows: Ints) -> Rounded | None:
        """The parts of every flow, with these `flows` routed again by the linear program."""
        search = self.search
        if search.is_hedged and len(_accepted(start)) < search.flows:
            # Acceptance counts most, and the unhedged program is better at it.
            plain = self._rounded_by(search.unhedged(), start, flows)
            if plain and (plan := self._valid(plain.parts)):
                start = max(start, plan, key=lambda each: len(_accepted(each)))
        return self._rounded_by(search, start, flows)

    def _rounded_by(self, search: Search, start: Plan, flows: Ints) -> Rounded | None:
        if not search.has_time_for(1.0):
            return None
        program = _program(search, start, flows, self.old)
        shares: Shares = {flow: {} for flow in program.columns}
        for flow, share, path, controller in start.parts():
            if flow in shares:
                shares[flow][program.columns[flow][path, controller]] = share
        rounding = round_hedged if search.is_hedged else round_shares
        try:
            rounded = rounding(program, shares)
        except Unsolved:
            return None
        others = [part for part in start.parts() if part.flow not in program.columns]
        return rounded._replace(parts=others + rounded.parts)

    def _from_rounded(self, rounded: Rounded | None) -> list[Plan]:
        """The finished plan, unless the rounding left something overfull for good."""
        if not (rounded and (plan := self._valid(rounded.parts))):
            return []
        if self.search.is_hedged:
            return [self._on_its_routes(plan)]
        # Little is left to do.
        search = self.search.for_parts(plan.problem, tuning.PROGRAM_TIME / 4)
        good_enough = rounded.lowest * tuning.PEAK_SLACK
        return [self._improved(search, plan, Floor(0.0, good_enough), None, good_enough)]

    def _on_its_routes(self, plan: Plan) -> Plan:
        """With better controllers. The local search sees only the forecast, so routes must stay."""
        search = self.search.for_parts(plan.problem, 1.0)
        off_route = self._detours[plan.problem.owner] + 1
        on_route(*plan, off_route)
        state = spare_controllers(search, plan.state, np.where(off_route, np.inf, 0.0))
        return self._joined(Plan(plan.problem, state))

    def _from_placed(self, placed: Plan, floor: Floor, fractional: FractionalPlan | None) -> Plan:
        # A small problem is searched well enough from its first routes, which are shorter.
        fractional = None if self.search.is_small else fractional
        if not (self.old and len(_accepted(placed))):
            return self._improved(self.search, placed, floor, fractional)
        plan = self._on_old_routes(placed, self.old)
        return self._improved(self.search.for_parts(plan.problem, 1.0), plan, floor, None)

    def _on_old_routes(self, placed: Plan, old: OldRoutes) -> Plan:
        """The placed flows, each on its old routes unless another flow's place depends on it."""
        parts = placed.parts()
        restored = list(old.restored(parts))
        if plan := self._valid(restored) or self._valid(restored, may_give_way=True):
            return plan
        return old.mark(old.put_back(parts))

    def _valid(self, parts: list[Part], may_give_way: bool = False) -> Plan | None:
        if not parts:
            return None
        plan = plan_of(self.search.problem, parts)
        if self.old:
            self.old.mark(plan).state.allowance[0] += np.inf if may_give_way else 0.0
        search = self.search.for_parts(plan.problem, 1.0)
        if not make_valid(search, plan.state, self._detours[plan.problem.owner]):
            return None
        return self.old.mark(plan) if self.old else plan

    def _improved(
        self,
        search: Search,
        plan: Plan,
        floor: Floor,
        fractional: FractionalPlan | None,
        ceiling: float | None = None,
    ) -> Plan:
        """The local search. The peak may rise again to `ceiling`, or else by its slack."""
        detours, needs = self._detours[plan.problem.owner], self._needs[plan.problem.owner]
        improver = Improver(search, plan.state, detours, needs)
        improver.run(*floor, fractional)
        state = improver.best
        if self._options.lowers_peak:
            peak = search.utilisation(state)
            search.ceiling = max(peak, ceiling or peak * tuning.PEAK_SLACK)
            search.limit_utilisation(search.ceiling)
            state = spare_controllers(search, state, detours)
        plan = Plan(plan.problem, shorten_routes(search, state, detours))
        return plan if search is self.search else self._joined(plan)

    def _joined(self, plan: Plan) -> Plan:
        """After a search among parts, two of which may have met on one route."""
        plan = plan_of(self.search.problem, plan.parts())
        return self.old.mark(plan) if self.old else plan

    def _is_good_enough(self, plan: Plan, placed: Plan, lowest: float) -> bool:
        """Whether a plan from the linear program leaves a search from `placed` nothing to gain."""
        rank = self._rank(plan)
        enough = lowest * tuning.GOOD_ENOUGH
        if not self.old:  # Then that search would keep every flow whole.
            needs = self.search.needs_alone()
            enough = max(enough, float(needs[_accepted(placed)].max(initial=0.0)))
        is_near = self._options.lowers_peak and (rank.objective <= enough or self.search.is_hedged)
        return is_near and rank[:2] <= self._rank(placed)[:2] and not rank.moved_too_much_mbps

    def _is_worth_sharing(self, plan: Plan, floor: Floor) -> bool:
        is_far = self.search.utilisation(plan.state) > floor.utilisation * tuning.GOOD_ENOUGH
        return is_far or self.search.is_hedged or len(_accepted(plan)) < self.search.flows

    def _culprits(self, plan: Plan, count: int) -> Ints:
        """The largest flows. Rejected ones and those on the fullest links count most."""
        search, state = self.search, plan.state
        use = state.load[: search.arcs] / search.problem.capacity[: search.arcs]
        on_route = np.arange(state.arcs.shape[1]) < state.length[:, None]
        fullest = np.where(on_route, use[state.arcs], 0.0).max(axis=1) / max(use.max(), 1e-9)
        weight = np.ones(search.flows)
        weight[plan.problem.owner] = np.where(state.length == NONE, 1.0, 0.1 + fullest * fullest)
        largest = np.argsort(-weight * search.problem.rate, kind="stable")[:count]
        return np.sort(largest).astype(np.int32)

    def _rank(self, plan: Plan) -> Rank:
        numbers, score = _accepted(plan), self.search.score_of(plan.problem, plan.state)
        return Rank(
            self.search.slot_flows - len(numbers),
            -float(self.search.problem.requests[numbers].sum()),
            round(max(0.0, -float(plan.state.allowance[0])), 9),
            round(score.objective, 9),
            score.length,
        )

    def _objective(self, floor: Floor) -> float:
        return self.search.objective(floor.eta1, floor.utilisation)

    def _survey(self) -> None:
        """For each flow and controller, the least extra hops and link utilisation that it takes.

        Both are estimates, and are infinite where the flow cannot report.
        """
        search, problem = self.search, self.search.problem
        detours = search.detours.copy()
        needs = np.where(np.isfinite(detours), 0.0, np.inf)
        if search.is_small and not problem.lowers_peak:
            hops = np.full(detours.shape, np.inf)
            alone(problem, empty_state(problem), search.space, needs, hops)
            found = np.isfinite(hops)
            fewest = np.where(found.any(axis=1), hops.min(axis=1), 0.0)
            detours = np.where(found, hops - fewest[:, None], np.inf)
        detours[np.arange(search.flows), problem.master[problem.source]] = 0.0
        self._detours, self._needs = detours, needs


def _program(search: Search, start: Plan, flows: Ints, old: OldRoutes | None) -> RouteProgram:
    parts, chosen = start.parts(), set(flows.tolist())
    program = RouteProgram(search, flows, [p for p in parts if p.flow not in chosen], old)
    for part in parts:
        if part.flow in chosen:
            program.add(part.flow, part.path, part.controller)
    return program


def _accepted(plan: Plan) -> Ints:
    return np.unique(plan.problem.owner[plan.state.length != NONE])
