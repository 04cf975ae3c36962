"""From a state of the search to a decision for every flow."""

import gc
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from statistics import median

import numpy as np

from control_plane.planning.joint.core.arrays import NONE, Ints, State, empty_state, workspace_of
from control_plane.planning.joint.core.primitives import charge_all
from control_plane.planning.joint.core.tolls import route_each
from control_plane.planning.joint.local_search.survey import report_hops
from control_plane.planning.joint.parts import Plan
from control_plane.planning.joint.search import Search
from control_plane.planning.model.ledger import Kind, Ledger, Loads, at_source
from control_plane.planning.model.network import IndexedTopology, Walk
from control_plane.planning.model.plan import TOLERANCE, Decision, Options, Route
from control_plane.planning.model.rejection import unreachable, why_rejected
from traffic.flows.macroflow import Macroflow

_REHEARSALS, _REHEARSED_SHARE = 5, 0.004
_MARGIN = 1.5


class Decider:
    """The `options` are the slot's, which the reasons go by. The search may have had others."""

    def __init__(self, search: Search, plan: Plan, options: Options) -> None:
        self._search, self._flows, self._problem = search, search.macroflows, plan.problem
        network, problem = search.network, plan.problem
        self._state = state = plan.state.with_own_loads()
        charge_all(problem, state)
        self._ledger = Ledger(
            network, _loads(network, state), options.simple_paths, options.split_chains
        )
        self._heads = np.array(network.names, object)[problem.head]
        self._report_hops = np.zeros(len(problem.source), np.int32)
        report_hops(problem, state, self._report_hops)
        self._placed = np.flatnonzero(state.length != NONE)
        self._rejected = np.setdiff1d(search.everyone, problem.owner[self._placed])

    def decisions(self, slot_flows: Sequence[Macroflow]) -> tuple[Decision, ...]:
        """For a whole slot, with the flows that the search was never given."""
        with _no_garbage_collection():
            made = self._accept(self._placed) + self._reject(self._rejected)
            by_id = {decision.id: decision for decision in made}
            return tuple(by_id.get(flow.id) or self._rejection(flow) for flow in slot_flows)

    def seconds_needed(self) -> float:
        """About how long `decisions` takes, from rehearsing it on a few flows."""
        return _seconds_for(self._accept, self._placed) + _seconds_for(self._reject, self._rejected)

    def _accept(self, numbers: Ints) -> list[Decision]:
        state, lengths = self._state, self._state.length[numbers]
        arcs = state.arcs[numbers, : lengths.max(initial=0)]
        heads = self._heads[arcs[np.arange(arcs.shape[1]) < lengths[:, None]]].tolist()
        width = state.stage_hops.shape[1]
        stage_hops = state.stage_hops[numbers].ravel().tolist()
        problem, shared = self._problem, defaultdict[str, list[Route]](list)
        by_part = (problem.owner, problem.share, state.length, problem.stages, self._report_hops)
        decisions, end = [], 0
        for row, (number, share, length, stages, report_hop) in enumerate(
            zip(*(column[numbers].tolist() for column in by_part), strict=True)
        ):
            flow, hops = self._flows[number], stage_hops[row * width : row * width + stages]
            route, end = (flow.source, *heads[end : end + length]), end + length
            first, apart = _middlebox_hops(hops)
            if share == 1:
                decisions.append(Decision(flow.id, route, first, report_hop, function_hops=apart))
            else:
                shared[flow.id].append(Route(share, route, first, report_hop, apart))
        return decisions + [Decision.over(name, routes) for name, routes in shared.items()]

    def _reject(self, numbers: Ints) -> list[Decision]:
        """A large problem has no time for a Router, and looks for all the flows' routes at once."""
        if self._search.is_small or not len(numbers):
            return [self._rejection(self._flows[number]) for number in numbers]
        problem = self._search.problem.of_flows(numbers)
        arcs, switches = len(problem.head), len(problem.master)
        resources = {"link": slice(arcs), "rules": slice(arcs + switches, None)}

        @cache
        def routed(ignored: tuple[Kind, ...]) -> State:
            state = empty_state(problem)._replace(load=self._state.load)
            space = workspace_of(problem, 0)
            space.limit[:] *= 1 + TOLERANCE / 2
            for kind in ignored:
                space.limit[resources[kind]] = np.inf
            route_each(problem, state, space, np.arange(len(numbers), dtype=np.int32), NONE)
            return state

        def find(row: int, ignored: tuple[Kind, ...]) -> Walk | None:
            state = routed(ignored)
            if state.length[row] == NONE:
                return None
            heads = problem.head[state.arcs[row, : state.length[row]]].tolist()
            hops = state.stage_hops[row, : problem.stages[row]].tolist()
            return Walk((int(problem.source[row]), *heads), *_middlebox_hops(hops))

        return [
            self._rejection(self._flows[number], partial(find, row))
            for row, number in enumerate(numbers.tolist())
        ]

    def _rejection(
        self, flow: Macroflow, find: Callable[[tuple[Kind, ...]], Walk | None] | None = None
    ) -> Decision:
        request = at_source(self._ledger.network, flow)
        reason, ledger = why_rejected(self._ledger, request, find=find), self._ledger
        most_routes = self._search.most_routes
        if most_routes > 1 and not unreachable(ledger.network, flow, ledger.split_chains):
            reason += f"; the search could not fit it on up to {most_routes} routes either"
        return Decision(flow.id, reason=reason)


@contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """Looking for cycles among many new objects takes longer than making them."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _middlebox_hops(stage_hops: list[int]) -> tuple[int | None, tuple[int, ...]]:
    """A decision's `middlebox_hop`, and its `function_hops` if those differ."""
    if not stage_hops:
        return None, ()
    return stage_hops[0], () if stage_hops[0] == stage_hops[-1] else tuple(stage_hops)


def _loads(network: IndexedTopology, state: State) -> Loads:
    """The search numbers arcs by the switch that they leave, and a ledger as the topology does."""
    arcs, links = len(network.arcs), np.zeros(len(network.arcs))
    links[[arc for leaving in network.leaving for _, arc in leaving]] = state.load[:arcs]
    middleboxes, rules = np.split(state.load[arcs:], 2)
    return {
        "link": links.tolist(),
        "middlebox": middleboxes.tolist(),
        "rules": rules.tolist(),
        "controller": state.theta.tolist(),
    }


def _seconds_for(job: Callable[[Ints], object], numbers: Ints) -> float:
    """The median of a few samples, so that one pause of the process is not multiplied."""
    stride, estimates = round(1 / _REHEARSED_SHARE), []
    for first in range(min(_REHEARSALS, len(numbers))):
        sample, started = numbers[first::stride], time.perf_counter()
        job(sample)
        estimates.append((time.perf_counter() - started) * len(numbers) / len(sample))
    return _MARGIN * median(estimates or [0.0])
