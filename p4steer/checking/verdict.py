"""Comparing what a slot's packets did with what its plan said."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import isclose

from control_plane.planning.model.feedback import predict
from control_plane.planning.model.plan import Decision
from control_plane.planning.planner import SlotPlan
from control_plane.rules.labelling import LabelledFlow
from control_plane.rules.rule import Rule
from control_plane.rules.rulebook import Rulebook, is_reply
from p4steer.checking.capacities import exceeded_budgets, overloaded_middleboxes
from p4steer.checking.rules import differences
from p4steer.experiment.handover import Handover
from p4steer.experiment.measurement import Measurement
from p4steer.experiment.recovery import Disruption
from topologies.model import Switch
from topologies.outage import Outage, Part, degraded
from traffic.packets.distribution import Distribution

LINK_TOLERANCE, _OFFER_TOLERANCE = 0.02, 0.005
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
class FlowResult:
    """`dropped_at_source` is the count of a rejected flow's drop rule."""

    id: str
    frame_bytes: int
    sent: int
    delivered: int
    misrouted: int
    dropped_at_source: int


@dataclass(frozen=True)
class LinkLoad:
    ends: tuple[str, str]
    planned_mbps: float
    measured_mbps: float
    measured_bytes: int

    @property
    def error(self) -> float:
        """The difference as a share of the plan; traffic on a link planned idle is infinite."""
        if not self.planned_mbps:
            return float("inf")
        return abs(self.measured_mbps / self.planned_mbps - 1)


