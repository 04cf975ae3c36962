"""Holding middleboxes and rule budgets to what was measured."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from control_plane.planning.planner import SlotPlan
from control_plane.rules.labelling import LabelledFlow
from control_plane.rules.rulebook import is_reply
from p4steer.checking.evidence import TOLERANCE
from p4steer.experiment.measurement import Measurement
from p4steer_base.phrases import figure
from topologies.model import Topology
from traffic.flows.chain import ratios_along


def overloaded_middleboxes(
    topology: Topology,
    plan: SlotPlan,
    flows: Sequence[LabelledFlow],
    measured_mbps: Mapping[str, float],
    seen: Measurement,
) -> Iterator[tuple[str, bool]]:
    """Each that was given more than its capacity, and whether that contradicts the plan.

    It does not if the plan said so, or if the flows would fit at their own rates and shares. A
    simulated middlebox serves its queue after the slot too, but never faster than its capacity.
    """
    for switch, mbps in measured_mbps.items():
        box = topology.switch[switch].middlebox
        capacity = box.capacity_mbps if box else 0.0
        if mbps <= (most := capacity * (1 + TOLERANCE)):
            continue
        text = (
            f"the middlebox at {switch} served {figure(mbps, 4)} Mbit/s; "
            f"its capacity is {figure(capacity, 6)}"
        )
        planned = plan.loads.middlebox_mbps.get(switch, 0.0)
        is_mismatch = planned <= most < _declared_mbps(topology, flows, switch)
        if not (simulated := seen.simulated):
            yield text, is_mismatch
        elif mbps > most * seen.seconds / simulated.simulation.with_warm_up.duration_s:
            yield text, True
        elif is_mismatch or not (simulated.middleboxes[switch].dropped or seen.transfers):
            yield f"{text}, and the rest waited in its queue until after the slot", is_mismatch


def _declared_mbps(topology: Topology, flows: Sequence[LabelledFlow], switch: str) -> float:
    return sum(
        each.flow.rate_mbps
        * route.share
        * ratios_along(topology, each.flow)[route.functions_done(len(each.flow.chain), hop - 1)]
        for each in flows
        for route in each.decision.all_routes
        for hop in route.middlebox_hops
        if route.route[hop] == switch
    )


def exceeded_budgets(
    topology: Topology, flows: Sequence[LabelledFlow], seen: Measurement
) -> Iterator[str]:
    """An entry that steers a flow stands for as many rules as that flow declares."""
    cost: dict[object, int] = {e.label: e.flow.rules for f in flows for e in f.all_branches}
    used = Counter[str]()
    for rule in seen.rules:
        if rule.table in ("redirect", "direct") and not is_reply(rule):
            used[rule.switch] += cost.get(rule.match["label"], 1)
    for switch, count in used.items():
        if count > (budget := topology.switch[switch].rules):
            yield f"the entries on {switch} stand for {count} rules; its budget is {budget}"
