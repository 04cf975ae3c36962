"""One slot's timeline: the events that it causes, and the changes of plan that follow."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby

from control_plane.controllers.messages import AWAIT_CHANGE, WATCH, Condition, PlanChange, Watch
from p4steer.experiment.events import cause, dealt_with
from p4steer.experiment.testbed import AnyTestbed
from p4steer.inputs.failures import Event, TimedEvent
from p4steer.inputs.surges import Surge
from traffic.packets.receiver import Tally
from traffic.simulation import BYTES_A_MEGABIT
from traffic.synthetic.timetable import Surges

Count = Callable[[], Mapping[str, Tally]]
"""Gives a copy of each flow's tally of the slot so far."""


@dataclass
class Happening:
    """An event that has happened. Times are by the event loop's clock, but for `slot_s`.

    It `is_undone` once a later event of the slot has put its part back as it was.
    """

    event: Event
    slot_s: float
    at: float
    dealt_with_at: float | None = None
    is_undone: bool = False


@dataclass
class NewPlan:
    """A change of plan, `slot_s` into the slot, with the `tallies` when it was noticed.

    It `is_handover` if it led into the slot, before any of its packets were sent.
    """

    change: PlanChange
    tallies: Mapping[str, Tally]
    is_handover: bool
    slot_s: float = 0.0


@dataclass(frozen=True)
class Script:
    """What is to happen in a slot of so many `seconds`, and how often the root looks at its rates.

    `factors` has, by flow, the times of its `surges` and their multiples of its rate at the start.
    """

    seconds: float = 1.0
    events: Sequence[TimedEvent] = ()
    surges: Sequence[Surge] = ()
    factors: Mapping[str, Surges] = field(default_factory=dict)
    replan_every_s: float | None = None


class Timeline:
    """If traffic never pauses, a slot `follows` other traffic, or `is_followed` by it, or both.

    Changes of plan count from `since`, a time of the event loop's clock, or else from now.
    """

    def __init__(
        self,
        testbed: AnyTestbed,
        script: Script | None = None,
        since: float | None = None,
        follows: bool = False,
        is_followed: bool = False,
    ) -> None:
        self._testbed, self._loop = testbed, asyncio.get_running_loop()
        self.script = script = script or Script()
        self.events, self._made_at = script.events, self._loop.time()
        self.is_timed = bool(script.events or script.surges or script.replan_every_s)
        """Whether it matters when, within the slot, each packet is sent."""
        self.follows, self.is_followed = follows, is_followed
        self.has_changes = self.plan_may_change or since is not None
        self.since = self._loop.time() if since is None else since
        self.happened: list[Happening] = []
        self.notices: dict[str, None] = {}
        """What the root said that its changes of plan had to wait for or leave undone."""
        self._plans: dict[object, NewPlan] = {}
        self._start, self._stretch, self._version = 0.0, 1.0, (0, 0)
        self._count: Count = dict
        self.on_start: Callable[[], Awaitable[object]] = lambda: asyncio.sleep(0)
        self.has_ended = asyncio.Event()
        """Set as the slot's time ends, if it `is_followed`."""

    @property
    def plan_may_change(self) -> bool:
        """Whether some of the slot's packets could meet another plan."""
        return bool(self.events or self.script.replan_every_s) or self.is_followed

    @property
    def plans(self) -> list[NewPlan]:
        plans = self._plans.values()
        return [replace(e, slot_s=(e.change.at - self._start) / self._stretch) for e in plans]

    async def begin_traffic(
        self, bytes_a_second: float = BYTES_A_MEGABIT, stretch: float = 1
    ) -> None:
        """Before any warm-up. A flow of 1 Mbit/s sends so many bytes in a second of the slot."""
        if period_s := self.script.replan_every_s:
            watch = Watch(period_s * stretch, bytes_a_second / stretch, stretch)
            await self._testbed.ask(WATCH, watch)

    async def unfold(self, count: Count, stretch: float = 1.0) -> None:
        """The slot begins now. A second of it takes `stretch` on the clock."""
        self._start, self._stretch, self._count = self._loop.time(), stretch, count
        await asyncio.gather(self.on_start(), self._cause_events(), self._end_watch())

    async def follow(self) -> None:
        """Ask the root at each change and every round, since it remembers only the latest."""
        if not (self.events or self.script.replan_every_s):
            await self.has_ended.wait()
        while True:
            await self.catch_up()
            await self._testbed.ask(AWAIT_CHANGE, self._version)

    async def catch_up(self) -> Condition:
        """Note what the root has done so far."""
        condition = await self._testbed.condition()
        if condition.notice:
            self.notices[condition.notice] = None
        for each in self.happened:
            if not (each.is_undone or (each.dealt_with_at and self.has_ended.is_set())):
                each.dealt_with_at = dealt_with(self._testbed, each.event, condition)
        if condition.version != self._version:
            state = await self._testbed.state()
            self._version = state.version
            for change in (each for each in state.changes if each.at >= self.since):
                if known := self._plans.get(key := (change.at, change.version)):
                    known.change = change
                else:
                    tallies = self._count() if change.at >= self._start else {}
                    self._plans[key] = NewPlan(change, tallies, change.at < self._made_at)
        return condition

    async def _end_watch(self) -> None:
        """Or the root would take the slot's end for a change of the flows' rates."""
        if self.script.replan_every_s:
            await asyncio.sleep(self.script.seconds * self._stretch)
            await self._testbed.ask(WATCH, None)

    async def _cause_events(self) -> None:
        for at_s, together in groupby(self.events, lambda each: each.at_s):
            await asyncio.sleep(self._start + at_s * self._stretch - self._loop.time())
            # A middlebox is broken through its switch and its controller, so it goes before them.
            events = (each.event for each in together)
            for event in sorted(
                events, key=lambda each: (each.action != "repair", each.part.kind != "middlebox")
            ):
                now = self._loop.time()
                self.happened.append(Happening(await cause(self._testbed, event), at_s, now))
                for each in self.happened:
                    is_broken = each.event.part in self._testbed.broken
                    each.is_undone |= is_broken == (each.event.action == "repair")
