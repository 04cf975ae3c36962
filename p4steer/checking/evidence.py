"""What a measurement says about each flow."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

from control_plane.planning.model.plan import Decision
from control_plane.rules.labelling import LabelledFlow
from control_plane.rules.rule import Rule
from control_plane.rules.rulebook import Rulebook, is_reply
from p4steer.experiment.measurement import Measurement


@dataclass(frozen=True)
class FlowResult:
    """`dropped_at_source` is the count of a rejected flow's drop rule."""

    id: str
    frame_bytes: int
    sent: int
    delivered: int
    misrouted: int
    dropped_at_source: int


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
        trails = self._rulebook.trails((each.decision, *self._later[name]), each.flow.chain)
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
        unprocessed = self._rulebook.trail_of(each.decision, ())
        skipped = tally.trails[unprocessed] if each.flow.chain else 0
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
        rules = [] if is_disrupted else self._rulebook.chain_rules(each)
        functions = (rule for rule in rules if rule.action != "finish")
        for name, rule in zip(each.flow.chain, functions, strict=False):
            if not tally.delivered <= (count := self._packets(rule)) <= tally.sent:
                yield f"function {name} at {rule.switch} counted {count} of {tally.sent} packets"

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
