"""What a failure cost, and whether packets flow again."""

import asyncio
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from control_plane.planning.model.plan import Decision
from control_plane.rules.labelling import LabelledFlow
from p4steer.experiment.events import settled
from p4steer.experiment.observations import Gap
from p4steer.experiment.routes import delivered_as_planned, periods_of
from p4steer.experiment.testbed import AnyTestbed
from p4steer.experiment.timeline import Happening, Timeline
from p4steer.experiment.workloads.workload import Workload
from topologies.outage import Outage

_RECOVERY_TIMEOUT_S = 30.0


@dataclass(frozen=True)
class Recovery:
    """By the root's own account, the new rules or masters were in place after so many seconds.

    The event came `at_s` into its slot, and `is_undone` if a later one of the slot reversed it.
    """

    what: str
    recovery_seconds: float | None
    is_repair: bool = False
    at_s: float = 0.0
    is_undone: bool = False


@dataclass(frozen=True)
class Disruption:
    """`decisions` are those at the slot's end.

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
    failed: Outage
    delivered_again_seconds: float | None
    undelivered: tuple[str, ...]
    planning_seconds: float = 0.0
    problem: str = ""
    is_harmless: bool = False


@dataclass(frozen=True)
class SlotEnd:
    """The `plan` in force once a slot's events were over, made around `outage`, and `at` what time.

    It `is_steady` if the root had nothing left to do. The other fields are as in a Disruption.
    """

    plan: Sequence[LabelledFlow]
    outage: Outage
    broken: Outage
    at: float
    root: str
    is_steady: bool = True
    undelivered: tuple[str, ...] = ()
    planning_seconds: float = 0.0
    problem: str = ""


async def await_recovery(testbed: AnyTestbed, timeline: Timeline) -> None:
    """Until the root says that it has dealt with the events, or has had long enough."""
    standing = [each.event for each in timeline.happened if not each.is_undone]
    await settled(testbed, standing, _RECOVERY_TIMEOUT_S)


async def try_again(
    testbed: AnyTestbed, workload: Workload, served: Sequence[LabelledFlow], timeline: Timeline
) -> tuple[str, ...]:
    """Send some more packets of each flow that the root claims to serve. Gives those that fail."""
    testbed.middleboxes.filtered.clear()
    trial = await workload.in_background(testbed, served)
    try:
        await asyncio.sleep(workload.trial_s(len(served)))
        tallies = await trial.stop()
    finally:
        trial.cancel()
    testbed.count_filtered(served, tallies)
    await timeline.catch_up()
    periods = periods_of(served, timeline.plans)

    def arrives(name: str) -> bool:
        tally, plans = tallies[name], (each.flow for each in periods[name])
        delivered = delivered_as_planned(testbed.rulebook, tally, *plans)
        return delivered + tally.dropped + tally.filtered >= tally.sent

    return tuple(name for name in periods if not arrives(name))


def disruption_of(
    happened: Sequence[Happening], end: SlotEnd, gaps: Mapping[str, Gap]
) -> Disruption:
    served = [each.flow.id for each in end.plan if each.decision.accepted]
    first, hit = happened[0].at, [gaps[name] for name in served if name in gaps]
    resumed_at = max((gap.resumed_at or end.at for gap in hit), default=first)
    return Disruption(
        recoveries=tuple(
            Recovery(
                str(each.event),
                each.dealt_with_at and max(0.0, each.dealt_with_at - each.at),
                each.event.action == "repair",
                each.slot_s,
                each.is_undone,
            )
            for each in happened
        ),
        last_loss_seconds=max((max(0.0, gap.last_lost_at - first) for gap in hit), default=None),
        root=end.root,
        decisions=tuple(each.decision for each in end.plan),
        failed=end.broken,
        delivered_again_seconds=None if end.undelivered else max(0.0, resumed_at - first),
        undelivered=end.undelivered,
        planning_seconds=end.planning_seconds,
        problem=end.problem,
        is_harmless=all(
            each.event.action == "repair" and each.event.part.kind != "controller"
            for each in happened
        ),
    )
