"""`opt`: the exact integer program, solved by CP-SAT one criterion after another."""

import math
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from itertools import pairwise

import numpy as np
from ortools.sat.python import cp_model

from control_plane.planning.exact.integer_program import IntegerProgram, add_spread
from control_plane.planning.joint.planner import joint
from control_plane.planning.joint.relaxation.certificates import bound_at, bound_by_switch
from control_plane.planning.joint.search import Search
from control_plane.planning.model import bounds
from control_plane.planning.model.cancellation import check_cancelled
from control_plane.planning.model.ledger import Ledger, at_source
from control_plane.planning.model.metrics import Metrics, metrics_of
from control_plane.planning.model.network import IndexedTopology, network_of
from control_plane.planning.model.plan import PROOF_TOLERANCE, Decision, Options, Solution
from control_plane.planning.model.rejection import explained, servable
from control_plane.planning.model.relaxation import relax
from control_plane.planning.model.routing import Router
from control_plane.planning.model.validator import checked_bound, validate
from topologies.model import Topology
from traffic.flows.macroflow import Macroflow

DEFAULT_TIME_LIMIT_S = 10.0
# CP-SAT runs a different strategy in each worker, so several help even on few cores.
_WORKERS = 4
# The share of the time limit that is kept back for building models and checking plans.
_RESERVE = 0.06
_POLL_S = 0.1
# CP-SAT rounds fractional weights, and its optimum can then be off by more than a proof may be.
# So it gets the objective in whole units, of at most this size.
_UNIT = 1e-12


def opt(topology: Topology, flows: Sequence[Macroflow], options: Options) -> Solution:
    """The best plan found within the time limit, 10 s by default, and what is proven about it.

    The solver starts from `joint`'s plan. It bounds η1 apart first, which with that plan's
    objective caps η2 and so removes most links from the program. Under the peak, ω is 0.
    """
    started = time.perf_counter()
    start = joint(topology, flows, replace(options, time_limit_s=None, hedge=None))
    return Prover(topology, flows, options, start, time.perf_counter() - started).solve()


