"""The search's phases in their order, and what its result proves."""

import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from control_plane.planning.joint.accepting import accept_more, first_state, priced_states
from control_plane.planning.joint.arrays import Floats, State, empty_state, problem_of
from control_plane.planning.joint.bottlenecks import acceptance_proof, find_bottlenecks
from control_plane.planning.joint.certificates import bound_by_switch
from control_plane.planning.joint.decisions import Decider
from control_plane.planning.joint.improving import Improver
from control_plane.planning.joint.search import Search
from control_plane.planning.joint.shortening import shorten_routes
from control_plane.planning.joint.surveying import alone
from control_plane.planning.model import bounds
from control_plane.planning.model.network import IndexedTopology, network_of
from control_plane.planning.model.plan import PROOF_TOLERANCE, Bottlenecks, Options, Solution
from control_plane.planning.model.rejection import explained, unreachable
from topologies.model import Topology
from traffic.flows.macroflow import Macroflow

# Up to this many flows × arcs there is time to solve the LP, whose exact prices can prove a plan.
_MOST_FOR_THE_LP = 6_000


@contextmanager
def _interruptible() -> Iterator[None]:
    """Numba turns a Ctrl-C into a SystemError if it comes while a function returns arrays."""
    try:
        yield
    except SystemError as error:
        cause: BaseException = error
        while cause.__cause__:
            cause = cause.__cause__
        if isinstance(cause, Exception):
            raise
        raise cause from None


@_interruptible()
def joint(topology: Topology, flows: Sequence[Macroflow], options: Options) -> Solution:
    """Accept the most flows, then lower the objective (13), then shorten the routes.

    Without a time limit it does a fixed amount of work, so a seed gives the same plan anywhere.
    With split chains it also makes the plan that it would without them, and keeps the better.
    """
    started, network = time.perf_counter(), network_of(topology)
    if not (servable := _servable(network, flows, options)):
        decisions = explained(topology, flows, [], options)
        return Solution(decisions, 0.0, proven=True, bottlenecks=Bottlenecks(most_accepted=0))
    attempts = [_Attempt(network, servable, options, len(flows), started)]
    if options.split_chains and any(len(flow.chain) > 1 for flow in servable):
        whole = replace(options, split_chains=False)
        if unsplit := _servable(network, flows, whole):
            attempts.append(_Attempt(network, unsplit, whole, len(flows), started))
    results = _side_by_side(attempts)
    best = min(results, key=lambda result: result.rank)
    decider = Decider(network, best.attempt.flows, options, best.attempt.search, best.state)
    # Only the first attempt's bounds hold for split chains. They hold for plans that accept more.
    bound, bottlenecks = results[0].bound, results[0].bottlenecks
    proven = best.rank.rejected == len(flows) - len(servable)
    proven &= best.rank.objective <= bound + PROOF_TOLERANCE
    return Solution(decider.decisions(flows), bound, proven, bottlenecks=bottlenecks)


class _Rank(NamedTuple):
    """Less is better. Unlike a Score, it compares attempts that were given different flows."""

    rejected: int
    minus_requests: float
    objective: float
    hops: int


class _Result(NamedTuple):
    attempt: "_Attempt"
    state: State
    rank: _Rank
    bound: float
    bottlenecks: Bottlenecks


