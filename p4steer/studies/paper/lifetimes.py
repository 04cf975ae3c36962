"""Other readings of how long a flow holds its resources, than for exactly one slot."""

import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

from control_plane.planning.model.ledger import Ledger
from control_plane.planning.model.metrics import metrics_of
from control_plane.planning.model.network import network_of
from control_plane.planning.model.plan import Decision, Options
from control_plane.planning.model.validator import validate
from control_plane.planning.paper.baselines import mat
from control_plane.planning.paper.rl_rfrd import rl_rfrd
from control_plane.planning.planner import SlotPlan
from topologies.model import Topology
from traffic.flows.macroflow import Macroflow, Slot


@dataclass(frozen=True)
class SlotBySlot:
    """`rl_rfrd` for flows that last: `arriving` come in each slot, and get what the rest left.

    With a redirect ratio of 0 it is `rdmar`.
    """

    arriving: int

    def __call__(
        self, topology: Topology, flows: Sequence[Macroflow], options: Options
    ) -> list[Decision]:
        ledger, decisions = Ledger(network_of(topology)), list[Decision]()
        for first in range(0, len(flows), self.arriving):
            new = flows[first : first + self.arriving]
            planned = rl_rfrd(topology, new, options, held=ledger.loads).decisions
            ledger.with_plan(
                (f, each) for f, each in zip(new, planned, strict=True) if each.accepted
            )
            decisions += planned
        return decisions


@dataclass(frozen=True)
class ReleasingMat:
    """`mat`, where only the last `holding` accepted flows keep their resources."""

    holding: int

    def __call__(
        self, topology: Topology, flows: Sequence[Macroflow], options: Options
    ) -> list[Decision]:
        return mat(topology, flows, options, self.holding)

    def checked_plan(self, topology: Topology, slot: Slot, options: Options) -> SlotPlan:
        """The validator checks each set of flows that hold resources at one time.

        The metrics add up all accepted flows, so a utilisation can pass 1.
        """
        started = time.perf_counter()
        decisions = self(topology, slot.flows, options)
        seconds = time.perf_counter() - started
        accepted = [pair for pair in zip(slot.flows, decisions, strict=True) if pair[1].accepted]
        for first in range(len(accepted)):
            flows, together = zip(*accepted[first : first + self.holding + 1], strict=True)
            validate(topology, flows, together, options)
        loads = validate(_without_limits(topology), slot.flows, decisions, options)
        metrics = metrics_of(topology, decisions, loads, options)
        return SlotPlan(slot, tuple(decisions), loads, metrics, seconds)


def _without_limits(topology: Topology) -> Topology:
    most = sys.maxsize
    return replace(
        topology,
        controllers=tuple(replace(each, capacity=most) for each in topology.controllers),
        links=tuple(replace(each, capacity_mbps=most) for each in topology.links),
        switches=tuple(
            replace(
                s, rules=most, middlebox=s.middlebox and replace(s.middlebox, capacity_mbps=most)
            )
            for s in topology.switches
        ),
    )
