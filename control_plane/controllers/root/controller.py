"""The root controller. It plans with the local controllers, and reaches switches through them."""

import asyncio
from collections.abc import Awaitable, Sequence
from contextlib import suppress
from dataclasses import replace

from control_plane.controllers import messages
from control_plane.controllers.cluster.membership import Membership
from control_plane.controllers.cluster.rpc import Caller
from control_plane.controllers.local.probes import probe_round_s, too_lossy
from control_plane.controllers.messages import (
    Condition,
    Configuration,
    Deployment,
    Installation,
    Installed,
    Planned,
    Planning,
    Report,
    Tables,
    Update,
    Watch,
)
from control_plane.controllers.root.delegate import with_delegate
from control_plane.controllers.root.diagnosis import Diagnosis
from control_plane.controllers.root.replanning import Remarks, TrafficWatch
from control_plane.controllers.root.store import Store
from control_plane.controllers.root.update import DRAIN_POLL_S, Updater
from control_plane.errors import ControlError, Unavailable
from control_plane.planning.model.cancellation import in_thread
from control_plane.planning.model.feedback import predict
from control_plane.planning.model.moves import PreviousSlot
from control_plane.planning.model.plan import Decision
from control_plane.planning.model.validator import validate
from control_plane.planning.paper.directing import Assignment, Directed
from control_plane.planning.paper.rl_rfrd import Delegate
from control_plane.planning.planner import ALGORITHMS, find_algorithm, solve
from control_plane.planning.recovering import leaving_alone, working
from p4steer_base.phrases import duration
from topologies.model import Topology
from topologies.outage import Outage, Part, degraded

# A repair is acted on after this many probe rounds, so that a switch's links come back with it.
_HOLD_DOWN_ROUNDS = 4
_RETRY_S = 1.0
# A later plan may keep a route that has a much shorter timeout.
_LONGEST_SWEEP_S = 0.25


