"""Comparing what a slot's packets did with what its plan said.

Where a slot's counters cannot be exact, each link must have counted the packets whose trail says
that they crossed it, and no more than can have. That upper limit is dropped if there are replies,
and under --continuous on the simulator. A new check needs a fault in tests/p4steer/test_verdict.py.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from control_plane.controllers.messages import Requests
from control_plane.planning.planner import SlotPlan
from control_plane.rules.labelling import LabelledFlow
from control_plane.rules.rulebook import Rulebook
from p4steer.checking.capacities import exceeded_budgets, overloaded_middleboxes
from p4steer.checking.connections import Breakage, breakages, needless
from p4steer.checking.evidence import Evidence, FlowResult
from p4steer.checking.loads import (
    ControllerLoad,
    LinkLoad,
    link_mbps_due,
    load_problems,
    missed_shares,
    requests_due,
    surprises,
    unconserved_links,
)
from p4steer.checking.route_results import RouteResult
from p4steer.checking.rules import differences
from p4steer.checking.settling import unsettled
from p4steer.checking.transfers import reply_mbps_due, reply_problems
from p4steer.experiment.handover import Handover
from p4steer.experiment.measurement import Measurement
from p4steer.experiment.recovery import Disruption
from p4steer_base.phrases import counted
from topologies.model import Topology
from topologies.outage import Outage, degraded, ids_of

LinkBytes = Mapping[tuple[str, str], int]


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
    """What it served within the slot."""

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
    broken: tuple[Breakage, ...] = ()

    @property
    def passed(self) -> bool:
        return not self.mismatches

    @property
    def dropped(self) -> int:
        """The packets that the simulator's full queues dropped."""
        return sum(each.counters.get("dropped", 0) for each in self.seen.tallies.values())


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
    too_lossy: Outage = frozenset(),
    servable: int = 0,
) -> Verdict:
    """The mismatches come causes first: rules, then flows, then controllers and links.

    Where a part failed or traffic never paused, the flows' own counters are not exact. Packets must
    still arrive intact, once, and by a way that one of their plans gave them, and the rules and the
    links' counts must agree with that. After a failure, at least `servable` flows are delivered.

    While `learning`, a flow that is not as predicted is a note, and links are held to its measured
    rates. `outage` is what had failed when the slot was planned, or was `too_lossy` to use.
    """
    topology = degraded(rulebook.wiring.topology, outage)
    evidence = own = Evidence(rulebook, flows, seen, seen.whole, dead_switches, learning)
    if seen.tallies is not seen.whole:
        own = Evidence(rulebook, flows, seen, seen.tallies, dead_switches, learning)
    verdict = _figures(topology, plan, flows, seen, own)
    guessed = {each.flow.id for each in flows if learning or evidence.has_real_sizes(each)}
    notes = [*seen.notices, *seen.notes, *surprises(plan, seen, guessed)]
    notes += (
        f"link {','.join(each.ids)} loses most of its frames, so the controllers took it for dead"
        for each in sorted(too_lossy)
    )
    broken = breakages(rulebook.wiring.topology, seen)
    mismatches = [
        *_rule_problems(rulebook, seen),
        *(
            f"function {name} at {switch} failed: {cause}"
            for (switch, name), cause in seen.failed_middleboxes.items()
        ),
        *needless(broken),
        *(f"flow {each.flow.id}: {cause}" for each in flows for cause in evidence.problems(each)),
        *reply_problems(rulebook, flows, seen, outage),
    ]
    if seen.is_exact:
        expected = link_mbps_due(topology, plan, flows, seen, evidence, learning)
        for ends, least, most in reply_mbps_due(rulebook, flows, seen, outage):
            expected[ends] = expected[ends][0] + least, expected[ends][1] + most
        due, excused = requests_due(topology.switch, flows, seen, evidence)
        scale, controllers = seen.whole_bytes_per_mbps, _controllers(seen.all_requests, due)
        links = _links(plan, seen.link_bytes, scale)
        mismatches += load_problems(controllers, excused, links, expected, _repeats(seen))
        served = evidence.middlebox_bytes(plan.loads.middlebox_mbps)
        served_mbps = {switch: count / scale for switch, count in served.items()}
        for text, is_mismatch in overloaded_middleboxes(topology, plan, flows, served_mbps, seen):
            (mismatches if is_mismatch and not (learning or seen.capture) else notes).append(text)
    else:
        mismatches += unconserved_links(rulebook, flows, seen)
    if seen.disruption:
        tallies = (seen.whole[each.flow.id] for each in flows if each.decision.accepted)
        lost = sum(each.lost - each.dropped for each in tallies)
        mismatches += _recovery_problems(seen.disruption, servable, lost)
        if not seen.simulated:
            notes.append("middleboxes' loads count only the rules that were left at the slot's end")
    else:
        mismatches += filter(None, [seen.end.problem])
        notes += missed_shares([e for e in verdict.routes if not e.from_s and e.until_s is None])
    if handover and (handover.lost != handover.dropped or handover.astray):
        mismatches.append(
            f"of {handover.sent} packets sent during the change of plan, "
            f"{handover.lost - handover.dropped} were lost "
            f"and {handover.astray} followed neither plan"
        )
    if seen.unrecognised:
        mismatches.append(f"hosts got {counted(seen.unrecognised, 'packet')} of no flow")
    notes += unsettled(rulebook.wiring.topology, seen)
    return replace(
        verdict, mismatches=tuple(mismatches), notes=tuple(notes), handover=handover, broken=broken
    )