class _Attempt:
    """One search, for the `flows` that could be served out of a slot of `slot_flows`."""

    def __init__(
        self,
        network: IndexedTopology,
        flows: Sequence[Macroflow],
        options: Options,
        slot_flows: int,
        started: float,
    ) -> None:
        self._network, self.flows, self._options = network, flows, options
        self._slot_flows = slot_flows
        self.search = Search(problem_of(network, flows, options, slot_flows), options, started)

    def run(self) -> _Result:
        search, network, flows, options = self.search, self._network, self.flows, self._options
        detours, needs = self._survey()
        state, acceptance = first_state(search), None
        if search.is_timed:
            search.reserve(Decider(network, flows, options, search, state).seconds_needed())
        search.placing = search.spent
        if len(search.waiting(state)) and not search.is_small:
            acceptance = acceptance_proof(search, network, flows, options)
            state = min([state, *priced_states(search, acceptance)], key=search.score)
        state = accept_more(search, state, np.where(np.isfinite(detours), 0.0, np.inf))
        numbers = search.placed(state)
        placed = [flows[flow] for flow in numbers.tolist()]
        omega, all_fit = options.omega, len(placed) == len(flows)
        least_alone = search.routes.needs_alone(network.widths)
        # These two hold for the flows that were placed. Another plan might reject other flows.
        own_eta1 = bounds.least_eta1(network, placed, options, self._slot_flows)
        own_eta2 = max(
            float(least_alone[numbers].max(initial=0.0)), bound_by_switch(search, numbers)
        )
        bottlenecks, fractional = find_bottlenecks(
            search, network, flows, options, len(placed), acceptance
        )
        least_eta1 = own_eta1 if all_fit else 0.0
        least_eta2 = max(own_eta2 if all_fit else 0.0, bottlenecks.least_eta2)
        # The LP comes last, when it may not be needed, unless it would then overrun a time limit.
        has_lp = all_fit and search.flows * search.arcs <= _MOST_FOR_THE_LP
        if has_lp and search.is_timed and search.spent < 1:
            least_eta2 = max(least_eta2, bounds.by_duality(network, placed, options.split_chains))
        # A small problem is searched well enough from its first routes, which are shorter.
        start = None if search.is_small else fractional
        improver = Improver(search, state, detours, needs)
        improver.run(own_eta1, max(own_eta2, least_eta2), start)
        state = shorten_routes(search, improver.best, detours)
        score = search.score(state)
        is_open = omega * least_eta1 + (1 - omega) * least_eta2 < score.objective - 1e-9
        if has_lp and is_open and not search.is_timed:
            least_eta2 = max(least_eta2, bounds.by_duality(network, placed, options.split_chains))
        requests = float(search.problem.requests[numbers].sum())
        return _Result(
            self,
            state,
            _Rank(self._slot_flows - len(placed), -requests, round(score.objective, 9), score.hops),
            omega * least_eta1 + (1 - omega) * least_eta2,
            replace(bottlenecks, least_eta2=least_eta2),
        )

    def _survey(self) -> tuple[Floats, Floats]:
        """For each flow and controller, the least extra hops and link utilisation that it takes.

        Both are estimates, and are infinite where the flow cannot report.
        """
        search, problem = self.search, self.search.problem
        detours = bounds.report_detours(self._network, self.flows, self._options)
        needs = np.where(np.isfinite(detours), 0.0, np.inf)
        if search.is_small:
            hops = np.full(detours.shape, np.inf)
            alone(problem, empty_state(problem), search.space, needs, hops)
            found = np.isfinite(hops)
            fewest = np.where(found.any(axis=1), hops.min(axis=1), 0.0)
            detours = np.where(found, hops - fewest[:, None], np.inf)
        detours[np.arange(search.flows), problem.master[problem.source]] = 0.0
        return detours, needs


def _servable(
    network: IndexedTopology, flows: Sequence[Macroflow], options: Options
) -> list[Macroflow]:
    """Asks once for each chain between two connected parts of the network."""
    part = dict(
        zip(network.names, np.isfinite(network.all_hops).argmax(axis=1).tolist(), strict=True)
    )
    known: dict[object, bool] = {}

    def is_servable(flow: Macroflow) -> bool:
        if (kind := (part[flow.source], part[flow.destination], flow.chain)) not in known:
            known[kind] = not unreachable(network, flow, options.split_chains)
        return known[kind]

    return list(filter(is_servable, flows))


def _side_by_side(attempts: Sequence[_Attempt]) -> list[_Result]:
    """At once, so that each has the whole of a time limit. Small ones gain nothing else by that."""
    first, *others = attempts
    if first.search.is_small and not first.search.is_timed:
        return [attempt.run() for attempt in attempts]
    with ThreadPoolExecutor() as pool:
        try:
            running = [pool.submit(attempt.run) for attempt in others]
            return [first.run(), *(each.result() for each in running)]
        finally:  # Or Ctrl-C would wait for them.
            for attempt in others:
                attempt.search.abandoned.set()