class RootController:
    """One term of office. It goes on from the last configuration of the term before."""

    def __init__(
        self, deployment: Deployment, members: Membership, planner: Caller, store: Store
    ) -> None:
        self._deployment, self._members, self._planner = deployment, members, planner
        self._topology, self._settings = deployment.topology, deployment.settings
        self._updater = Updater(deployment, members, store)
        self._diagnosis = Diagnosis(deployment, members, frozenset())
        self._changing, self.is_ready = asyncio.Lock(), asyncio.Event()
        self._avoided: Outage = frozenset()
        self._changed_at: dict[Part, float] = {}
        self._remarks, self._planning_seconds = Remarks(), 0.0

    async def run(self) -> None:
        """Take over, and then keep the plan in step with what fails and what is repaired."""
        if self._members.view.epoch:
            await self._updater.take_over()
            known = self._updater.configuration.outage
            self._diagnosis = Diagnosis(self._deployment, self._members, known)
            self._note_avoided(known)
        self.is_ready.set()
        async with asyncio.TaskGroup() as tasks:
            if self._settings.detect_failures:
                tasks.create_task(self._examine())
                tasks.create_task(self._heal())
            if self._settings.replans:
                parts = self._updater, self._changing, self._plan_around, self._remarks
                tasks.create_task(TrafficWatch(self._deployment, *parts).run())
            tasks.create_task(self._sweep())
            await asyncio.Future()

    async def start(self, _: None) -> None:
        async with self._changing:
            await self._updater.configure(Configuration(is_starting=True))
            dead = too_lossy(self._topology, self._settings)
            await self._updater.configure(Configuration(outage=dead))
            self._note_avoided(dead)

    async def plan(self, planning: Planning) -> Planned:
        return await self._plan_around(self._updater.configuration.outage, planning)

    async def install(self, order: Installation) -> Installed:
        """If a part has failed since the order was planned, it is planned again.

        If the rule budgets leave no room to drain, it waits for two timeouts for the routes that
        are kept already to go. Then it is refused, and the old plan stays.
        """
        updater, clock = self._updater, asyncio.get_running_loop().time
        began, self._remarks.notice = clock(), ""
        before, cause = await self._install_if_room(order)
        while first := cause:
            kept = [
                each.pins.idle_s for each in updater.configuration.plan if each.pins and each.kept
            ]
            if not kept or clock() > began + 2 * max(kept):
                raise ControlError(
                    f"the new plan is refused, for want of room to drain: {cause}; "
                    "raise that budget, or let connections break with --no-pinning"
                )
            await self.await_change(updater.configuration.version)
            before, cause = await self._install_if_room(order)
            waited = duration(clock() - began)
            self._remarks.notice = f"the new plan waited {waited} for room to drain: {first}"
        while updater.is_draining:
            await asyncio.sleep(DRAIN_POLL_S)
            async with self._changing:
                await updater.drain()
        return Installed(updater.configuration.plan, updater.writes - before)

    async def watch(self, watch: Watch | None) -> None:
        """Begin to measure the flows and to plan again for their rates, or with None, stop."""
        async with self._changing:
            await self._updater.configure(replace(self._updater.configuration, watch=watch))

    async def state(self, _: None) -> Configuration:
        return self._updater.configuration

    async def await_change(self, version: tuple[int, int]) -> None:
        """Return once the configuration is not of this version, or after a round."""
        if self._updater.configuration.version == version:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._updater.has_changed.wait(), self._settings.round_s)

    async def condition(self, _: None) -> Condition:
        failed, updater = self._diagnosis.failed(), self._updater
        reported = {n for h in self._members.health.values() for n in (*h.reached, *h.lost)}
        is_healing = self._settings.detect_failures and (
            self._needs_healing(frozenset(failed))
            or self._diagnosis.suspects()
            or self._topology.switch.keys() - reported
        )
        is_settled = not (self._changing.locked() or updater.is_draining or is_healing)
        return Condition(
            view=self._members.view,
            version=updater.configuration.version,
            outage=self._avoided,
            changed_at=tuple(self._changed_at.items()),
            failed=tuple(failed.items()),
            is_settled=is_settled,
            problem=self._remarks.problem,
            notice=self._remarks.notice,
            planning_seconds=self._planning_seconds,
            writes=updater.writes,
        )

    async def write(self, update: Update) -> None:
        replies = await self._members.call_locals(messages.WRITE_DOMAIN, update)
        reached = {name for each in replies for name in each}
        if missed := {rule.switch for rule in update.rules} - reached:
            raise Unavailable(f"no controller has control of switch {min(missed)}")

    async def reset_counts(self, _: None) -> None:
        await self._members.call_locals(messages.RESET_DOMAIN, None)

    async def read(self, tables: Tables) -> Report:
        return await self._updater.read(tables)

    async def _examine(self) -> None:
        while True:
            await asyncio.sleep(self._settings.round_s / 4)
            with suppress(ControlError):  # The next round sees whatever failed during this one.
                await self._diagnosis.examine()

    async def _heal(self) -> None:
        loop, updater = asyncio.get_running_loop(), self._updater
        hold_down_s = _HOLD_DOWN_ROUNDS * probe_round_s(self._topology, self._settings)
        last, steady_at, drain_at, retry_at = self._avoided, 0.0, 0.0, 0.0
        while True:
            await asyncio.sleep(self._settings.round_s / 4)
            async with self._changing:
                outage = frozenset(self._diagnosis.failed())
                if outage != last:
                    last, steady_at, retry_at = outage, loop.time() + hold_down_s, 0.0
                is_due = loop.time() >= retry_at and (
                    loop.time() >= steady_at or not outage < updater.configuration.outage
                )
                try:
                    if updater.has_started and is_due and self._needs_healing(outage):
                        await self._recover(outage)
                    elif updater.is_draining and loop.time() >= drain_at:
                        drain_at = loop.time() + DRAIN_POLL_S
                        await updater.drain()
                except Unavailable:
                    pass  # Tried again once the controllers agree on who is in service.
                except ControlError as error:
                    self._remarks.problem, retry_at = str(error), loop.time() + _RETRY_S

    async def _sweep(self) -> None:
        """Take out each kept route once its connections have ended."""
        updater = self._updater
        while True:
            period_s = updater.idle_routes.period_s(updater.configuration.plan)
            if period_s is None:
                await updater.has_changed.wait()
                continue
            await asyncio.sleep(min(period_s, _LONGEST_SWEEP_S))
            with suppress(ControlError):  # The next round tries again.
                await updater.sweep(self._changing)

    async def _install_if_room(self, order: Installation) -> tuple[int, str]:
        """Gives the writes before it, and why it was not installed if there is no room to drain."""
        updater = self._updater
        async with self._changing:
            before, outage = updater.writes, updater.configuration.outage
            self._remarks.problem = ""
            if self._is_outdated(order.outage, outage):
                again = await self._replanned(order.planning, order.decisions, order.outage, outage)
                order = replace(again, hitless=order.hitless)
            if not (cause := updater.shortage(order, outage)):
                await updater.install(order, outage)
        return before, cause

    def _needs_healing(self, outage: Outage) -> bool:
        configuration = self._updater.configuration
        return (
            not outage == configuration.outage == self._avoided
            or self._updater.configured_view != self._members.view
            or self._updater.is_overtaken
            or bool(
                configuration.planning and self._is_outdated(configuration.planned_around, outage)
            )
        )

    def _is_outdated(self, planned_around: Outage, outage: Outage) -> bool:
        """A controller's death moves no flow until the next plan, so that none loses a packet."""
        felt = frozenset(p for p in outage if p.kind != "controller" or p in planned_around)
        return felt != planned_around and (
            degraded(self._topology, felt) != degraded(self._topology, planned_around)
        )

    async def _recover(self, outage: Outage) -> None:
        old = self._updater.configuration
        if old.planning and self._is_outdated(old.planned_around, outage):
            self._remarks.problem, earlier = "", [each.decision for each in old.plan]
            order = await self._replanned(old.planning, earlier, old.planned_around, outage)
            decisions, self._remarks.notice = self._updater.with_room(
                old.planning, outage, order.decisions
            )
            await self._updater.install(replace(order, decisions=decisions), outage)
        else:
            await self._updater.configure(replace(old, outage=outage))
        self._note_avoided(outage)

    def _note_avoided(self, outage: Outage) -> None:
        now = asyncio.get_running_loop().time()
        self._changed_at |= dict.fromkeys(sorted(outage ^ self._avoided), now)
        self._avoided = outage

    async def _replanned(
        self, planning: Planning, earlier: Sequence[Decision], around: Outage, outage: Outage
    ) -> Installation:
        """The `earlier` decisions were planned `around` other failures.

        Unless one of those is repaired, the decisions that still work stay as far as they can. So
        they do if the algorithm fails.
        """
        left, flows = degraded(self._topology, outage), predict(planning.flows, planning.statistics)
        options = planning.options
        await asyncio.sleep(self._settings.planning_s)
        try:
            planned = await self._plan_around(outage, planning, PreviousSlot(flows, tuple(earlier)))
            by_id = {e.id: e for e in planned.solution.decisions}
            self._planning_seconds = planned.seconds
            validate(left, flows, planned.solution.decisions, options)
            decisions = tuple(by_id[each.id] for each in flows)
            if _only_fails(self._topology, around, outage):
                decisions = await in_thread(leaving_alone, left, flows, earlier, decisions, options)
        except Unavailable:
            raise
        except Exception as error:  # noqa: BLE001 - whatever it is, the network must stay safe
            self._remarks.could_not_plan(error)
            kept = working(left, flows, earlier, options)
            reason = "its route failed, and so did replanning"
            decisions = tuple(kept.get(e.id) or Decision(e.id, reason=reason) for e in flows)
        return Installation(planning, decisions, outage, hitless=True)

    async def _plan_around(
        self, outage: Outage, planning: Planning, previous: PreviousSlot | None = None
    ) -> Planned:
        """Run the planning code of `p4steer plan`, with each L_RD at its own local controller.

        --max-moved counts from the `previous` routes.
        """
        if planning.algorithm not in ALGORITHMS:
            return await self._planner.call(messages.PLAN_OWN, (planning, outage))

        def direct(controller: str, assignment: Assignment) -> Awaitable[Directed]:
            members = self._members
            # Another stands in for a controller that the plan does not yet know to be dead.
            name = controller if controller in members.view.living else members.view.living[-1]
            return members.call(name, messages.DIRECT, (assignment, outage, planning.taken))

        def plan(delegate: Delegate) -> Planned:
            algorithm = find_algorithm(planning.algorithm, delegate)
            flows = predict(planning.flows, planning.statistics)
            left = planning.network(self._topology, outage)
            solved = solve(left, flows, algorithm, planning.options, previous, planning.outcomes)
            return Planned(*solved, outage)

        return await with_delegate(plan, direct)


def _only_fails(topology: Topology, before: Outage, now: Outage) -> bool:
    """Whether more of what carries packets has failed, and none of it has come back.

    A switch that is blamed in place of its links is no repair.
    """
    then, left, both = (
        degraded(topology, frozenset(part for part in outage if part.kind != "controller"))
        for outage in (before, now, before | now)
    )
    return both == left != then
