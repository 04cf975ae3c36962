"""The root controller. It plans with the local controllers, and reaches switches through them."""

import asyncio

from control_plane.planning.directing import Assignment, Directed
from control_plane.planning.planner import find_algorithm, solve
from control_plane.runtime import messages
from control_plane.runtime.masters import Masters
from control_plane.runtime.messages import (
    Deployment,
    Flows,
    Planned,
    Planning,
    Report,
    Tables,
    Update,
)
from control_plane.runtime.rpc import serving
from control_plane.runtime.rulebook import Rulebook
from topologies.wiring import Wiring


class RootController:
    def __init__(self, deployment: Deployment) -> None:
        self._deployment = deployment
        self._rulebook = Rulebook(Wiring(deployment.topology))
        self._masters = Masters(deployment)

    async def run(self) -> None:
        """Serve until cancelled."""
        handlers = (
            messages.START.served_by(self._start),
            messages.PLAN.served_by(self._plan),
            messages.INSTALL.served_by(self._install),
            messages.WRITE.served_by(self._write),
            messages.READ.served_by(self._read),
        )
        async with serving(self._deployment.root_address, *handlers):
            await asyncio.Event().wait()

    async def _start(self, _: None) -> None:
        await asyncio.gather(*(p.call(messages.START, None) for p in self._masters.peers.values()))

    async def _plan(self, planning: Planning) -> Planned:
        """Run the planning code of `p4steer plan`, with each L_RD at its own local controller."""
        loop = asyncio.get_running_loop()

        def delegate(controller: str, assignment: Assignment) -> Directed:
            call = self._masters.peers[controller].call(messages.DIRECT, assignment)
            return asyncio.run_coroutine_threadsafe(call, loop).result()

        def plan() -> Planned:
            algorithm = find_algorithm(planning.algorithm, delegate)
            topology = self._deployment.topology
            return Planned(*solve(topology, planning.flows, algorithm, planning.options))

        return await asyncio.to_thread(plan)

    async def _install(self, flows: Flows) -> None:
        """Begin a slot. The rules that let a flow in come last, so it meets no half-built path."""
        masters, accepted = self._masters, [each for each in flows if each.decision.accepted]
        await asyncio.gather(
            *(peer.call(messages.END_SLOT, None) for peer in masters.peers.values())
        )
        await asyncio.gather(
            *(
                peer.call(
                    messages.BEGIN_SLOT,
                    tuple(each for each in accepted if masters.of(each.report_switch) == name),
                )
                for name, peer in masters.peers.items()
            )
        )
        await masters.write(
            "insert", (r for each in accepted for r in self._rulebook.redirecting(each))
        )
        await masters.write("insert", map(self._rulebook.classifying, flows))

    async def _write(self, update: Update) -> None:
        await self._masters.write(update.change, update.rules)

    async def _read(self, tables: Tables) -> Report:
        peers = self._masters.peers.values()
        reports = await asyncio.gather(*(peer.call(messages.READ, tables) for peer in peers))
        return Report(
            tuple(reading for report in reports for reading in report.readings),
            {name: count for report in reports for name, count in report.requests.items()},
        )
