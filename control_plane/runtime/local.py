"""A local controller: master of one domain's switches."""

import asyncio
from collections import defaultdict
from contextlib import AsyncExitStack

from control_plane.errors import ControlError
from control_plane.planning.directing import Assignment, Directed, l_rd
from control_plane.runtime import messages
from control_plane.runtime.admission import Admission
from control_plane.runtime.masters import Masters
from control_plane.runtime.messages import Deployment, Flows, Report, Requests, Tables, Update
from control_plane.runtime.rpc import serving
from control_plane.runtime.rule import Rule
from control_plane.runtime.rulebook import LabelledFlow, Rulebook
from control_plane.runtime.switch_client import connect
from topologies.wiring import Wiring


class LocalController:
    def __init__(self, name: str, deployment: Deployment) -> None:
        self._name, self._deployment = name, deployment
        self._rulebook = Rulebook(Wiring(deployment.topology))
        self._masters = Masters(deployment)
        self._domain: dict[str, Admission] = {}
        self._flows: dict[int, LabelledFlow] = {}
        self._connections = AsyncExitStack()
        self._services = asyncio.TaskGroup()

    async def run(self) -> None:
        """Serve until cancelled, or until a switch's requests can no longer be served."""
        handlers = (
            messages.START.served_by(self._start),
            messages.DIRECT.served_by(self._direct),
            messages.END_SLOT.served_by(self._end_slot),
            messages.BEGIN_SLOT.served_by(self._begin_slot),
            messages.WRITE.served_by(self._write),
            messages.READ.served_by(self._read),
        )
        address = self._deployment.controller_addresses[self._name]
        async with self._connections, serving(address, *handlers), self._services:
            await asyncio.Event().wait()

    async def _start(self, _: None) -> None:
        switches = self._deployment.topology.switches
        await asyncio.gather(*(self._adopt(s.id) for s in switches if s.controller == self._name))

    async def _adopt(self, name: str) -> None:
        deployment = self._deployment
        address, device_id = (
            deployment.switch_addresses[name],
            self._rulebook.wiring.device_id(name),
        )
        switch = await self._connections.enter_async_context(
            connect(name, address, device_id, deployment.program)
        )
        await switch.become_primary()
        await switch.load_program()
        self._domain[name] = Admission(switch, self._may_admit, deployment.idle_timeout_s)
        self._services.create_task(self._domain[name].serve())
        await switch.write("insert", self._rulebook.standing(name))

    async def _direct(self, assignment: Assignment) -> Directed:
        return await asyncio.to_thread(l_rd, self._deployment.topology, assignment)

    async def _end_slot(self, _: None) -> None:
        self._flows = {}
        await asyncio.gather(*(admission.end_slot() for admission in self._domain.values()))

    async def _begin_slot(self, flows: Flows) -> None:
        """Take on the flows that report in this domain, and install their directing rules."""
        rules = [rule for each in flows for rule in self._rulebook.directing(each)]
        await asyncio.gather(
            self._write(Update("insert", tuple(r for r in rules if r.switch in self._domain))),
            self._masters.write("insert", (r for r in rules if r.switch not in self._domain)),
        )
        self._flows = {each.label: each for each in flows}

    def _may_admit(self, switch: str, label: int) -> bool:
        """Only at the flow's report switch, and only once its directing rules are in place."""
        return label in self._flows and self._flows[label].report_switch == switch

    async def _write(self, update: Update) -> None:
        shares: dict[str, list[Rule]] = defaultdict(list)
        for rule in update.rules:
            if rule.switch not in self._domain:
                raise ControlError(f"controller {self._name} is not the master of {rule.switch}")
            shares[rule.switch].append(rule)
        await asyncio.gather(
            *(self._domain[name].switch.write(update.change, shares[name]) for name in shares)
        )

    async def _read(self, tables: Tables) -> Report:
        domain = self._domain.values()
        readings = await asyncio.gather(*(admission.switch.read(tables) for admission in domain))
        requests = Requests(
            microflows=len(set().union(*(admission.requested for admission in domain))),
            packet_ins=sum(admission.packet_ins for admission in domain),
        )
        return Report(tuple(each for some in readings for each in some), {self._name: requests})
