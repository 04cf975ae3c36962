"""Changing from one slot's plan to the next while their common flows keep sending."""

import asyncio
import itertools
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, replace

from control_plane.controllers.messages import Installed
from control_plane.planning.planner import SlotPlan
from control_plane.rules.labelling import LabelledFlow
from p4steer.experiment.testbed import Testbed
from traffic.flows.macroflow import Slot
from traffic.packets import timetable
from traffic.packets.scaling import token_traffic
from traffic.packets.sender import Sender
from traffic.packets.streams import Stream

_PACKETS_A_SECOND = 400
_LONGEST_S = 600
_MICROFLOWS_A_FLOW = 4
# So that packets are under way before the change, and still after it.
_LEAD_S = 0.1


@dataclass(frozen=True)
class Handover:
    """The packets of the flows that both plans accept, sent during the change.

    Each must have followed wholly one plan: the old, or for a flow that changed, the new.
    """

    sent: int
    by_old_plan: int
    by_new_plan: int
    lost: int
    astray: int
    changed_flows: int
    rule_writes: int


async def hand_over(
    testbed: Testbed,
    old: Sequence[LabelledFlow],
    slot: Slot,
    planning: Callable[[], Awaitable[SlotPlan]],
) -> tuple[SlotPlan, Installed, Handover]:
    staying = {flow.identity for flow in slot.flows}
    common = [each for each in old if each.decision.accepted and each.flow.identity in staying]
    thinned = [replace(each.flow, requests=_MICROFLOWS_A_FLOW) for each in common]
    first_port, packets = (
        testbed.fresh_ports(thinned),
        _PACKETS_A_SECOND * _LONGEST_S // max(1, len(common)),
    )
    streams = [
        Stream(
            testbed.wiring,
            replace(token_traffic(testbed.wiring.topology, flow), packets=packets),
            each.last_byte,
            first_port,
        )
        for each, flow in zip(common, thinned, strict=True)
    ]
    sender, is_done = Sender(testbed.network.hosts, streams), asyncio.Event()

    async def change() -> tuple[SlotPlan, Installed]:
        await asyncio.sleep(_LEAD_S)
        plan = await planning()
        sender.expect_nothing_of(each.id for each in plan.decisions if not each.accepted)
        installed = await testbed.install(plan, hitless=True)
        await asyncio.sleep(_LEAD_S)
        is_done.set()
        return plan, installed

    times = itertools.takewhile(
        lambda _: not is_done.is_set(), timetable.evenly(streams, _LONGEST_S)
    )
    _, (plan, installed) = await testbed.guard(asyncio.gather(sender.play(times), change()))
    return plan, installed, _count(testbed, common, installed, sender)


def _count(
    testbed: Testbed, common: Sequence[LabelledFlow], installed: Installed, sender: Sender
) -> Handover:
    now = {each.flow.identity: each for each in installed.flows}
    sent = by_old = by_new = lost = astray = 0
    for before in common:
        after, tally = now[before.flow.identity], sender.receiver.tallies[before.flow.id]
        old, new = (
            testbed.rulebook.trail(e.decision.route, e.decision.middlebox_hop, e.flow.chain)
            for e in (before, after)
        )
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
    changed = sum(now[each.flow.identity].label != each.label for each in common)
    return Handover(sent, by_old, by_new, lost, astray, changed, installed.writes)
