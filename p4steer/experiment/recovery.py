"""What a failure cost, and whether packets flow again."""

import asyncio
from collections.abc import Iterable
from dataclasses import dataclass

from control_plane.controllers.messages import Condition, Configuration
from control_plane.planning.model.plan import Decision
from p4steer.experiment.background import in_background
from p4steer.experiment.played import Played
from p4steer.experiment.scaled_traffic import BACKGROUND_PACKETS_A_SECOND
from p4steer.experiment.testbed import AnyTestbed
from p4steer.inputs.failures import Event
from topologies.outage import Outage, Part

_RECOVERY_TIMEOUT_S = 30.0
_POLL_S = 0.05
# For an event that the root need not act on, a time before any.
_AT_ONCE = -1.0
_TRIAL_PACKETS_A_FLOW, _SHORTEST_TRIAL_S = 4, 0.02


@dataclass(frozen=True)
class Recovery:
    """By the root's own account, the new rules or masters were in place after so many seconds."""

    what: str
    recovery_seconds: float | None
    is_repair: bool = False


@dataclass(frozen=True)
class Disruption:
    """`decisions` are those at the slot's end, and `history` is all that it has had.

    Both times run from the first failure, and are of the flows that are still served: to the
    sending of their last lost packet, and until each had a packet delivered after its last lost
    one. The `undelivered` ones lost packets even after the root had said that all was well.

    `failed` is all that is broken at the slot's end. The root's last plan around a failure took
    `planning_seconds` of real time, and `problem` is what went wrong in its recovery. It
    `is_harmless` if it only repaired parts that carry packets, which should cost none.
    """

    recoveries: tuple[Recovery, ...]
    last_loss_seconds: float | None
    root: str
    decisions: tuple[Decision, ...]
    history: tuple[Decision, ...]
    failed: Outage
    delivered_again_seconds: float | None
    undelivered: tuple[str, ...]
    planning_seconds: float = 0.0
    problem: str = ""
    is_harmless: bool = False


async def await_recovery(testbed: AnyTestbed, events: Iterable[Event]) -> Configuration:
    """The root's state once it says that it has dealt with the events, or has had long enough."""
    await settled(testbed, events, _RECOVERY_TIMEOUT_S)
    return await testbed.state()


async def settled(testbed: AnyTestbed, events: Iterable[Event], patience_s: float) -> bool:
    """Wait until the root has dealt with these events, and has nothing else to do."""
    loop = asyncio.get_running_loop()
    deadline = loop.time() + patience_s
    while loop.time() < deadline:
        condition = await testbed.condition()
        if condition.is_settled and all(dealt_with(testbed, e, condition) for e in events):
            return True
        await asyncio.sleep(_POLL_S)
    return False


async def assess(testbed: AnyTestbed, state: Configuration, played: Played) -> Disruption:
    """Send some more packets of each flow that the root claims to serve, to see that it does."""
    served = [each for each in state.plan if each.decision.accepted]
    testbed.middleboxes.filtered.clear()
    async with in_background(testbed, served) as trial:
        packets = 0 if testbed.simulation else _TRIAL_PACKETS_A_FLOW * len(served)
        await asyncio.sleep(_SHORTEST_TRIAL_S + packets / BACKGROUND_PACKETS_A_SECOND)
        tallies = await trial.stop()
    testbed.count_filtered(served, tallies)
    ended_at, undelivered = asyncio.get_running_loop().time(), []
    history = (await testbed.state()).history
    for each in served:
        name, tally = each.flow.id, tallies[each.flow.id]
        trails = testbed.rulebook.trails((d for d in history if d.id == name), each.flow.chain)
        if (
            sum(tally.trails[trail] for trail in trails) + tally.dropped + tally.filtered
            < tally.sent
        ):
            undelivered.append(name)
    first = min(played.failed_at.values())
    gaps = [played.gaps[each.flow.id] for each in served if each.flow.id in played.gaps]
    resumed_at = max((gap.resumed_at or ended_at for gap in gaps), default=first)
    condition = await testbed.condition()
    done_at = {each: dealt_with(testbed, each, condition) for each in played.failed_at}
    return Disruption(
        recoveries=tuple(
            Recovery(
                str(event),
                (done := done_at[event]) and max(0.0, done - at),
                event.action == "repair",
            )
            for event, at in played.failed_at.items()
        ),
        last_loss_seconds=max((max(0.0, gap.last_lost_at - first) for gap in gaps), default=None),
        root=testbed.root or "root",
        decisions=tuple(each.decision for each in state.plan),
        history=history,
        failed=frozenset(testbed.broken),
        delivered_again_seconds=None if undelivered else max(0.0, resumed_at - first),
        undelivered=tuple(undelivered),
        planning_seconds=condition.planning_seconds,
        problem=condition.problem,
        is_harmless=all(e.action == "repair" and e.part.kind != "controller" for e in done_at),
    )


def dealt_with(testbed: AnyTestbed, event: Event, condition: Condition) -> float | None:
    """When the root did. While a switch is down, so are its links and its middlebox."""
    changed_at, part = dict(condition.changed_at), event.part
    switches = [Part("switch", (name,)) for name in part.ids if part.kind != "controller"]
    avoided = condition.outage.intersection((part, *switches))
    if event.action != "repair":
        return min((changed_at[each] for each in avoided), default=None)
    if part.kind == "link" and testbed.broken.intersection(switches):
        return _AT_ONCE
    # A switch is back once its links are, but for those that have failed themselves.
    links = (e for e in condition.outage if e.kind == "link" and part.kind == "switch")
    lagging = [
        link
        for link in links
        if part.ids[0] in link.ids
        and not testbed.broken & {link, *(Part("switch", (name,)) for name in link.ids)}
    ]
    return None if avoided or lagging else changed_at.get(part, _AT_ONCE)
