"""Changing from one slot's plan to the next while their common flows keep sending."""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, fields, replace

from control_plane.controllers.messages import Installed
from control_plane.planning.planner import SlotPlan
from control_plane.rules.labelling import LabelledFlow, earlier_matches
from p4steer.experiment.observations import Bridge
from p4steer.experiment.routes import delivered_as_planned
from p4steer.experiment.testbed import AnyTestbed
from p4steer.experiment.workloads.workload import Workload
from traffic.flows.macroflow import Slot
from traffic.packets.receiver import Tally

# So that packets are under way before the change, and still after it.
_LEAD_S = 0.1


@dataclass(frozen=True)
class Handover:
    """The packets of the flows that both plans accept, sent during the change.

    Each must have followed wholly one plan: the old, or for a flow that changed, the new. Of
    those that were `lost`, the simulator's queues and links `dropped` so many. Programs `filtered`
    some on purpose.
    """

    sent: int
    by_old_plan: int
    by_new_plan: int
    lost: int
    astray: int
    changed_flows: int
    rule_writes: int
    dropped: int = 0
    filtered: int = 0


def going_on(old: Sequence[LabelledFlow], slot: Slot) -> list[LabelledFlow]:
    """The flows that this slot has too, with only the packets that are their own in both."""
    staying, hidden = {(f.identity, f.match) for f in slot.flows}, earlier_matches(slot.flows)
    return [
        replace(each, earlier=tuple(dict.fromkeys((*each.earlier, *hidden[each.flow.id]))))
        for each in old
        if (each.flow.identity, each.flow.match) in staying
    ]


async def hand_over(
    testbed: AnyTestbed,
    workload: Workload,
    old: Sequence[LabelledFlow],
    slot: Slot,
    planning: Callable[[], Awaitable[SlotPlan]],
    bridge: Bridge | None = None,
) -> tuple[SlotPlan, Installed, Handover]:
    """A `bridge` is the traffic that has run since the last slot, if there has been no pause."""
    common = [each for each in going_on(old, slot) if each.decision.accepted]
    background = bridge or await workload.in_background(testbed, common)
    try:
        if bridge:
            bridge.count_from_now()
        else:
            await asyncio.sleep(_LEAD_S)
        await asyncio.sleep(testbed.settings.planning_s)
        plan = await planning()
        rejected = {each.id for each in plan.decisions if not each.accepted}
        as_before = {(each.flow.id, *sorted(set(each.earlier))) for each in old}
        kept = {e.flow.id for e in common if (e.flow.id, *sorted(e.earlier)) in as_before}
        await background.prepare_for(kept - rejected, rejected)
        installed = await testbed.install(plan, hitless=True)
        await asyncio.sleep(_LEAD_S)
        tallies = await background.stop()
    finally:
        background.cancel()
    testbed.count_filtered((*common, *installed.flows), tallies)
    return plan, installed, _count(testbed, common, installed, tallies)


def _count(
    testbed: AnyTestbed,
    common: Sequence[LabelledFlow],
    installed: Installed,
    tallies: dict[str, Tally],
) -> Handover:
    now = {each.flow.identity: each for each in installed.flows}
    counts = Counter(dict.fromkeys((each.name for each in fields(Handover)), 0))
    for before in common:
        after, tally = now[before.flow.identity], tallies[before.flow.id]
        by_old = delivered_as_planned(testbed.rulebook, tally, before)
        by_either = delivered_as_planned(testbed.rulebook, tally, before, after)
        damaged = tally.corrupted + tally.duplicated + tally.at_wrong_host
        counts["changed_flows"] += after.labelling != before.labelling
        counts["astray"] += tally.delivered - by_either + damaged
        if after.decision.accepted:
            counts.update(sent=tally.sent, by_old_plan=by_old, by_new_plan=by_either - by_old)
            counts.update(lost=tally.lost, dropped=tally.dropped, filtered=tally.filtered)
    return replace(Handover(**counts), rule_writes=installed.writes)
