"""Comparing the entries that switches hold with those that a plan calls for."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

from control_plane.rules.labelling import LabelledFlow
from control_plane.rules.rule import Rule
from control_plane.rules.rulebook import Rulebook
from topologies.outage import Outage, Part


@dataclass(frozen=True)
class Difference:
    """An entry that is not what the plan calls for. One side is None if it has no such entry.

    `flow` is the one that needs the planned entry, if any does.
    """

    planned: Rule | None
    found: Rule | None
    flow: str | None = None

    @property
    def rule(self) -> Rule:
        rule = self.found or self.planned
        assert rule is not None
        return rule

    @property
    def kind(self) -> str:
        return "missing" if not self.found else "unplanned" if not self.planned else "wrong"

    def __str__(self) -> str:
        who = "the network" if self.flow is None else f"flow {self.flow}"
        needed = f"{who} needs [{self.planned}]"
        details = {
            "missing": needed,
            "unplanned": f"[{self.found}]",
            "wrong": f"it has [{self.found}], and {needed}",
        }
        return f"{self.kind} rule on {self.rule.switch}: {details[self.kind]}"


def differences(
    book: Rulebook,
    flows: Sequence[LabelledFlow],
    found: Iterable[Rule],
    switches: Collection[str],
    outage: Outage = frozenset(),
) -> Iterator[Difference]:
    """Admitted microflows come and go, so one differs only if its label has no place there."""
    planned: dict[object, tuple[Rule, str | None]] = {
        rule.key: (rule, None) for switch in switches for rule in book.standing(switch, outage)
    }
    planned |= {
        rule.key: (rule, each.flow.id)
        for each in flows
        for rule in book.all_of(each)
        if rule.switch in switches
    }
    reports = {(e.report_switch, e.label) for each in flows for e in each.all_branches}
    for rule in found:
        if rule.table == "outage" and Part("middlebox", (rule.switch,)) in outage:
            continue  # It is how a middlebox is broken on purpose.
        if rule.table == "admit" and (rule.switch, rule.match["label"]) in reports:
            continue
        wanted, flow = planned.pop(rule.key, (None, None))
        if wanted != rule:
            yield Difference(wanted, rule, flow)
    yield from (Difference(rule, None, flow) for rule, flow in planned.values())
