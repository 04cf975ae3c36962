"""What a failure cost, and whether packets flow again."""

import asyncio
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

from control_plane.controllers.messages import Configuration
from control_plane.errors import ControlError
from control_plane.planning.model.plan import Decision
from p4steer.experiment.background import in_background
from p4steer.experiment.played import Played
from p4steer.experiment.scaled_traffic import BACKGROUND_PACKETS_A_SECOND
from p4steer.experiment.testbed import AnyTestbed
from topologies.outage import Outage, Part

_RECOVERY_TIMEOUT_S = 30.0
_POLL_S = 0.05
_TRIAL_PACKETS_A_FLOW, _SHORTEST_TRIAL_S = 4, 0.02


@dataclass(frozen=True)
class Recovery:
    """By the root's own account, the new rules or masters were in place after so many seconds."""

    what: str
    recovery_seconds: float | None


@dataclass(frozen=True)
class Disruption:
    """`decisions` are those at the slot's end, and `history` is all that it has had.

    Both times run from the first failure, and are of the flows that are still served: to the
    sending of their last lost packet, and until each had a packet delivered after its last lost
    one. The `undelivered` ones lost packets even after the root had said that all was well.
    """

    recoveries: tuple[Recovery, ...]
    last_loss_seconds: float | None
    root: str
    decisions: tuple[Decision, ...]
    history: tuple[Decision, ...]
    failed: Outage
    delivered_again_seconds: float | None
    undelivered: tuple[str, ...]


async def await_recovery(testbed: AnyTestbed, failed_at: Mapping[Part, float]) -> Configuration:
    """The root's state once it says that it has dealt with the failures, or has had long enough."""
    loop = asyncio.get_running_loop()
    deadline = loop.time() + _RECOVERY_TIMEOUT_S
    while loop.time() < deadline:
        with suppress(ControlError):  # A new root may still be calling the dead.
            state = await testbed.state()
            if all(_recovered_at(part, dict(state.recovered)) for part in failed_at):
                break
        await asyncio.sleep(_POLL_S)
    return await testbed.state()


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
    recovered = dict(state.recovered)
    return Disruption(
        recoveries=tuple(
            Recovery(str(part), (done := _recovered_at(part, recovered)) and max(0.0, done - at))
            for part, at in played.failed_at.items()
        ),
        last_loss_seconds=max((max(0.0, gap.last_lost_at - first) for gap in gaps), default=None),
        root=testbed.root or "root",
        decisions=tuple(each.decision for each in state.plan),
        history=history,
        failed=frozenset(played.failed_at),
        delivered_again_seconds=None if undelivered else max(0.0, resumed_at - first),
        undelivered=tuple(undelivered),
    )


def _recovered_at(part: Part, recovered: dict[Part, float]) -> float | None:
    """A link or a middlebox is also dealt with once a switch that it needs is."""
    switches = [Part("switch", (name,)) for name in part.ids] if part.kind != "controller" else []
    return min((recovered[each] for each in (part, *switches) if each in recovered), default=None)
