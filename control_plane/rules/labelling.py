"""Giving each flow its label and address, so that two plans can be in the switches at once."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from control_plane.errors import ControlError
from control_plane.planning.model.plan import Decision
from topologies.errors import InputError
from traffic.flows.addressing import last_bytes
from traffic.flows.macroflow import Macroflow
from traffic.flows.match import parse_match

MAX_FLOWS_A_SLOT = 16384
_BUILT_IN_ADDRESSES = "src=10.0.0.0/8 dst=10.0.0.0/8"


@dataclass(frozen=True)
class LabelledFlow:
    """A flow with its decision, its label inside the network, and its last address byte.

    A newer `generation`'s classifying rule hides an older's. Among one's flows from a switch with
    matches, a higher `rank` hides a lower. `earlier` are the matches that hide part of its own.
    """

    flow: Macroflow
    decision: Decision
    label: int
    last_byte: int
    generation: int = 1
    rank: int = 0
    earlier: tuple[str, ...] = ()

    @property
    def report_switch(self) -> str:
        return self.decision.route[self.decision.report_hop]

    def has_rules_for(self, flow: Macroflow, decision: Decision) -> bool:
        """Whether its rules would be the same. A rate, or the reason of a rejection, is in none."""
        ours, theirs = (
            (
                f.chain,
                f.ratio,
                f.frame_bytes,
                f.match,
                f.replies,
                d.route,
                d.report_hop,
                d.hops_of_functions(len(f.chain)),
            )
            for f, d in ((self.flow, self.decision), (flow, decision))
        )
        return ours == theirs


def label_flows(
    flows: Sequence[Macroflow],
    decisions: Sequence[Decision],
    current: Sequence[LabelledFlow] = (),
    installed: Sequence[LabelledFlow] = (),
    last_label: int = 0,
) -> list[LabelledFlow]:
    """A flow of `current` keeps its address, and if its rules are the same, its label too.

    Any other gets the next label after `last_label` that nothing `installed` has. Labels go round
    in this way because a stray packet, or a switch that is out of reach, may still have an old one.
    Where a switch has matches, their order must hold, so its flows keep their labels only if all of
    them can.
    """
    if len(flows) > MAX_FLOWS_A_SLOT:
        raise InputError(
            f"{flows[MAX_FLOWS_A_SLOT].place}: a run can have {MAX_FLOWS_A_SLOT} flows in a slot"
        )
    before = {each.flow.identity: each for each in current}
    last_byte = last_bytes(flows, {identity: each.last_byte for identity, each in before.items()})
    taken = {each.label for each in installed}
    free = _free_labels(taken, last_label)
    generation = 1 + max((each.generation for each in installed), default=0)
    ranks, earlier = _ranks(flows), earlier_matches(flows)
    kept = {
        flow.id: old
        for flow, decision in zip(flows, decisions, strict=True)
        if (old := before.get(flow.identity))
        and old.has_rules_for(flow, decision)
        and old.rank == ranks[flow.id]
    }
    reordered = {flow.source for flow in flows if ranks[flow.id] and flow.id not in kept}
    return [
        replace(kept[flow.id], flow=flow, decision=decision)
        if flow.id in kept and flow.source not in reordered
        else LabelledFlow(
            flow,
            decision,
            next(free),
            last_byte[flow.id],
            generation,
            ranks[flow.id],
            earlier[flow.id],
        )
        for flow, decision in zip(flows, decisions, strict=True)
    ]


def _free_labels(taken: set[int], last: int) -> Iterator[int]:
    turn = itertools.chain(range(last + 1, 2 * MAX_FLOWS_A_SLOT), range(1, last + 1))
    yield from (label for label in turn if label not in taken)
    raise ControlError("the plans that are in the switches have used up all labels")


def earlier_matches(flows: Sequence[Macroflow]) -> dict[str, tuple[str, ...]]:
    """For each flow, the matches of earlier rows from its switch that may overlap its own."""
    so_far: dict[str, list[str]] = defaultdict(list)
    found = dict.fromkeys((flow.id for flow in flows), tuple[str, ...]())
    for flow in flows:
        own = parse_match(flow.match or _BUILT_IN_ADDRESSES)
        found[flow.id] = tuple(m for m in so_far[flow.source] if parse_match(m).may_overlap(own))
        so_far[flow.source] += [flow.match] if flow.match else []
    return found


def _ranks(flows: Sequence[Macroflow]) -> dict[str, int]:
    """From 1 for a switch's last row up. Addresses alone never overlap, and all have the rank 0."""
    ranked, later = {flow.source for flow in flows if flow.match}, Counter[str]()
    ranks = {}
    for flow in reversed(flows):
        later[flow.source] += flow.source in ranked
        ranks[flow.id] = later[flow.source]
    return ranks


def tombstones(old: Sequence[LabelledFlow], new: Sequence[LabelledFlow]) -> list[LabelledFlow]:
    """Drop rules that close the flows which end, and leave their own rules to count them out."""
    staying = {each.flow.identity for each in new}
    return [
        replace(
            each,
            flow=replace(each.flow, replies="shortest"),
            decision=Decision(each.flow.id, reason="ended"),
            generation=each.generation + 1,
            rank=0,
        )
        for each in old
        if each.flow.identity not in staying
    ]
