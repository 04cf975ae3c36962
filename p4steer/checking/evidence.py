"""What a measurement says about each flow and each of its routes."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from control_plane.rules.labelling import LabelledFlow
from control_plane.rules.rule import Rule
from control_plane.rules.rulebook import Rulebook, is_reply
from p4steer.checking.route_results import RouteResult, over_periods
from p4steer.checking.transfers import unshaped_bytes
from p4steer.experiment.measurement import Measurement, function_bytes
from p4steer.experiment.routes import RouteTraffic, delivered_as_planned, traffic_by_route
from p4steer_base.phrases import counted
from traffic.flows.buckets import BUCKETS
from traffic.flows.chain import ratios_along
from traffic.packets.receiver import Tally

TOLERANCE = 0.02
"""How far a rate or a ratio may be from what was due, since frames are whole bytes."""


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
class Branch:
    """One route as an unshared `flow`, with the `traffic` that the hosts sent for it."""

    flow: LabelledFlow
    traffic: RouteTraffic


class Evidence:
    """A measurement, looked up by flow and by rule. Its `tallies` may include the warm-up."""

    def __init__(
        self,
        rulebook: Rulebook,
        flows: Sequence[LabelledFlow],
        seen: Measurement,
        tallies: Mapping[str, Tally],
        dead_switches: Collection[str],
        learning: bool,
    ) -> None:
        self._rulebook, self._seen, self._tallies = rulebook, seen, tallies
        self._dead, self._is_learning = dead_switches, learning
        self._readings = {reading.rule.key: reading for reading in seen.readings}
        self._shared_bytes = Counter[int]()
        for reading in (each for each in seen.readings if each.rule.table in ("keep", "share")):
            self._shared_bytes[reading.rule.parameters["label"]] += reading.bytes
        self.branches = {each.flow.id: self._branches(each) for each in flows}
        """By flow. A rejected one has none."""

    def result(self, each: LabelledFlow) -> FlowResult:
        name, tally = each.flow.id, self._tallies[each.flow.id]
        plans = (period.flow for period in self._seen.periods[name][1:])
        by_plan = delivered_as_planned(self._rulebook, tally, each, *plans)
        drop = self._readings.get(self._rulebook.classifying(each).key)
        return FlowResult(
            id=name,
            frame_bytes=self._seen.frame_bytes[name],
            sent=tally.sent,
            delivered=tally.delivered,
            misrouted=tally.delivered - by_plan + tally.at_wrong_host,
            dropped_at_source=drop.packets if drop and drop.rule.action == "reject" else 0,
        )

    def route_results(self, each: LabelledFlow) -> Iterator[RouteResult]:
        name, branches = each.flow.id, self.branches[each.flow.id]
        if len(periods := self._seen.periods[name]) > 1 or not each.follows_hash:
            yield from over_periods(self._rulebook, periods, self._tallies[name])
            return
        if not self._seen.is_exact:
            parts = [branch.traffic.delivered for branch in branches]
            whole = self._tallies[name].delivered
        elif each.is_shared:
            whole = sum(parts := [self._shared_bytes[label] for label in each.route_labels])
        else:
            parts = [whole := self._packets(self._rulebook.classifying(each))]
        for at, (route, branch) in enumerate(zip(each.decision.all_routes, branches, strict=True)):
            sent, share = branch.traffic, parts[at] / whole if whole else None
            counts = sent.packets, sent.delivered, sent.microflows
            yield RouteResult(name, at + 1, route.share, *counts, share, route)

    def problems(self, each: LabelledFlow) -> Iterator[str]:
        tally, result = self._tallies[each.flow.id], self.result(each)
        is_disturbed, is_exact = self._seen.is_disturbed, self._seen.is_exact
        if not (each.decision.accepted or is_disturbed or self._seen.periods[each.flow.id][1:]):
            must_drop = 0 if each.flow.source in self._dead else tally.sent
            if (is_exact and result.dropped_at_source != must_drop) or tally.lost != tally.sent:
                yield (
                    f"is rejected, but {each.flow.source} dropped {result.dropped_at_source} of "
                    f"its {counted(tally.sent, 'packet')}, and {tally.sent - tally.lost:,} arrived"
                )
            return
        is_rejected = not all(e.flow.decision.accepted for e in self._seen.periods[each.flow.id])
        yield from _division_problems(each)
        unprocessed = {self._rulebook.trail_of(route, ()) for route in each.decision.all_routes}
        skipped = sum(tally.trails[trail] for trail in unprocessed) if each.flow.chain else 0
        skipped = min(skipped, result.misrouted)  # Two digests can collide.
        way = "the planned route and chain" + " that their hash selects" * (len(each.labels) > 1)
        for count, what in (
            (0, "")
            if is_disturbed or is_rejected
            else (tally.lost - tally.dropped, self._how_lost(each)),
            (skipped, f"skipped the middlebox that has {each.flow.chain_text}"),
            (result.misrouted - skipped, f"did not take {way}"),
            (tally.corrupted, "arrived corrupted"),
            (tally.duplicated, "arrived twice"),
        ):
            if count > 0:
                yield f"{count:,} of {counted(tally.sent, 'packet')} {what}"
        if tally.filtered > tally.sent - tally.delivered:
            yield f"of {tally.sent}, programs dropped {tally.filtered} and {tally.delivered} came"
        if tally.dropped > tally.lost and not tally.duplicated:
            dropped = counted(tally.dropped, "packet")
            yield f"queues say they dropped {dropped}, but {tally.lost:,} went missing"
        for branch in self.branches[each.flow.id] if is_exact else ():
            yield from self._uncounted_functions(branch, tally.sent - tally.delivered)
            yield from self._wrong_ratios(branch.flow)

    def middlebox_bytes(self, planned: Iterable[str]) -> Counter[str]:
        """By switch, what entered its middlebox: the count of each visit's first function."""
        functions = {
            (each.rule.switch, each.rule.match["label"], each.rule.match["step"]): each.bytes
            for each in self._readings.values()
            if each.rule.table == "chain"
            and each.rule.action != "finish"
            and not is_reply(each.rule)
        }
        counts = Counter(dict.fromkeys(planned, 0))
        for (switch, label, step), count in functions.items():
            if isinstance(step, int) and (switch, label, step - 1) not in functions:
                counts[switch] += count
        return counts

    def function_bytes(self, branch: LabelledFlow) -> list[tuple[int, int]]:
        return function_bytes(self._rulebook, branch, self._readings)

    def has_real_sizes(self, each: LabelledFlow) -> bool:
        """Whether its sizes are up to a capture or an attached function, and not to the plan."""
        functions = self._rulebook.wiring.topology.function
        return bool(self._seen.capture) or any(functions[n].is_attached for n in each.flow.chain)

    def dropped_before(self, branch: Branch, hop: int) -> int:
        """How many of the packets that were dropped or filtered had not reached this hop."""
        tally = self._tallies[branch.flow.flow.id]
        missing = branch.traffic.packets - self._packets(self._rulebook.hop_rule(branch.flow, hop))
        return max(0, min(tally.dropped + tally.filtered, missing))

    def _branches(self, each: LabelledFlow) -> list[Branch]:
        if not each.decision.accepted:
            return []
        tally = self._tallies[each.flow.id]
        if each.is_shared:
            return list(map(Branch, each.branches, traffic_by_route(self._rulebook, each, tally)))
        delivered = delivered_as_planned(self._rulebook, tally, each)
        whole = RouteTraffic(tally.sent, tally.sent_bytes, tally.microflows, delivered)
        return [Branch(each, whole)]

    def _functions(self, branch: LabelledFlow) -> Iterator[tuple[str, Rule]]:
        rules = (rule for rule in self._rulebook.chain_rules(branch) if rule.action != "finish")
        return zip(branch.flow.chain, rules, strict=True)

    def _uncounted_functions(self, branch: Branch, undelivered: int) -> Iterator[str]:
        sent = branch.traffic.packets
        for name, rule in self._functions(branch.flow):
            if not sent - undelivered <= (count := self._packets(rule)) <= sent:
                packets = counted(sent, "packet")
                yield f"function {name} at {rule.switch} counted {count:,} of {packets}"

    def _wrong_ratios(self, branch: LabelledFlow) -> Iterator[str]:
        """A link's load would not show those of a small flow, or at a flow's last switch.

        Where the packets decide the ratios, all that is certain is that a tunnel adds its header.
        """
        topology, flow = self._rulebook.wiring.topology, branch.flow
        is_known = not self.has_real_sizes(branch) and (flow.compressible or not self._is_learning)
        due, so_far = ratios_along(topology, flow), 1.0
        steps = zip(self._functions(branch), self.function_bytes(branch), strict=True)
        for step, ((name, rule), (entered, left)) in enumerate(steps):
            if not (entered and left):
                return
            so_far, start = so_far * left / entered, f"function {name} at {rule.switch}"
            slack = unshaped_bytes(branch, self._seen, due[step + 1]) / left * so_far
            if is_known and abs(so_far - due[step + 1]) > TOLERANCE * due[step + 1] + slack:
                ratio = due[step + 1] / due[step]
                yield f"{start} had the ratio {left / entered:.3g}; planned {ratio:.3g}"
                return
            if topology.function[name].kind == "encapsulate" and left == entered:
                yield f"{start} is a tunnel, and added no byte"

    def _how_lost(self, each: LabelledFlow) -> str:
        if self._tallies[each.flow.id].dropped or not self._seen.is_exact:
            return "were lost, and not to a full queue"
        return f"were lost {self._where_lost(each)}"

    def _packets(self, rule: Rule) -> int:
        reading = self._readings.get(rule.key)
        return reading.packets if reading else 0

    def _where_lost(self, each: LabelledFlow) -> str:
        """The first stretch of a route whose far end counted fewer packets than were sent."""
        if self._packets(self._rulebook.classifying(each)) < self._tallies[each.flow.id].sent:
            return f"between the source host and {each.flow.source}"
        for branch in self.branches[each.flow.id]:
            route, report_hop = branch.flow.decision.route, branch.flow.decision.report_hop
            for hop, switch in enumerate(route):
                counted = self._packets(self._rulebook.hop_rule(branch.flow, hop))
                if counted < branch.traffic.packets:
                    where = f"between {route[hop - 1]} and {switch}" if hop else f"at {switch}"
                    return where + (" or at its controller" if hop == report_hop else "")
        return f"between {each.flow.destination} and the destination host"


def _division_problems(each: LabelledFlow) -> Iterator[str]:
    """The hosts take the division of the hash from the controllers, so it is held to the plan."""
    for number, route in enumerate(each.decision.routes if each.is_shared else ()):
        if abs((count := each.division.count(number)) - BUCKETS * route.share) > 1:
            yield (
                f"route {number + 1} has {count} of the hash's {BUCKETS} buckets, "
                f"and its share is {route.share:.3g}"
            )
