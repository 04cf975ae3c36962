"""Breaking and repairing the parts of a running network. No controller is told."""

import asyncio
from collections.abc import Sequence

from control_plane.errors import ControlError
from control_plane.rules.rule import Rule
from p4steer.experiment.testbed import AnyTestbed
from p4steer.inputs.failures import Event, broken_after, with_root_named
from topologies.outage import Part


async def fail_after(
    testbed: AnyTestbed, events: Sequence[Event], seconds: float
) -> dict[Event, float]:
    """Gives when each event happened, by the event loop's clock."""
    await asyncio.sleep(seconds)
    happened: dict[Event, float] = {}
    for event in sorted(
        events, key=lambda each: (each.action != "repair", each.part.kind != "middlebox")
    ):
        at = asyncio.get_running_loop().time()
        happened[await cause(testbed, event)] = at
    return happened


async def cause(testbed: AnyTestbed, event: Event) -> Event:
    """Gives the event, with the root as whoever it was."""
    controllers, is_repair = testbed.controllers, event.action == "repair"
    event = with_root_named(event, controllers.names, testbed.broken)
    if not is_repair:
        testbed.broken = broken_after(event, testbed.broken)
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
        testbed.broken = broken_after(event, testbed.broken)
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
