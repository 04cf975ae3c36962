"""The root controller. It plans with the local controllers, and reaches switches through them."""

import asyncio
from contextlib import suppress
from dataclasses import replace

from control_plane.controllers import messages
from control_plane.controllers.membership import Membership
from control_plane.controllers.messages import (
    Configuration,
    Deployment,
    Installation,
    Installed,
    Planned,
    Planning,
    Report,
    Tables,
    Update,
)
from control_plane.controllers.updating import Updater
from control_plane.errors import ControlError
from control_plane.planning.model.feedback import predict
from control_plane.planning.model.validator import validate
from control_plane.planning.paper.directing import Assignment, Directed
from control_plane.planning.planner import find_algorithm, solve
from control_plane.rules.rulebook import Rulebook
from topologies.outage import Outage, degraded

_HEALTH_POLL_S = 0.05


class RootController:
    """A successor starts from the last `configuration` that its predecessor sent out."""

    def __init__(
        self, deployment: Deployment, members: Membership, configuration: Configuration
    ) -> None:
        self._topology, self._members = deployment.topology, members
        self._updater = Updater(members, Rulebook(deployment.wiring()), configuration)
        self._changing = asyncio.Lock()

    async def start(self, _: None) -> None:
        async with self._changing:
            await self._members.call_locals(messages.CONNECT, None)
            await self._updater.configure(Configuration())

    async def plan(self, planning: Planning) -> Planned:
        return await self._plan_around(self._updater.configuration.outage, planning)

    async def install(self, order: Installation) -> Installed:
        async with self._changing:
            return await self._updater.install(order)

    async def state(self, _: None) -> Configuration:
        async with self._changing:
            return self._updater.configuration

    async def write(self, update: Update) -> None:
        await self._members.call_locals(messages.WRITE_DOMAIN, update)

    async def reset_counts(self, _: None) -> None:
        await self._members.call_locals(messages.RESET_DOMAIN, None)

    async def read(self, tables: Tables) -> Report:
        reports = await self._members.call_locals(messages.READ_DOMAIN, tables)
        return Report(
            tuple(reading for report in reports for reading in report.readings),
            {name: count for report in reports for name, count in report.requests.items()},
            sum(report.admitted for report in reports),
        )

    async def watch(self) -> None:
        """Ask the local controllers what has failed, and plan around it."""
        while True:
            await asyncio.sleep(_HEALTH_POLL_S)
            # A controller that dies in the middle of a round is seen by the next.
            with suppress(ControlError):
                async with self._changing:
                    if (outage := await self._outage()) != self._updater.configuration.outage:
                        await self._recover(outage)

    async def _outage(self) -> Outage:
        """A dead controller counts once every living one has taken its share of the switches."""
        reports = await self._members.call_locals(messages.HEALTH, None)
        return frozenset(
            part
            for report in reports
            for part in report
            if part.kind != "controller" or all(part in other for other in reports)
        )

    async def _recover(self, outage: Outage) -> None:
        """A controller's death moves no flow until the next slot, so that none loses a packet."""
        old = self._updater.configuration
        before, after = (
            degraded(self._topology, frozenset(part for part in each if part.kind != "controller"))
            for each in (old.outage, outage)
        )
        if old.planning is None or before == after:
            await self._updater.configure(
                replace(old, outage=outage, recovered=self._updater.stamped(outage))
            )
            return
        decisions = (await self._plan_around(outage, old.planning)).solution.decisions
        flows = predict(old.planning.flows, old.planning.statistics)
        validate(degraded(self._topology, outage), flows, decisions, old.planning.options)
        await self._updater.install(
            Installation(old.planning, decisions, outage, hitless=True), is_new_slot=False
        )

    async def _plan_around(self, outage: Outage, planning: Planning) -> Planned:
        """Run the planning code of `p4steer plan`, with each L_RD at its own local controller."""
        loop = asyncio.get_running_loop()

        def delegate(controller: str, assignment: Assignment) -> Directed:
            call = self._members.call(controller, messages.DIRECT, (assignment, outage))
            return asyncio.run_coroutine_threadsafe(call, loop).result()

        def plan() -> Planned:
            algorithm = find_algorithm(planning.algorithm, delegate)
            flows = predict(planning.flows, planning.statistics)
            return Planned(
                *solve(degraded(self._topology, outage), flows, algorithm, planning.options), outage
            )

        return await asyncio.to_thread(plan)