class Prover:
    """Holds the best plan so far, which any valid plan can start as."""

    def __init__(
        self,
        topology: Topology,
        flows: Sequence[Macroflow],
        options: Options,
        start: Solution,
        spent_s: float = 0.0,
    ) -> None:
        self._topology, self._flows, self._options = topology, flows, options
        self._network = network_of(topology)
        self._omega = 0.0 if options.lowers_peak else options.omega
        self._servable = servable(self._network, flows, options.split_chains)
        self._limit_s = options.time_limit_s or DEFAULT_TIME_LIMIT_S
        self._deadline = time.perf_counter() - spent_s + self._limit_s * (1 - _RESERVE)
        self._best = start.decisions
        self._metrics, self._rank = self._measure(start.decisions)
        self._bound, self._bottlenecks = start.lower_bound or 0.0, start.bottlenecks

    def solve(self) -> Solution:
        accepts_most = self._metrics.accepted == len(self._servable) or self._accept_most()
        if self._metrics.accepted:
            if not self._meets_bound():
                self._lower_objective(accepts_most)
            if self._meets_bound() and self._options.lowers_peak:
                self._spare_and_shorten()
            elif self._meets_bound():
                self._fewest_hops()
        bound = checked_bound(self._bound, self._metrics.objective)
        bottlenecks = self._bottlenecks
        if bottlenecks and accepts_most:
            bottlenecks = replace(bottlenecks, most_accepted=self._metrics.accepted)
        if bottlenecks and self._options.lowers_peak:
            bottlenecks = replace(bottlenecks, least_peak=bound)
        proven = accepts_most and self._meets_bound()
        return Solution(self._best, bound, proven, bottlenecks=bottlenecks)

    def _accept_most(self) -> bool:
        program = self._program()
        weight = 1 + sum(flow.requests for flow in self._servable)
        program.model.maximize(weight * program.accepted + program.requests)
        finished, most = self._run(program.model, 0.6, program)
        reached = weight * self._metrics.accepted + self._metrics.accepted_requests
        return finished and reached > most - 0.5

    def _lower_objective(self, accepts_most: bool) -> None:
        omega, metrics = self._omega, self._metrics
        least_spread = (
            self._least_spread() if omega and metrics.accepted == len(self._servable) else 0
        )
        a_request = len(self._network.requests) / metrics.accepted_requests
        least = omega * a_request * least_spread
        self._bound = max(self._bound, least + (1 - omega) * self._least_eta2())
        if self._meets_bound():
            return
        program = self._as_good(least_spread)
        a_part = (1 - omega) / program.parts
        units_a_part = math.ceil(a_part / _UNIT)
        unit = a_part / units_a_part if a_part else _UNIT
        units_a_request = math.floor(omega * a_request / unit)
        program.model.minimize(units_a_request * program.spread + units_a_part * program.peak)
        _, bound = self._run(program.model, 1.0, program, unit)
        if accepts_most:
            self._bound = max(self._bound, bound)

    def _fewest_hops(self) -> None:
        if self._left_s() > 0:
            program = self._as_good(0)
            total = self._metrics.accepted_requests
            program.model.add(
                program.spread <= round(self._metrics.eta1 * total / len(self._network.requests))
                if self._omega
                else True
            )
            program.model.minimize(program.hops)
            self._run(program.model, 0.1, program)

    def _spare_and_shorten(self) -> None:
        """At the lowest peak, the least on the fullest controller, then the least delay or hops."""
        if self._left_s() > 0:
            program = self._as_good(0)
            model, fullest = program.model, program.fullest_controller(self._network.requests)
            model.minimize(fullest)
            finished, least = self._run(model, 0.1, program)
            if finished:
                model.add(fullest <= round(least))
                model.minimize(program.microseconds + program.hops)
                self._run(model, 0.1, program)

    def _as_good(self, least_spread: int) -> IntegerProgram:
        """The program of the plans that accept as much and are no worse."""
        omega, metrics = self._omega, self._metrics
        a_request = len(self._network.requests) / metrics.accepted_requests
        eta1 = metrics.eta1 if self._meets_bound() else a_request * least_spread
        eta2 = (
            min(1.0, (metrics.objective - omega * eta1) / (1 - omega) + 1e-9) if omega < 1 else 1.0
        )
        program = self._program(eta2)
        model = program.model
        model.add(program.accepted == metrics.accepted)
        model.add(program.requests == metrics.accepted_requests)
        model.add(program.spread >= least_spread)
        rounding = 0 if program.is_exact else 2 * len(self._servable)
        model.add(program.peak <= math.floor(eta2 * program.parts + 1e-6) + rounding)
        return program

    def _least_spread(self) -> int:
        """Of any assignment of flows to controllers, whatever the routes."""
        model, flows = cp_model.CpModel(), self._servable
        allowed = np.isfinite(bounds.report_detours(self._network, flows, self._options))
        choices = [{int(c): model.new_bool_var("") for c in np.flatnonzero(row)} for row in allowed]
        at_home = []
        for flow, choice in zip(flows, choices, strict=True):
            model.add_exactly_one(choice.values())
            at_home.append(choice[self._network.master[self._network.number[flow.source]]])
        model.add(sum(at_home) >= len(flows) - self._options.most_redirected(len(self._flows)))
        reports = [(flow.requests, choice) for flow, choice in zip(flows, choices, strict=True)]
        model.minimize(add_spread(model, self._network, reports))
        return max(0, math.ceil(self._run(model, 0.25)[1] - 1e-6))

    def _least_eta2(self) -> float:
        if self._metrics.accepted < len(self._servable):
            return 0.0
        return max(eta2_bounds(self._network, self._servable, self._options.split_chains))

    def _program(self, eta2: float = 1.0) -> IntegerProgram:
        program = IntegerProgram(
            self._network, self._servable, self._options, len(self._flows), eta2
        )
        decision_of = {decision.id: decision for decision in self._best}
        for each in program.flows:
            each.hint(program.model, decision_of[each.flow.id])
        return program

    def _run(
        self,
        model: cp_model.CpModel,
        share: float,
        program: IntegerProgram | None = None,
        unit: float = 1.0,
    ) -> tuple[bool, float]:
        """Solve for a share of the time limit. Gives whether that finished, and the bound.

        The model's objective counts in this `unit`, and the bound does not.
        """
        solver = cp_model.CpSolver()
        solver.parameters.max_time_in_seconds = max(0.0, min(self._left_s(), share * self._limit_s))
        solver.parameters.num_workers = _WORKERS
        solver.parameters.random_seed = self._options.seed % (1 << 31)
        solver.parameters.absolute_gap_limit = PROOF_TOLERANCE / 10 / unit
        solver.parameters.catch_sigint_signal = False
        status = _solve_interruptibly(solver, model)
        if status not in (cp_model.OPTIMAL, cp_model.FEASIBLE):
            return False, 0.0
        if program and program.forbid_overloads(solver):
            return self._run(model, share, program, unit)
        if program:
            placed = [
                each.decision(solver) for each in program.flows if solver.value(each.accepted)
            ]
            decisions = explained(self._topology, self._flows, placed, self._options)
            metrics, rank = self._measure(decisions)
            if rank < self._rank:
                self._best, self._metrics, self._rank = decisions, metrics, rank
        return status == cp_model.OPTIMAL, unit * solver.best_objective_bound

    def _measure(self, decisions: Sequence[Decision]) -> tuple[Metrics, tuple[float, ...]]:
        """The plan's metrics, and its rank under the objective."""
        loads = validate(self._topology, self._flows, decisions, self._options)
        topology = self._topology
        metrics = metrics_of(topology, decisions, loads, self._options)
        if not self._options.lowers_peak:
            return metrics, metrics.rank
        fullest = max(loads.requests.get(c.id, 0) / (c.capacity or 1) for c in topology.controllers)
        delay_ms = math.fsum(
            topology.delay_ms[e] for each in decisions for e in pairwise(each.route)
        )
        return metrics, (*metrics.rank[:3], fullest, delay_ms, metrics.rank[3])

    def _meets_bound(self) -> bool:
        return self._metrics.objective <= self._bound + PROOF_TOLERANCE

    def _left_s(self) -> float:
        return self._deadline - time.perf_counter()


