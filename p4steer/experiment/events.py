"""Breaking and repairing the parts of a running network. No controller is told."""

import asyncio
from collections.abc import Iterable

from control_plane.controllers.messages import Condition
from control_plane.errors import ControlError
from control_plane.rules.rule import Rule
from p4steer.experiment.testbed import AnyTestbed
from p4steer.inputs.failures import Event, broken_after, with_root_named
from topologies.outage import Part

_POLL_S = 0.05
# For an event that the root need not act on, a time before any.
_AT_ONCE = -1.0


async def cause(testbed: AnyTestbed, event: Event) -> Event:
    """Gives the event, with the root as whoever it was."""
    controllers, is_repair = testbed.controllers, event.action == "repair"
    event = with_root_named(event, controllers.names, testbed.broken)
    testbed.events.append(event)
    if not is_repair:
        testbed.set_broken(broken_after(event, testbed.broken))
    match event.part.kind, event.action:
        case "controller", "fail":
            await controllers.kill(event.part.ids[0])
        case "controller", "freeze":
            controllers.freeze(event.part.ids[0])
        case "controller", "repair":
            await controllers.restart(event.part.ids[0])
        case "middlebox", _:
            await _set_middlebox(testbed, event.part.ids[0], is_repair)
        case _, "repair":
            await testbed.network.repair(event.part)
        case _:
            await testbed.network.fail(event.part)
    if is_repair:
        testbed.set_broken(broken_after(event, testbed.broken))
    return event


async def _set_middlebox(testbed: AnyTestbed, switch: str, works: bool) -> None:
    """It is a stage of its switch, with no process to kill. No controller reads this table."""
    rule = Rule(switch, "outage", {}, "out_of_order", priority=1)
    if Part("switch", (switch,)) in testbed.broken:
        return
    try:
        await testbed.write("delete" if works else "insert", [rule])
    except ControlError:
        # A write whose controller failed before it answered is made again, and may find itself.
        if works or rule not in [each.rule for each in (await testbed.read("outage")).readings]:
            raise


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


def dealt_with(testbed: AnyTestbed, event: Event, condition: Condition) -> float | None:
    """When the root did. While a switch is down, so are its links and its middlebox."""
    changed_at, part = dict(condition.changed_at), event.part
    switches = [Part("switch", (name,)) for name in part.ids if part.kind != "controller"]
    if part in testbed.too_lossy:
        return _AT_ONCE
    outage = condition.outage - testbed.too_lossy
    avoided = outage.intersection((part, *switches))
    if event.action != "repair":
        return min((changed_at[each] for each in avoided), default=None)
    if part.kind == "link" and testbed.broken.intersection(switches):
        return _AT_ONCE
    # A switch is back once its links are, but for those that have failed themselves.
    links = (e for e in outage if e.kind == "link" and part.kind == "switch")
    lagging = [
        link
        for link in links
        if part.ids[0] in link.ids
        and not testbed.broken & {link, *(Part("switch", (name,)) for name in link.ids)}
    ]
    return None if avoided or lagging else changed_at.get(part, _AT_ONCE)
