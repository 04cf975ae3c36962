"""Breaking a part of a running network."""

import asyncio
from collections.abc import Sequence

from control_plane.rules.rule import Rule
from p4steer.experiment.testbed import AnyTestbed
from p4steer.inputs.failures import THE_ROOT
from topologies.outage import Part


async def fail_after(
    testbed: AnyTestbed, parts: Sequence[Part], seconds: float
) -> dict[Part, float]:
    """Gives when each part was broken, by the event loop's clock."""
    await asyncio.sleep(seconds)
    failed = {}
    for part in sorted(parts, key=lambda part: part.kind != "middlebox"):
        at = asyncio.get_running_loop().time()
        failed[await _cause(testbed, part)] = at
    return failed


async def _cause(testbed: AnyTestbed, part: Part) -> Part:
    """Break a part, and tell no controller. Gives the part, with the root as whoever it was."""
    match part.kind:
        case "controller":
            return Part(
                "controller",
                (await testbed.kill_controller(None if part == THE_ROOT else part.ids[0]),),
            )
        case "middlebox":
            # It is a stage of its switch, with no process to kill. No controller reads this table.
            await testbed.write(
                "insert", [Rule(part.ids[0], "outage", {}, "out_of_order", priority=1)]
            )
        case _:
            await testbed.network.fail(part)
    return part