def eta2_bounds(
    network: IndexedTopology, flows: Sequence[Macroflow], split_chains: bool = False
) -> tuple[float, float, float]:
    """The least η2 with all the flows: for the hardest alone, for one switch's links, and by price.

    The prices are the paper's LP's, which are the best but take long on a large problem.
    """
    search = Search(network, flows, Options(split_chains=split_chains), len(flows))
    ledger = Ledger(network, split_chains=split_chains)
    found = relax(ledger, [Router(ledger, at_source(network, flow)) for flow in flows]).prices
    prices = [found.get(("link", arc), 0.0) for each in network.leaving for _, arc in each]
    prices += [found.get(("middlebox", switch), 0.0) for switch in range(len(network.names))]
    by_price = bound_at(search, np.array(prices), len(flows)).bound
    return float(search.needs_alone().max()), bound_by_switch(search, search.everyone), by_price


def _solve_interruptibly(solver: cp_model.CpSolver, model: cp_model.CpModel) -> object:
    """In a thread, because Python takes a Ctrl-C only while its main thread is out of CP-SAT."""
    with ThreadPoolExecutor(1) as pool:
        solving = pool.submit(solver.solve, model)
        try:
            while not wait([solving], _POLL_S).done:
                check_cancelled()
            return solving.result()
        finally:
            while not solving.done():  # A solver that has not begun yet misses the first call.
                solver.stop_search()
                wait([solving], _POLL_S)
