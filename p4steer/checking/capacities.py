"""Holding middleboxes and rule budgets to what was measured."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from control_plane.rules.labelling import LabelledFlow
from control_plane.rules.rulebook import is_reply
from p4steer.checking.loads import LINK_TOLERANCE
from p4steer.experiment.measurement import Measurement
from topologies.model import Topology


def overloaded_middleboxes(
    topology: Topology, measured_mbps: Mapping[str, float], seen: Measurement
) -> Iterator[str]:
    """A simulated middlebox goes on serving while its queue drains, after the slot."""
    slots = seen.seconds / seen.simulated.simulation.duration_s if seen.simulated else 1.0
    for switch, mbps in measured_mbps.items():
        box = topology.switch[switch].middlebox
        capacity = box.capacity_mbps if box else 0.0
        if mbps > capacity * slots * (1 + LINK_TOLERANCE):
            yield (
                f"the middlebox at {switch} served {mbps:.4g} Mbit/s; its capacity is {capacity:g}"
            )


def exceeded_budgets(
    topology: Topology, flows: Sequence[LabelledFlow], seen: Measurement
) -> Iterator[str]:
    """An entry that steers a flow stands for as many rules as that flow declares."""
    cost: dict[object, int] = {each.label: each.flow.rules for each in flows}
    used = Counter[str]()
    for rule in seen.rules:
        if rule.table in ("redirect", "direct") and not is_reply(rule):
            used[rule.switch] += cost.get(rule.match["label"], 1)
    for switch, count in used.items():
        if count > (budget := topology.switch[switch].rules):
            yield f"the entries on {switch} stand for {count} rules; its budget is {budget}"
