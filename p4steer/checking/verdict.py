"""Comparing what a slot's packets did with what its plan said."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

from control_plane.planning.planner import SlotPlan
from control_plane.rules.labelling import LabelledFlow
from control_plane.rules.rulebook import Rulebook
from p4steer.checking.capacities import exceeded_budgets, overloaded_middleboxes
from p4steer.checking.evidence import Evidence, FlowResult, RouteResult
from p4steer.checking.loads import (
    ControllerLoad,
    LinkLoad,
    link_mbps_due,
    load_problems,
    missed_shares,
    requests_due,
    surprises,
)
from p4steer.checking.rules import differences
from p4steer.checking.settling import unsettled
from p4steer.checking.transfers import reply_mbps_due, reply_problems
from p4steer.experiment.handover import Handover
from p4steer.experiment.measurement import Measurement
from p4steer.experiment.recovery import Disruption
from p4steer_base.phrases import counted
from topologies.model import Topology
from topologies.outage import Outage, degraded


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
    routes: tuple[RouteResult, ...] = ()

    @property
    def passed(self) -> bool:
        return not self.mismatches

    @property
    def dropped(self) -> int:
        """The packets that the simulator's full queues dropped."""
        return sum(each.dropped - each.randomly_lost for each in self.seen.tallies.values())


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
    evidence = Evidence(rulebook, flows, seen, dead_switches, learning)
    whole = _figures(topology, plan, flows, replace(seen, requests=seen.all_requests), evidence)
    verdict = whole
    if seen.slot_alone:
        part = seen.of_slot(seen.slot_alone)
        verdict = _figures(
            topology, plan, flows, part, Evidence(rulebook, flows, part, dead_switches, learning)
        )
    mismatches = [
        f"flow {each.flow.id}: {cause}" for each in flows for cause in evidence.problems(each)
    ]
    mismatches[:0] = (
        f"function {name} at {switch} failed: {cause}"
        for (switch, name), cause in seen.failed_middleboxes.items()
    )
    mismatches += reply_problems(rulebook, flows, seen, outage)
    guessed = {each.flow.id for each in flows if learning or evidence.has_real_sizes(each)}
    notes = [*seen.notes, *surprises(plan, seen, guessed)]
    if seen.disruption:
        tallies = (seen.tallies[each.flow.id] for each in flows if each.decision.accepted)
        lost = sum(each.lost - each.dropped for each in tallies)
        mismatches += _recovery_problems(seen.disruption, servable, lost)
        if not seen.simulated:
            notes.append("middleboxes' loads count only the rules that were left at the slot's end")
    else:
        expected = link_mbps_due(topology, plan, flows, seen, evidence, learning)
        for ends, least, most in reply_mbps_due(rulebook, flows, seen, outage):
            expected[ends] = expected[ends][0] + least, expected[ends][1] + most
        _, excused = requests_due(topology.switch, flows, seen, evidence)
        # A transfer's entry may expire during a timeout, and a request may straddle the warm-up.
        repeated = sum(each.timeouts for each in seen.transfers.values())
        repeated += seen.slot_alone.repeated if seen.slot_alone else 0
        living = dict.fromkeys(name for name in topology.switch if name not in dead_switches)
        mismatches = [
            *map(str, differences(rulebook, flows, seen.rules, living, outage)),
            *exceeded_budgets(topology, flows, seen),
            *mismatches,
            *load_problems(whole.controllers, excused, whole.links, expected, repeated),
        ]
        served_mbps = {each.switch: each.measured_mbps for each in whole.middleboxes}
        for text, is_mismatch in overloaded_middleboxes(topology, plan, flows, served_mbps, seen):
            (mismatches if is_mismatch and not (learning or seen.capture) else notes).append(text)
        notes += missed_shares(verdict.routes)
    if handover and (handover.lost != handover.dropped or handover.astray):
        mismatches.append(
            f"of {handover.sent} packets sent during the change of plan, "
            f"{handover.lost - handover.dropped} were lost "
            f"and {handover.astray} followed neither plan"
        )
    if seen.unrecognised:
        mismatches.append(f"hosts got {counted(seen.unrecognised, 'packet')} of no flow")
    notes += unsettled(rulebook.wiring.topology, verdict.seen)
    return replace(verdict, mismatches=tuple(mismatches), notes=tuple(notes), handover=handover)


def _figures(
    topology: Topology,
    plan: SlotPlan,
    flows: Sequence[LabelledFlow],
    seen: Measurement,
    evidence: Evidence,
) -> Verdict:
    """A verdict that has yet to find anything wrong."""
    routes = tuple(route for each in flows for route in evidence.route_results(each))
    results = tuple(evidence.result(each) for each in flows)
    served = [r for r, each in zip(results, flows, strict=True) if each.decision.accepted]
    links = tuple(
        LinkLoad(ends, plan.loads.link_mbps.get(ends, 0.0), count / seen.bytes_per_mbps, count)
        for ends, count in seen.link_bytes.items()
        if count or ends in plan.loads.link_mbps
    )
    requests, _ = requests_due(topology.switch, flows, seen, evidence)
    controllers = tuple(
        ControllerLoad(name, requests.get(name, 0), *vars(count).values())
        for name, count in seen.requests.items()
    )
    box_bytes: dict[str, int] = evidence.middlebox_bytes(plan.loads.middlebox_mbps)
    # Rules' counters also count a warm-up, and a new plan takes them away. A queue's does neither.
    is_alone = seen.slot_alone and seen.simulated is seen.slot_alone.simulated
    if seen.simulated and (is_alone or seen.disruption):
        carried = {name: each.carried_bytes for name, each in seen.simulated.middleboxes.items()}
        box_bytes = {name: count for name, count in carried.items() if count or name in box_bytes}
    middleboxes = tuple(
        MiddleboxLoad(
            switch, plan.loads.middlebox_mbps.get(switch, 0.0), count / seen.bytes_per_mbps
        )
        for switch, count in box_bytes.items()
    )
    packets = Packets(
        sent=sum(result.sent for result in served),
        delivered=sum(result.delivered for result in served),
        corrupted=sum(seen.tallies[result.id].corrupted for result in served),
        misrouted=sum(result.misrouted for result in served),
        filtered=sum(seen.tallies[result.id].filtered for result in served),
        unmatched=seen.capture.unmatched if seen.capture else 0,
    )
    return Verdict(seen, packets, links, controllers, results, (), (), None, middleboxes, routes)


def _recovery_problems(disruption: Disruption, servable: int, lost: int) -> Iterator[str]:
    if disruption.problem:
        yield disruption.problem
    if lost and disruption.is_harmless:
        yield f"{counted(lost, 'packet')} went missing, although parts were only repaired"
    for each in disruption.recoveries:
        if each.recovery_seconds is None and not each.is_undone:
            verb = "take back" if each.is_repair else "recover from"
            yield f"the control plane did not {verb} {each.what}"
    for name in disruption.undelivered:
        yield f"flow {name}: is planned again after the failure, but its packets do not arrive"
    if (served := sum(each.accepted for each in disruption.decisions)) < servable:
        possible = counted(servable, "possible flow")
        yield f"after the failure, the plan serves {served:,} of {possible}"
