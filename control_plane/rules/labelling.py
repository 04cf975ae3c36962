"""Giving each flow its label and address, so that two plans can be in the switches at once."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

from control_plane.planning.model.plan import Decision
from topologies.errors import InputError
from traffic.flows.addressing import last_bytes
from traffic.flows.macroflow import Macroflow

MAX_FLOWS_A_SLOT = 16384


@dataclass(frozen=True)
class LabelledFlow:
    """A flow with its decision, its label inside the network, and its last address byte.

    `generation` is the priority of its classifying rule, so a newer plan's rule hides an older's.
    """

    flow: Macroflow
    decision: Decision
    label: int
    last_byte: int
    generation: int = 1

    @property
    def report_switch(self) -> str:
        return self.decision.route[self.decision.report_hop]

    def has_rules_for(self, flow: Macroflow, decision: Decision) -> bool:
        """Whether its rules would be the same. A rate, or the reason of a rejection, is in none."""
        ours, theirs = (
            (f.chain, f.ratio, f.frame_bytes, replace(d, reason=""))
            for f, d in ((self.flow, self.decision), (flow, decision))
        )
        return ours == theirs


def label_flows(
    flows: Sequence[Macroflow],
    decisions: Sequence[Decision],
    current: Sequence[LabelledFlow] = (),
    installed: Sequence[LabelledFlow] = (),
) -> list[LabelledFlow]:
    """A flow of `current` keeps its address, and if its rules are the same, its label too.

    Any other gets the lowest label that nothing `installed` has.
    """
    if len(flows) > MAX_FLOWS_A_SLOT:
        raise InputError(
            f"{flows[MAX_FLOWS_A_SLOT].place}: a run can have {MAX_FLOWS_A_SLOT} flows in a slot"
        )
    before = {each.flow.identity: each for each in current}
    last_byte = last_bytes(flows, {identity: each.last_byte for identity, each in before.items()})
    taken = {each.label for each in installed}
    free = (label for label in itertools.count(1) if label not in taken)
    generation = 1 + max((each.generation for each in installed), default=0)
    return [
        replace(old, flow=flow, decision=decision)
        if (old := before.get(flow.identity)) and old.has_rules_for(flow, decision)
        else LabelledFlow(flow, decision, next(free), last_byte[flow.id], generation)
        for flow, decision in zip(flows, decisions, strict=True)
    ]


def tombstones(old: Sequence[LabelledFlow], new: Sequence[LabelledFlow]) -> list[LabelledFlow]:
    """Drop rules that close the flows which end, and leave their own rules to count them out."""
    staying = {each.flow.identity for each in new}
    return [
        replace(
            each, decision=Decision(each.flow.id, reason="ended"), generation=each.generation + 1
        )
        for each in old
        if each.flow.identity not in staying
    ]
