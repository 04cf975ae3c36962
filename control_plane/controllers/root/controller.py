"""The root controller. It plans with the local controllers, and reaches switches through them."""

import asyncio
from collections.abc import Awaitable, Sequence
from contextlib import suppress
from dataclasses import replace

from control_plane.controllers import messages
from control_plane.controllers.cluster.membership import Membership
from control_plane.controllers.cluster.rpc import Caller, for_caller
from control_plane.controllers.cluster.tasks import all_of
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
from control_plane.controllers.root.replanning import Replanner
from control_plane.controllers.root.store import Store
from control_plane.controllers.root.update import Updater
from control_plane.errors import ControlError, InvalidPlan, Unavailable
from control_plane.planning.model.feedback import predict
from control_plane.planning.model.moves import PreviousSlot
from control_plane.planning.model.plan import Decision
from control_plane.planning.model.validator import fits, validate
from control_plane.planning.paper.directing import Assignment, Directed
from control_plane.planning.paper.rl_rfrd import Delegate
from control_plane.planning.planner import ALGORITHMS, find_algorithm, solve
from topologies.outage import Outage, Part, degraded

_DRAIN_POLL_S = 0.03
# A repair is acted on after this many probe rounds, so that a switch's links come back with it.
_HOLD_DOWN_ROUNDS = 4
_RETRY_S = 1.0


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
        self._problem, self._planning_seconds = "", 0.0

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
                tasks.create_task(self._follow_traffic())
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
        """If a part has failed since the order was planned, it is planned again."""
        updater = self._updater
        async with self._changing:
            before, outage = updater.writes, updater.configuration.outage
            self._problem = ""
            if self._is_outdated(order.outage, outage):
                order = replace(
                    await self._replanned(order.planning, order.decisions, outage),
                    hitless=order.hitless,
                )
            await updater.install(order, outage)
        while updater.is_draining:
            await asyncio.sleep(_DRAIN_POLL_S)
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
            problem=self._problem,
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
                        drain_at = loop.time() + _DRAIN_POLL_S
                        await updater.drain()
                except Unavailable:
                    pass  # Tried again once the controllers agree on who is in service.
                except ControlError as error:
                    self._problem, retry_at = str(error), loop.time() + _RETRY_S

    async def _follow_traffic(self) -> None:
        """Serve each watch for as long as it is in the configuration, and drain what it leaves."""
        updater = self._updater
        while True:
            if watch := updater.configuration.watch:
                replanner = Replanner(self._deployment, updater, self._plan_around, watch)
                work = all_of(self._measure(replanner), self._replan(replanner))
                serving = asyncio.create_task(work)
                try:
                    while updater.configuration.watch == watch and not serving.done():
                        await self._drain_or_wait()
                    if serving.done():
                        serving.result()
                finally:
                    serving.cancel()
            else:
                await self._drain_or_wait()

    async def _drain_or_wait(self) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._updater.has_changed.wait(), _DRAIN_POLL_S)
            return
        if self._updater.is_draining and not self._settings.detect_failures:  # Or healing does.
            async with self._changing:
                await self._updater.drain()

    async def _measure(self, replanner: Replanner) -> None:
        loop = asyncio.get_running_loop()
        while True:
            due = loop.time() + replanner.watch.period_s
            with suppress(ControlError):  # A controller is being replaced.
                await replanner.measure()
            await asyncio.sleep(due - loop.time())

    async def _replan(self, replanner: Replanner) -> None:
        """Planning holds no lock, so its plan is dropped if another has come meanwhile."""
        updater = self._updater
        while True:
            await replanner.has_sample.wait()
            replanner.has_sample.clear()
            old = updater.configuration
            try:
                if order := await replanner.decide(old):
                    await asyncio.shield(self._install_after(old, order))
            except Unavailable:
                pass  # Tried again once the controllers agree on who is in service.
            except Exception as error:  # noqa: BLE001 - whatever it is, the old plan stays
                self._problem = _could_not_plan(error)

    async def _install_after(self, old: Configuration, order: Installation) -> None:
        async with self._changing:
            now = self._updater.configuration
            if (now.plan, now.outage, now.watch) == (old.plan, old.outage, old.watch):
                await self._updater.install(replace(order, outage=old.planned_around), now.outage)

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
            self._problem = ""
            order = await self._replanned(old.planning, [e.decision for e in old.plan], outage)
            await self._updater.install(order, outage)
        else:
            await self._updater.configure(replace(old, outage=outage))
        self._note_avoided(outage)

    def _note_avoided(self, outage: Outage) -> None:
        now = asyncio.get_running_loop().time()
        self._changed_at |= dict.fromkeys(sorted(outage ^ self._avoided), now)
        self._avoided = outage

    async def _replanned(
        self, planning: Planning, earlier: Sequence[Decision], outage: Outage
    ) -> Installation:
        """If the algorithm fails, the `earlier` decisions that still work are kept."""
        left, flows = degraded(self._topology, outage), predict(planning.flows, planning.statistics)
        await asyncio.sleep(self._settings.planning_s)
        try:
            planned = await self._plan_around(outage, planning, PreviousSlot(flows, tuple(earlier)))
            decisions, self._planning_seconds = planned.solution.decisions, planned.seconds
            validate(left, flows, decisions, planning.options)
        except Unavailable:
            raise
        except Exception as error:  # noqa: BLE001 - whatever it is, the network must stay safe
            self._problem = _could_not_plan(error)
            options = replace(planning.options, redirect_ratio=1.0)
            decisions = tuple(
                decision
                if fits(left, [flow], [decision], options)
                else Decision(flow.id, reason="its route failed, and so did replanning")
                for flow, decision in zip(flows, earlier, strict=True)
            )
        by_id = {each.id: each for each in decisions}
        return Installation(planning, tuple(by_id[f.id] for f in flows), outage, hitless=True)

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
            return members.call(name, messages.DIRECT, (assignment, outage))

        def plan(delegate: Delegate) -> Planned:
            algorithm = find_algorithm(planning.algorithm, delegate)
            flows = predict(planning.flows, planning.statistics)
            left = degraded(self._topology, outage)
            solved = solve(left, flows, algorithm, planning.options, previous, planning.outcomes)
            return Planned(*solved, outage)

        return await with_delegate(plan, direct)


def _could_not_plan(error: Exception) -> str:
    cause = str(error) if isinstance(error, InvalidPlan) else str(for_caller(error))
    return f"the algorithm could not plan again: {cause}"
