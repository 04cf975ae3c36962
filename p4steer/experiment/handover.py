"""Changing from one slot's plan to the next while their common flows keep sending."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass

from control_plane.controllers.messages import Installed
from control_plane.planning.planner import SlotPlan
from control_plane.rules.labelling import LabelledFlow
from p4steer.experiment.background import in_background
from p4steer.experiment.testbed import AnyTestbed
from traffic.flows.macroflow import Slot
from traffic.packets.receiver import Tally

# So that packets are under way before the change, and still after it.
_LEAD_S = 0.1


@dataclass(frozen=True)
class Handover:
    """The packets of the flows that both plans accept, sent during the change.

    Each must have followed wholly one plan: the old, or for a flow that changed, the new. Of
    those that were `lost`, full queues of the simulator `dropped` so many.
    """

    sent: int
    by_old_plan: int
    by_new_plan: int
    lost: int
    astray: int
    changed_flows: int
    rule_writes: int
    dropped: int = 0


async def hand_over(
    testbed: AnyTestbed,
    old: Sequence[LabelledFlow],
    slot: Slot,
    planning: Callable[[], Awaitable[SlotPlan]],
) -> tuple[SlotPlan, Installed, Handover]:
    staying = {flow.identity for flow in slot.flows}
    common = [each for each in old if each.decision.accepted and each.flow.identity in staying]
    async with in_background(testbed, common) as background:
        await asyncio.sleep(_LEAD_S)
        plan = await planning()
        background.expect_nothing_of(each.id for each in plan.decisions if not each.accepted)
        installed = await testbed.install(plan, hitless=True)
        await asyncio.sleep(_LEAD_S)
        tallies = await background.stop()
        testbed.count_filtered((*common, *installed.flows), tallies)
        return plan, installed, _count(testbed, common, installed, tallies)


def _count(
    testbed: AnyTestbed,
    common: Sequence[LabelledFlow],
    installed: Installed,
    tallies: dict[str, Tally],
) -> Handover:
    now = {each.flow.identity: each for each in installed.flows}
    sent = by_old = by_new = lost = astray = dropped = 0
    for before in common:
        after, tally = now[before.flow.identity], tallies[before.flow.id]
        old, new = (testbed.rulebook.trail_of(e.decision, e.flow.chain) for e in (before, after))
        old_count = tally.trails[old]
        new_count = tally.trails[new] if after.decision.accepted and new != old else 0
        astray += (
            tally.delivered
            - old_count
            - new_count
            + tally.corrupted
            + tally.duplicated
            + tally.at_wrong_host
        )
        if after.decision.accepted:
            sent, by_old, by_new, lost = (
                sent + tally.sent,
                by_old + old_count,
                by_new + new_count,
                lost + tally.lost,
            )
            dropped += tally.dropped
    changed = sum(now[each.flow.identity].label != each.label for each in common)
    return Handover(sent, by_old, by_new, lost, astray, changed, installed.writes, dropped)
