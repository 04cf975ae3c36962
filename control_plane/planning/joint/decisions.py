"""From a state of the search to a decision for every flow."""

import time
from collections.abc import Callable, Sequence
from statistics import median

import numpy as np

from control_plane.planning.joint.arrays import NONE, Ints, Problem, State
from control_plane.planning.joint.primitives import charge_all
from control_plane.planning.joint.surveying import report_hops
from control_plane.planning.model.ledger import Ledger, Loads, at_source
from control_plane.planning.model.network import IndexedTopology
from control_plane.planning.model.plan import Decision, Options
from control_plane.planning.model.rejection import why_rejected
from traffic.flows.macroflow import Macroflow

_REHEARSALS, _REHEARSED_SHARE = 5, 0.004


class Decider:
    """`flows` are those of `problem`."""

    def __init__(
        self,
        network: IndexedTopology,
        flows: Sequence[Macroflow],
        options: Options,
        problem: Problem,
        state: State,
    ) -> None:
        self._flows, self._problem = flows, problem
        self._state = state = state._replace(
            load=state.load.copy(), theta=state.theta.copy(), redirected=state.redirected.copy()
        )
        charge_all(problem, state)
        self._ledger = Ledger(
            network, _loads(network, state), options.simple_paths, options.split_chains
        )
        self._heads = np.array(network.names, object)[problem.head]
        self._report_hops = np.zeros(len(flows), np.int32)
        report_hops(problem, state, self._report_hops)
        self._placed, self._rejected = (
            np.flatnonzero((state.length != NONE) == is_placed) for is_placed in (True, False)
        )

    def decisions(self, slot_flows: Sequence[Macroflow]) -> tuple[Decision, ...]:
        """For a whole slot, with the flows that the search was never given."""
        placed = {decision.id: decision for decision in self._accept(self._placed)}
        return tuple(placed.get(flow.id) or self._reject(flow) for flow in slot_flows)

    def seconds_needed(self) -> float:
        """About how long `decisions` takes, from rehearsing it on a few flows."""
        return _seconds_for(self._accept, self._placed) + _seconds_for(
            lambda numbers: [self._reject(self._flows[each]) for each in numbers], self._rejected
        )

    def _accept(self, numbers: Ints) -> list[Decision]:
        state, lengths = self._state, self._state.length[numbers]
        arcs = state.arcs[numbers, : lengths.max(initial=0)]
        heads = self._heads[arcs[np.arange(arcs.shape[1]) < lengths[:, None]]].tolist()
        width = state.stage_hops.shape[1]
        stage_hops = state.stage_hops[numbers].ravel().tolist()
        columns = (numbers, lengths, self._problem.stages[numbers], self._report_hops[numbers])
        decisions, end = [], 0
        for row, (number, length, stages, report_hop) in enumerate(
            zip(*(column.tolist() for column in columns), strict=True)
        ):
            flow, hops = self._flows[number], stage_hops[row * width : row * width + stages]
            route, end = (flow.source, *heads[end : end + length]), end + length
            first = hops[0] if hops else None
            apart = tuple(hops) if hops and hops[-1] != first else ()
            decisions.append(Decision(flow.id, route, first, report_hop, function_hops=apart))
        return decisions

    def _reject(self, flow: Macroflow) -> Decision:
        request = at_source(self._ledger.network, flow)
        return Decision(flow.id, reason=why_rejected(self._ledger, request))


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
    return median(estimates or [0.0])
