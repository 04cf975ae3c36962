"""Breaking a part of a running network, and measuring what that cost."""

import asyncio
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

from control_plane.errors import ControlError
from control_plane.planning.model.plan import Decision
from control_plane.rules.rule import Rule
from p4steer.experiment.testbed import AnyTestbed
from p4steer.inputs.failures import THE_ROOT
from topologies.outage import Part

_RECOVERY_TIMEOUT_S = 30.0
_POLL_S = 0.05


@dataclass(frozen=True)
class Recovery:
    """`recovery_seconds` runs from the failure until the new rules or masters were in place."""

    what: str
    recovery_seconds: float | None


@dataclass(frozen=True)
class Disruption:
    """`decisions` are those at the slot's end, and `history` is all that it has had.

    `last_loss_seconds` runs from the first failure to the sending of the last packet that was lost
    by a flow which is still served.
    """

    recoveries: tuple[Recovery, ...]
    last_loss_seconds: float | None
    root: str
    decisions: tuple[Decision, ...]
    history: tuple[Decision, ...]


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


async def await_recovery(
    testbed: AnyTestbed, failed_at: dict[Part, float], last_lost_at: Mapping[str, float]
) -> Disruption:
    """`last_lost_at` says when each flow sent the last packet that it lost."""
    loop = asyncio.get_running_loop()
    deadline = loop.time() + _RECOVERY_TIMEOUT_S
    while loop.time() < deadline:
        with suppress(ControlError):  # A new root may still be calling the dead.
            state = await testbed.state()
            if all(_recovered_at(part, dict(state.recovered)) for part in failed_at):
                break
        await asyncio.sleep(_POLL_S)
    state = await testbed.state()
    recoveries = (
        Recovery(
            str(part), (done := _recovered_at(part, dict(state.recovered))) and max(0.0, done - at)
        )
        for part, at in failed_at.items()
    )
    served = {each.flow.id for each in state.plan if each.decision.accepted}
    losses = [at for name, at in last_lost_at.items() if name in served]
    return Disruption(
        tuple(recoveries),
        max(0.0, max(losses) - min(failed_at.values())) if losses else None,
        testbed.root or "root",
        tuple(each.decision for each in state.plan),
        state.history,
    )


def _recovered_at(part: Part, recovered: dict[Part, float]) -> float | None:
    """A link or a middlebox is also dealt with once a switch that it needs is."""
    switches = [Part("switch", (name,)) for name in part.ids] if part.kind != "controller" else []
    return min((recovered[each] for each in (part, *switches) if each in recovered), default=None)
