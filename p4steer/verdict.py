"""Comparing what a slot's packets did with what its plan said."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from control_plane.planning.planner import SlotPlan
from control_plane.runtime.rule import Rule
from control_plane.runtime.rulebook import LabelledFlow, Rulebook
from p4steer.measurement import Measurement

LINK_TOLERANCE = 0.02


@dataclass(frozen=True)
class Packets:
    """Of accepted flows. `delivered` reached the right host intact, whichever way they came."""

    sent: int
    delivered: int
    corrupted: int
    misrouted: int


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
class Verdict:
    bytes_per_mbps: float
    seconds: float
    packets: Packets
    links: tuple[LinkLoad, ...]
    controllers: tuple[ControllerLoad, ...]
    flows: tuple[FlowResult, ...]
    mismatches: tuple[str, ...]

    @property
    def passed(self) -> bool:
        return not self.mismatches


def judge(
    rulebook: Rulebook, plan: SlotPlan, flows: Sequence[LabelledFlow], seen: Measurement
) -> Verdict:
    """The mismatches come causes first: rules, then flows, then controllers and links."""
    evidence = _Evidence(rulebook, seen)
    results = tuple(evidence.result(each) for each in flows)
    served = [r for r, each in zip(results, flows, strict=True) if each.decision.accepted]
    links = tuple(
        LinkLoad(ends, plan.loads.link_mbps.get(ends, 0.0), count / seen.bytes_per_mbps, count)
        for ends, count in seen.link_bytes.items()
        if count or ends in plan.loads.link_mbps
    )
    controllers = tuple(
        ControllerLoad(name, plan.loads.requests.get(name, 0), count.microflows, count.packet_ins)
        for name, count in seen.requests.items()
    )
    mismatches = [
        *evidence.rule_problems(flows),
        *(f"flow {each.flow.id}: {cause}" for each in flows for cause in evidence.problems(each)),
        *(
            f"controller {each.id} got {each.requests} requests; planned {each.planned_requests}"
            for each in controllers
            if each.requests != each.planned_requests
        ),
        *(
            f"link {link.ends[0]} to {link.ends[1]} carried {link.measured_mbps:.4g} Mbit/s; "
            f"planned {link.planned_mbps:.4g}"
            for link in links
            if link.error > LINK_TOLERANCE
        ),
    ]
    if seen.unrecognised:
        mismatches.append(f"hosts got {seen.unrecognised} packets that belong to no flow")
    packets = Packets(
        sent=sum(result.sent for result in served),
        delivered=sum(result.delivered for result in served),
        corrupted=sum(seen.tallies[result.id].corrupted for result in served),
        misrouted=sum(result.misrouted for result in served),
    )
    return Verdict(
        seen.bytes_per_mbps, seen.seconds, packets, links, controllers, results, tuple(mismatches)
    )


class _Evidence:
    """A measurement, looked up by flow and by rule."""

    def __init__(self, rulebook: Rulebook, seen: Measurement) -> None:
        self._rulebook, self._seen = rulebook, seen
        self._readings = {reading.rule.key: reading for reading in seen.readings}

    def result(self, each: LabelledFlow) -> FlowResult:
        name, tally = each.flow.id, self._seen.tallies[each.flow.id]
        by_plan = tally.trails[self._trail(each, each.flow.chain)] if each.decision.accepted else 0
        drop = self._readings.get(self._rulebook.classifying(each).key)
        return FlowResult(
            id=name,
            frame_bytes=self._seen.frame_bytes[name],
            sent=tally.sent,
            delivered=tally.delivered,
            misrouted=tally.delivered - by_plan + tally.at_wrong_host,
            dropped_at_source=drop.packets if drop and drop.rule.action == "reject" else 0,
        )

    def rule_problems(self, flows: Sequence[LabelledFlow]) -> Iterator[str]:
        extra = dict(self._readings)
        for each in flows:
            for rule in self._rulebook.all_of(each):
                if (reading := extra.pop(rule.key, None)) is None:
                    yield f"missing rule on {rule.switch}: flow {each.flow.id} needs [{rule}]"
                elif reading.rule != rule:
                    yield (
                        f"wrong rule on {rule.switch}: it has [{reading.rule}], and flow "
                        f"{each.flow.id} needs [{rule}]"
                    )
        for reading in extra.values():
            yield f"unplanned rule on {reading.rule.switch}: [{reading.rule}]"

    def problems(self, each: LabelledFlow) -> Iterator[str]:
        tally, result = self._seen.tallies[each.flow.id], self.result(each)
        if not each.decision.accepted:
            if result.dropped_at_source != tally.sent or tally.lost != tally.sent:
                yield (
                    f"is rejected, but {each.flow.source} dropped {result.dropped_at_source} of "
                    f"its {tally.sent} packets, and {tally.sent - tally.lost} arrived"
                )
            return
        skipped = tally.trails[self._trail(each, ())] if each.flow.chain else 0
        if self._trail(each, ()) == self._trail(each, each.flow.chain):
            skipped = 0  # The digests collide, so only the functions' counters can tell.
        for count, what in (
            (tally.lost, f"were lost {self._where_lost(each)}"),
            (skipped, f"skipped the middlebox that has {each.flow.chain_text}"),
            (result.misrouted - skipped, "did not take the planned route and chain"),
            (tally.corrupted, "arrived corrupted"),
            (tally.duplicated, "arrived twice"),
        ):
            if count:
                yield f"{count} of {tally.sent} packets {what}"
        for name, rule in zip(each.flow.chain, self._rulebook.chain_rules(each), strict=False):
            if not tally.delivered <= (count := self._packets(rule)) <= tally.sent:
                yield f"function {name} at {rule.switch} counted {count} of {tally.sent} packets"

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
