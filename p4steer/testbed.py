"""A network with its controllers, running."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Iterable
from contextlib import AsyncExitStack, asynccontextmanager
from typing import TypeVar

from pydantic import TypeAdapter

from control_plane.errors import ControlError
from control_plane.planning.plan import Algorithm, Options
from control_plane.planning.planner import SlotPlan, checked_plan, plan_slot
from control_plane.runtime import messages
from control_plane.runtime.messages import Deployment, Planning, Report, Update
from control_plane.runtime.rpc import Peer
from control_plane.runtime.rule import Change, Rule
from control_plane.runtime.rulebook import LabelledFlow, Rulebook, label_flows
from data_plane.backends import Backend
from data_plane.child import Child, child_process
from data_plane.network import Network, start_network
from p4src.compiler import Program, compiled_program
from topologies.wiring import Wiring
from traffic.macroflow import Slot

Result = TypeVar("Result")

# When a call fails, the process that caused it has this long to be seen dying.
_POST_MORTEM_S = 1.0


class Testbed:
    """Every method raises ProcessFailed, with its standard error, if a part of it has died."""

    __test__ = False  # Not a test case, whatever pytest makes of the name.

    def __init__(self, network: Network, root: Peer, children: list[Child]) -> None:
        self.network, self.wiring, self.children = network, network.wiring, children
        self.rulebook = Rulebook(network.wiring)
        self._root = root

    async def plan(self, slot: Slot, algorithm: str | Algorithm, options: Options) -> SlotPlan:
        """Have the controllers plan a slot, and validate it. A user's function runs here."""
        if not isinstance(algorithm, str):
            return plan_slot(self.wiring.topology, slot, algorithm, options)
        planning = Planning(slot.flows, algorithm, options)
        planned = await self.guard(self._root.call(messages.PLAN, planning))
        return checked_plan(self.wiring.topology, slot, planned.solution, options, planned.seconds)

    async def install(self, plan: SlotPlan) -> list[LabelledFlow]:
        """Replace the last slot's rules with this plan's."""
        flows = label_flows(plan.slot.flows, plan.decisions)
        await self.guard(self._root.call(messages.INSTALL, tuple(flows)))
        return flows

    async def write(self, change: Change, rules: Iterable[Rule]) -> None:
        """Change entries, through their switches' masters."""
        await self.guard(self._root.call(messages.WRITE, Update(change, tuple(rules))))

    async def read(self, *tables: str) -> Report:
        """Read tables with their counters from every switch, and the controllers' requests."""
        return await self.guard(self._root.call(messages.READ, tables))

    async def guard(self, work: Awaitable[Result]) -> Result:
        """Await `work`, but not beyond the death of a switch or a controller."""
        task = asyncio.ensure_future(work)
        watchers = [asyncio.create_task(child.watch()) for child in self.children]
        try:
            await asyncio.wait([task, *watchers], return_when=asyncio.FIRST_COMPLETED)
            if not task.done() or isinstance(task.exception(), ControlError | OSError):
                await asyncio.wait(watchers[:1], timeout=_POST_MORTEM_S)
                self._raise_for_the_dead()
            return task.result()
        finally:
            for each in (task, *watchers):
                each.cancel()
            await asyncio.gather(task, *watchers, return_exceptions=True)

    def _raise_for_the_dead(self) -> None:
        """One death causes others. The network's, or else one by a signal, came first."""
        dead = [child for child in self.children if child.process.returncode is not None]
        if dead:
            causes = (c for c in dead if c is self.network.child or (c.process.returncode or 0) < 0)
            raise next(causes, dead[0]).failure()


@asynccontextmanager
async def open_testbed(
    wiring: Wiring,
    backend: Backend,
    *,
    capture: bool = False,
    program: Program | None = None,
    idle_timeout_s: float = messages.DEFAULT_IDLE_TIMEOUT_S,
) -> AsyncIterator[Testbed]:
    """Start the network and the controllers. Plain traffic flows once this is entered."""
    program = program or compiled_program()
    async with AsyncExitStack() as stack:
        network = await stack.enter_async_context(start_network(wiring, backend, capture))
        folder, controllers = network.folder, wiring.topology.controllers
        deployment = Deployment(
            wiring.topology,
            program,
            {switch: network.address(switch) for switch in wiring.number},
            {each.id: f"unix:{folder}/controller{n}.sock" for n, each in enumerate(controllers)},
            f"unix:{folder}/root.sock",
            idle_timeout_s,
        )
        file = folder / "deployment.json"
        file.write_bytes(TypeAdapter(Deployment).dump_json(deployment))
        roles = {f"controller {each.id}": [str(n)] for n, each in enumerate(controllers)}
        roles["the root controller"] = []
        children = [network.child]
        for name, number in roles.items():
            log = folder / f"controller{''.join(number)}.log"
            process = child_process(name, "control_plane.runtime", [str(file), *number], log)
            children.append(await stack.enter_async_context(process))
        root = Peer("the root controller", deployment.root_address)
        stack.push_async_callback(root.close)
        testbed = Testbed(network, root, children)
        await testbed.guard(network.ready())
        await testbed.guard(root.call(messages.START, None))
        yield testbed