@dataclass(frozen=True)
class ControllerLoad:
    id: str
    planned_requests: int
    requests: int
    packet_ins: int
    refused: int
    response_ms: Distribution | None = None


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
    requests, excused = _requests_due(topology.switch, flows, seen, evidence)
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
    notes = [*_left_out(seen), *_surprises(plan, seen, guessed)]
    if seen.disruption:
        mismatches += _recovery_problems(seen.disruption, servable)
    else:
        expected = _link_mbps_due(plan, flows, seen, evidence, learning)
        living = dict.fromkeys(name for name in topology.switch if name not in dead_switches)
        held = (rule for rule in seen.rules if not _is_asked_failure(rule, outage))
        mismatches = [
            *map(str, differences(rulebook, flows, held, living, outage)),
            *exceeded_budgets(topology, flows, seen),
            *mismatches,
            *_load_problems(controllers, excused, links, expected),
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
    notes += _offers_off_their_rate(flows, seen)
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


class Evidence:
    """A measurement, looked up by flow and by rule."""

    def __init__(
        self, rulebook: Rulebook, seen: Measurement, dead_switches: Collection[str]
    ) -> None:
        self._dead = dead_switches
        self._later: dict[str, list[Decision]] = defaultdict(list)
        for decision in seen.disruption.history if seen.disruption else ():
            self._later[decision.id].append(decision)
        self._rulebook, self._seen = rulebook, seen
        self._readings = {reading.rule.key: reading for reading in seen.readings}

    def result(self, each: LabelledFlow) -> FlowResult:
        name, tally = each.flow.id, self._seen.tallies[each.flow.id]
        plans = [decision for decision in (each.decision, *self._later[name]) if decision.accepted]
        trails = {self._rulebook.trail(d.route, d.middlebox_hop, each.flow.chain) for d in plans}
        by_plan = sum(tally.trails[trail] for trail in trails)
        drop = self._readings.get(self._rulebook.classifying(each).key)
        return FlowResult(
            id=name,
            frame_bytes=self._seen.frame_bytes[name],
            sent=tally.sent,
            delivered=tally.delivered,
            misrouted=tally.delivered - by_plan + tally.at_wrong_host,
            dropped_at_source=drop.packets if drop and drop.rule.action == "reject" else 0,
        )

    def problems(self, each: LabelledFlow) -> Iterator[str]:
        tally, result = self._seen.tallies[each.flow.id], self.result(each)
        is_disrupted = self._seen.disruption is not None
        if not each.decision.accepted and not is_disrupted:
            must_drop = 0 if each.flow.source in self._dead else tally.sent
            if result.dropped_at_source != must_drop or tally.lost != tally.sent:
                yield (
                    f"is rejected, but {each.flow.source} dropped {result.dropped_at_source} of "
                    f"its {tally.sent} packets, and {tally.sent - tally.lost} arrived"
                )
            return
        skipped = tally.trails[self._trail(each, ())] if each.flow.chain else 0
        skipped = min(skipped, result.misrouted)  # Two digests can collide.
        for count, what in (
            (0, "") if is_disrupted else (tally.lost - tally.dropped, self._how_lost(each)),
            (skipped, f"skipped the middlebox that has {each.flow.chain_text}"),
            (result.misrouted - skipped, "did not take the planned route and chain"),
            (tally.corrupted, "arrived corrupted"),
            (tally.duplicated, "arrived twice"),
        ):
            if count > 0:
                yield f"{count} of {tally.sent} packets {what}"
        if tally.filtered > tally.sent - tally.delivered:
            yield f"of {tally.sent}, programs dropped {tally.filtered} and {tally.delivered} came"
        if tally.dropped > tally.lost and not tally.duplicated:
            yield f"queues say they dropped {tally.dropped} packets, but {tally.lost} are missing"
        functions = [] if is_disrupted else self._rulebook.chain_rules(each)
        for name, rule in zip(each.flow.chain, functions, strict=False):
            if not tally.delivered <= (count := self._packets(rule)) <= tally.sent:
                yield f"function {name} at {rule.switch} counted {count} of {tally.sent} packets"

    def middlebox_bytes(self, planned: Iterable[str]) -> Counter[str]:
        """By switch, what the first functions of its chains counted."""
        counts = Counter(dict.fromkeys(planned, 0))
        for each in self._readings.values():
            if (
                each.rule.table == "chain"
                and each.rule.match["step"] == 0
                and not is_reply(each.rule)
            ):
                counts[each.rule.switch] += each.bytes
        return counts

    def has_real_sizes(self, each: LabelledFlow) -> bool:
        """Whether its sizes are up to a capture or an attached function, and not to the plan."""
        functions = self._rulebook.wiring.topology.function
        return bool(self._seen.capture) or any(functions[n].is_attached for n in each.flow.chain)

    def dropped_before(self, each: LabelledFlow, hop: int) -> int:
        """How many of the packets that were dropped or filtered had not reached this hop."""
        tally = self._seen.tallies[each.flow.id]
        missing = tally.sent - self._packets(self._rulebook.hop_rule(each, hop))
        return max(0, min(tally.dropped + tally.filtered, missing))

    def _how_lost(self, each: LabelledFlow) -> str:
        if self._seen.tallies[each.flow.id].dropped:
            return "were lost, and not to a full queue"
        return f"were lost {self._where_lost(each)}"

    def _trail(self, each: LabelledFlow, chain: Sequence[str]) -> int:
        return self._rulebook.trail(each.decision.route, each.decision.middlebox_hop, chain)

    def _packets(self, rule: Rule) -> int:
        reading = self._readings.get(rule.key)
        return reading.packets if reading else 0

    def _where_lost(self, each: LabelledFlow) -> str:
        """The first stretch of the route whose far end counted fewer packets than were sent."""
        route, sent = each.decision.route, self._seen.tallies[each.flow.id].sent
        if self._packets(self._rulebook.classifying(each)) < sent:
            return f"between the source host and {route[0]}"
        for hop, switch in enumerate(route):
            if self._packets(self._rulebook.hop_rule(each, hop)) < sent:
                where = f"between {route[hop - 1]} and {switch}" if hop else f"at {switch}"
                return where + (" or at its controller" if hop == each.decision.report_hop else "")
        return f"between {route[-1]} and the destination host"


def _is_asked_failure(rule: Rule, outage: Outage) -> bool:
    """--fail breaks a middlebox with an entry."""
    return rule.table == "outage" and Part("middlebox", (rule.switch,)) in outage


def _recovery_problems(disruption: Disruption, servable: int) -> Iterator[str]:
    for each in disruption.recoveries:
        if each.recovery_seconds is None:
            yield f"the control plane did not recover from {each.what}"
    for name in disruption.undelivered:
        yield f"flow {name}: is planned again after the failure, but its packets do not arrive"
    if (served := sum(each.accepted for each in disruption.decisions)) < servable:
        yield f"{served} flows are served after the failure, and {servable} could be"


def _load_problems(
    controllers: Sequence[ControllerLoad],
    excused: Counter[str],
    links: Sequence[LinkLoad],
    expected: Mapping[tuple[str, str], tuple[float, float]],
) -> Iterator[str]:
    for each in controllers:
        if not 0 <= each.planned_requests - each.requests <= excused[each.id]:
            got, planned = each.requests, each.planned_requests
            yield f"controller {each.id} got {got} requests; planned {planned}"
        if each.refused:
            yield f"controller {each.id} could not keep up, and refused {each.refused} packet-ins"
    for link in links:
        least, due_mbps = expected.get(link.ends, (0.0, 0.0))
        if (
            not (1 - LINK_TOLERANCE) * least
            <= link.measured_mbps
            <= (1 + LINK_TOLERANCE) * due_mbps
        ):
            yield (
                f"link {link.ends[0]} to {link.ends[1]} carried {link.measured_mbps:.4g} Mbit/s; "
                f"planned {link.planned_mbps:.4g}"
                + (
                    ""
                    if isclose(due_mbps, link.planned_mbps, rel_tol=_OFFER_TOLERANCE)
                    else f", and {due_mbps:.4g} was due"
                )
            )


def _requests_due(
    switches: Mapping[str, Switch],
    flows: Sequence[LabelledFlow],
    seen: Measurement,
    evidence: Evidence,
) -> tuple[Counter[str], Counter[str]]:
    """Each controller's requests for the microflows that were sent, and how many may be missing.

    A microflow makes none if all its frames are dropped or filtered before the report switch.
    """
    requests, excused = Counter[str](), Counter[str]()
    for each in filter(lambda each: each.decision.accepted, flows):
        controller, opened = switches[each.report_switch].controller, each.flow.requests
        if seen.capture:
            opened = seen.capture.microflows[each.flow.id]
        elif seen.simulated:
            opened = seen.simulated.simulation.microflows(each.flow)
        requests[controller] += opened
        excused[controller] += min(opened, evidence.dropped_before(each, each.decision.report_hop))
    return requests, excused


def _link_mbps_due(
    plan: SlotPlan,
    flows: Sequence[LabelledFlow],
    seen: Measurement,
    evidence: Evidence,
    learning: bool,
) -> dict[tuple[str, str], tuple[float, float]]:
    """The least and the most that each link should have carried.

    That is the plan's load at the rates that were sent, less what full queues dropped on the way.
    Where only the packets can tell a flow's size after its chain, its middlebox's counter says it.
    """
    loads: dict[tuple[str, str], tuple[float, float]] = defaultdict(lambda: (0.0, 0.0))
    believed = predict(plan.slot.flows, seen.statistics if learning else ())
    bytes_after = {each.flow.id: each.bytes_after for each in seen.statistics}
    for each, flow, decision in zip(flows, believed, plan.decisions, strict=True):
        tally, is_real = seen.tallies[flow.id], evidence.has_real_sizes(each)
        is_as_sent = is_real or (seen.simulated and not learning)
        before = seen.offered_mbps(flow.id) if is_as_sent else flow.rate_mbps
        after = (
            bytes_after.get(flow.id, 0) / seen.bytes_per_mbps if is_real else before * flow.ratio
        )
        for hop, ends in enumerate(pairwise(decision.route)):
            least = most = after if decision.is_processed_after(hop) else before
            if not is_real:
                least = most = most * (1 - evidence.dropped_before(each, hop + 1) / tally.sent)
            elif tally.dropped:  # They may have had any size.
                least = 0.0
            loads[ends] = loads[ends][0] + least, loads[ends][1] + most
    return loads


def _offers_off_their_rate(flows: Sequence[LabelledFlow], seen: Measurement) -> Iterator[str]:
    for each in flows:
        if seen.simulated and not seen.capture and each.decision.accepted:
            due, offered = (
                seen.simulated.simulation.load * each.flow.rate_mbps,
                seen.offered_mbps(each.flow.id),
            )
            if abs(offered / due - 1) > _OFFER_TOLERANCE:
                yield (
                    f"flow {each.flow.id} sent {offered:.4g} Mbit/s in place of {due:.4g}: frames "
                    "are whole, and each microflow needs one"
                )


def _left_out(seen: Measurement) -> Iterator[str]:
    if seen.capture:
        if seen.capture.unmatched:
            yield f"{seen.capture.unmatched} packets of the capture match no flow"
        for cause, count in seen.capture.skipped.items():
            yield f"left out {count} packets of the capture that are {cause}"


def _surprises(plan: SlotPlan, seen: Measurement, flows: Collection[str]) -> Iterator[str]:
    for planned, measured in zip(
        plan.slot.flows, predict(plan.slot.flows, seen.statistics), strict=True
    ):
        for name in ("rate_mbps", "ratio") if planned.id in flows else ():
            old, new = getattr(planned, name), getattr(measured, name)
            if abs(new / old - 1) > LINK_TOLERANCE:
                yield f"flow {planned.id} was planned at {name} {old:.4g}, measured at {new:.4g}"
