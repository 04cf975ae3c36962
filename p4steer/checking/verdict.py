"""Comparing what a slot's packets did with what its plan said."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

from control_plane.planning.planner import SlotPlan
from control_plane.rules.labelling import LabelledFlow
from control_plane.rules.rulebook import Rulebook
from p4steer.checking.capacities import exceeded_budgets, overloaded_middleboxes
from p4steer.checking.evidence import Evidence, FlowResult
from p4steer.checking.loads import (
    ControllerLoad,
    LinkLoad,
    link_mbps_due,
    load_problems,
    requests_due,
)
from p4steer.checking.notes import left_out, offers_off_their_rate, surprises
from p4steer.checking.rules import differences
from p4steer.experiment.handover import Handover
from p4steer.experiment.measurement import Measurement
from p4steer.experiment.recovery import Disruption
from topologies.outage import Outage, degraded

_SLOW = 1.5


@dataclass(frozen=True)
class Packets:
    """Of accepted flows. `delivered` reached the right host intact, whichever way they came.

    Programs `filtered` some on purpose. `unmatched` are a capture's packets that belong to no flow.
    """

    sent: int
    delivered: int
    corrupted: int
    misrouted: int
    filtered: int = 0
    unmatched: int = 0


@dataclass(frozen=True)
class MiddleboxLoad:
    """What entered it and was served."""

    switch: str
    planned_mbps: float
    measured_mbps: float


@dataclass(frozen=True)
class Verdict:
    """`notes` are what a reader should know, but that contradicts no plan."""

    seen: Measurement
    packets: Packets
    links: tuple[LinkLoad, ...]
    controllers: tuple[ControllerLoad, ...]
    flows: tuple[FlowResult, ...]
    mismatches: tuple[str, ...]
    notes: tuple[str, ...]
    handover: Handover | None = None
    middleboxes: tuple[MiddleboxLoad, ...] = ()

    @property
    def passed(self) -> bool:
        return not self.mismatches

    @property
    def dropped(self) -> int:
        """The packets that the simulator's full queues dropped."""
        return sum(tally.dropped for tally in self.seen.tallies.values())


def judge(
    rulebook: Rulebook,
    plan: SlotPlan,
    flows: Sequence[LabelledFlow],
    seen: Measurement,
    *,
    handover: Handover | None = None,
    learning: bool = False,
    dead_switches: Collection[str] = (),
    outage: Outage = frozenset(),
    servable: int = 0,
) -> Verdict:
    """The mismatches come causes first: rules, then flows, then controllers and links.

    A slot with a failure is held only to what must survive one: no packet arrives damaged, twice,
    or by a way that no plan of the slot gave it, and at least `servable` flows are delivered again.
    While `learning`, a flow that is not as predicted is a note, and links are held to its measured
    rates. `outage` is what had failed when the slot was planned.
    """
    topology = degraded(rulebook.wiring.topology, outage)
    evidence = Evidence(rulebook, seen, dead_switches)
    results = tuple(evidence.result(each) for each in flows)
    served = [r for r, each in zip(results, flows, strict=True) if each.decision.accepted]
    links = tuple(
        LinkLoad(ends, plan.loads.link_mbps.get(ends, 0.0), count / seen.bytes_per_mbps, count)
        for ends, count in seen.link_bytes.items()
        if count or ends in plan.loads.link_mbps
    )
    requests, excused = requests_due(topology.switch, flows, seen, evidence)
    controllers = tuple(
        ControllerLoad(name, requests.get(name, 0), *vars(count).values())
        for name, count in seen.requests.items()
    )
    middleboxes = tuple(
        MiddleboxLoad(
            switch, plan.loads.middlebox_mbps.get(switch, 0.0), count / seen.bytes_per_mbps
        )
        for switch, count in evidence.middlebox_bytes(plan.loads.middlebox_mbps).items()
    )
    mismatches = [
        f"flow {each.flow.id}: {cause}" for each in flows for cause in evidence.problems(each)
    ]
    mismatches[:0] = (
        f"function {name} at {switch} failed: {cause}"
        for (switch, name), cause in seen.failed_middleboxes.items()
    )
    guessed = {each.flow.id for each in flows if learning or evidence.has_real_sizes(each)}
    notes = [*left_out(seen), *surprises(plan, seen, guessed)]
    if seen.disruption:
        tallies = (seen.tallies[each.id] for each in served)
        lost = sum(each.lost - each.dropped for each in tallies)
        mismatches += _recovery_problems(seen.disruption, servable, lost)
    else:
        expected = link_mbps_due(topology, plan, flows, seen, evidence, learning)
        living = dict.fromkeys(name for name in topology.switch if name not in dead_switches)
        mismatches = [
            *map(str, differences(rulebook, flows, seen.rules, living, outage)),
            *exceeded_budgets(topology, flows, seen),
            *mismatches,
            *load_problems(controllers, excused, links, expected),
        ]
        served_mbps = {each.switch: each.measured_mbps for each in middleboxes}
        (notes if learning or seen.capture else mismatches).extend(
            overloaded_middleboxes(topology, served_mbps, seen)
        )
    if handover and (handover.lost != handover.dropped or handover.astray):
        mismatches.append(
            f"of {handover.sent} packets sent during the change of plan, "
            f"{handover.lost - handover.dropped} were lost "
            f"and {handover.astray} followed neither plan"
        )
    if seen.unrecognised:
        mismatches.append(f"hosts got {seen.unrecognised} packets that belong to no flow")
    if seen.seconds > _SLOW * seen.paced_seconds + 1 and all(r.delivered == r.sent for r in served):
        notes.append(
            f"this machine could not keep up with the offered packets, so the slot took "
            f"{seen.seconds:.1f} s in place of {seen.paced_seconds:.1f} s; that changes no load"
        )
    notes += offers_off_their_rate(flows, seen)
    packets = Packets(
        sent=sum(result.sent for result in served),
        delivered=sum(result.delivered for result in served),
        corrupted=sum(seen.tallies[result.id].corrupted for result in served),
        misrouted=sum(result.misrouted for result in served),
        filtered=sum(seen.tallies[result.id].filtered for result in served),
        unmatched=seen.capture.unmatched if seen.capture else 0,
    )
    return Verdict(
        seen,
        packets,
        links,
        controllers,
        results,
        tuple(mismatches),
        tuple(notes),
        handover,
        middleboxes,
    )


def _recovery_problems(disruption: Disruption, servable: int, lost: int) -> Iterator[str]:
    if disruption.problem:
        yield disruption.problem
    if lost and disruption.is_harmless:
        yield f"{lost} packets were lost, although nothing failed and parts were only repaired"
    for each in disruption.recoveries:
        if each.recovery_seconds is None:
            verb = "take back" if each.is_repair else "recover from"
            yield f"the control plane did not {verb} {each.what}"
    for name in disruption.undelivered:
        yield f"flow {name}: is planned again after the failure, but its packets do not arrive"
    if (served := sum(each.accepted for each in disruption.decisions)) < servable:
        yield f"{served} flows are served after the failure, and {servable} could be"