def _rule_problems(rulebook: Rulebook, seen: Measurement) -> Iterator[str]:
    """The switches must hold the plan that was in force at the slot's end."""
    if (end := seen.end).is_steady and not end.problem:
        topology, dead = rulebook.wiring.topology, ids_of(end.broken, "switch")
        living = dict.fromkeys(name for name in topology.switch if name not in dead)
        yield from map(str, differences(rulebook, end.plan, seen.rules, living, end.outage))
        yield from exceeded_budgets(topology, end.plan, seen)


def _repeats(seen: Measurement) -> int:
    """How many microflows may have asked twice.

    A transfer's entry may expire during a timeout, and a request may straddle the warm-up's end. A
    capture's microflow of the warm-up may go idle, and ask again in the slot.
    """
    early = (e.microflows - seen.requests[name].microflows for name, e in seen.all_requests.items())
    straddling = sum(early) if seen.capture else seen.simulated.held if seen.simulated else 0
    return straddling + sum(each.timeouts for each in seen.transfers.values())


def _figures(
    topology: Topology,
    plan: SlotPlan,
    flows: Sequence[LabelledFlow],
    seen: Measurement,
    evidence: Evidence,
) -> Verdict:
    """The measured figures, before any check. The simulator's rates are of the slot's seconds."""
    routes = tuple(route for each in flows for route in evidence.route_results(each))
    results = tuple(evidence.result(each) for each in flows)
    served = [r for r, each in zip(results, flows, strict=True) if each.decision.accepted]
    due, _ = requests_due(topology.switch, flows, seen, evidence)
    link_bytes, box_bytes = seen.link_bytes, {**evidence.middlebox_bytes(plan.loads.middlebox_mbps)}
    if seen.simulated:
        link_bytes = {ends: each.carried_bytes for ends, each in seen.simulated.links.items()}
        carried = {name: each.carried_bytes for name, each in seen.simulated.middleboxes.items()}
        box_bytes |= {name: count for name, count in carried.items() if count or name in box_bytes}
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
    links = _links(plan, link_bytes, seen.bytes_per_mbps, seen.link_bytes)
    controllers = _controllers(seen.requests, due)
    return Verdict(seen, packets, links, controllers, results, (), (), None, middleboxes, routes)


def _links(
    plan: SlotPlan, counts: LinkBytes, bytes_per_mbps: float, at_any_time: LinkBytes | None = None
) -> tuple[LinkLoad, ...]:
    """Those that were planned for, or used."""
    return tuple(
        LinkLoad(ends, plan.loads.link_mbps.get(ends, 0.0), count / bytes_per_mbps, count)
        for ends, count in counts.items()
        if count or ends in plan.loads.link_mbps or (at_any_time and at_any_time[ends])
    )


def _controllers(
    requests: Mapping[str, Requests], due: Mapping[str, int]
) -> tuple[ControllerLoad, ...]:
    return tuple(ControllerLoad(n, due.get(n, 0), *vars(e).values()) for n, e in requests.items())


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
