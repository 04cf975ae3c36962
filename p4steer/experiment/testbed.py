"""A network with its controllers, running."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Iterable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from pydantic import TypeAdapter

from control_plane.controllers import messages
from control_plane.controllers.messages import (
    Configuration,
    ControllerSettings,
    Deployment,
    Installation,
    Installed,
    Planning,
    Report,
    Requests,
    Update,
)
from control_plane.controllers.node import Node
from control_plane.controllers.rpc import Argument, Caller, Method, Peer
from control_plane.controllers.transport import MemoryBus, Transport
from control_plane.errors import ControlError
from control_plane.planning.model.feedback import FlowStatistics, predict
from control_plane.planning.model.plan import Algorithm, Options
from control_plane.planning.planner import SlotPlan, checked_plan, plan_slot
from control_plane.rules.labelling import LabelledFlow
from control_plane.rules.rule import Change, Rule
from control_plane.rules.rulebook import Rulebook
from data_plane.backends.catalogue import Backend
from data_plane.child import Child, Task, child_process
from data_plane.emulation.network import Network, start_network
from data_plane.middleboxes.attached import AttachedMiddleboxes, attached_middleboxes
from data_plane.middleboxes.ports import serving_ports
from p4src.compiler import Program, compiled_program
from topologies.endpoints import Endpoints
from topologies.model import Topology
from topologies.outage import DEDICATED_ROOT, Outage, degraded, ranked_controllers
from topologies.wiring import Wiring
from traffic.flows.macroflow import Identity, Macroflow, Slot
from traffic.packets.receiver import Tally
from traffic.packets.true_rates import Simulation

if TYPE_CHECKING:
    from data_plane.simulator.network import SimulatedNetwork

Result = TypeVar("Result")
Net = TypeVar("Net", Network, "SimulatedNetwork")

# When a call fails, the process that caused it has this long to be seen dying.
_POST_MORTEM_S = 1.0


class Testbed(Generic[Net]):
    """Every method raises ProcessFailed, with its standard error, if a part has died unasked."""

    __test__ = False  # Not a test case, whatever pytest makes of the name.

    def __init__(
        self,
        network: Net,
        settings: ControllerSettings,
        controllers: dict[str, tuple[Child | Task, Caller]],
        middleboxes: AttachedMiddleboxes,
        simulation: Simulation | None = None,
    ) -> None:
        self.simulation, self.middleboxes = simulation, middleboxes
        self.network: Net = network
        self.wiring, self.settings = network.wiring, settings
        self.rulebook = Rulebook(network.wiring)
        self._controllers = controllers
        self._planning: Planning | None = None
        self.outage: Outage = frozenset()
        """What the root knew to have failed when it made the last plan."""
        self._ports_used = 0
        self.microflows_used: Counter[Identity] = Counter()
        """On the simulator, how many each flow has opened so far."""

    @property
    def children(self) -> list[Child | Task]:
        """The parts that should be alive."""
        return [self.network.child, *(child for child, _ in self._controllers.values())]

    @property
    def root(self) -> str:
        return next(iter(self._controllers))

    @property
    def planned_topology(self) -> Topology:
        """The network of the last plan: without what had failed by then."""
        return degraded(self.wiring.topology, self.outage)

    async def plan(
        self,
        slot: Slot,
        algorithm: str | Algorithm,
        options: Options,
        statistics: Sequence[FlowStatistics] = (),
    ) -> SlotPlan:
        """Have the controllers plan a slot, and validate it. A user's function runs here."""
        name = algorithm if isinstance(algorithm, str) else ""
        self._planning = Planning(slot.flows, name, options, tuple(statistics))
        predicted = replace(slot, flows=predict(slot.flows, statistics))
        if not name:
            return await asyncio.to_thread(
                plan_slot, self.wiring.topology, predicted, algorithm, options
            )
        planned = await self.ask(messages.PLAN, self._planning)
        self.outage = planned.outage
        return checked_plan(
            self.planned_topology, predicted, planned.solution, options, planned.seconds
        )

    async def install(self, plan: SlotPlan, hitless: bool = False) -> Installed:
        """Replace the last slot's rules with those of the plan just made, or of any other."""
        planning, self._planning = (
            self._planning or Planning(plan.slot.flows, "rl_rfrd", Options()),
            None,
        )
        if not hitless:
            await self.ask(messages.RESET_COUNTS, None)
        return await self.ask(
            messages.INSTALL, Installation(planning, plan.decisions, self.outage, hitless)
        )

    async def write(self, change: Change, rules: Iterable[Rule]) -> None:
        """Change entries, through their switches' masters."""
        await self.ask(messages.WRITE, Update(change, tuple(rules)))

    async def read(self, *tables: str) -> Report:
        """Read tables with their counters from every switch, and the controllers' requests."""
        return await self.ask(messages.READ, tables)

    async def roll_call(self, patience_s: float) -> tuple[dict[str, Requests], list[str]]:
        """The requests of the local controllers that answer in time, and all that do not."""
        requests, silent = dict[str, Requests](), list(self._controllers)

        async def ask_one(name: str, caller: Caller) -> None:
            with suppress(TimeoutError, ControlError):
                async with asyncio.timeout(patience_s):
                    if name == DEDICATED_ROOT:
                        await caller.call(messages.STATE, None)
                    else:
                        requests.update((await caller.call(messages.READ_DOMAIN, ())).requests)
                silent.remove(name)

        await asyncio.gather(*(ask_one(name, c) for name, (_, c) in self._controllers.items()))
        answered = {name: requests[name] for name in self._controllers if name in requests}
        return answered, [name or "root" for name in silent]

    async def state(self) -> Configuration:
        return await self.ask(messages.STATE, None)

    async def ask(self, method: Method[Argument, Result], argument: Argument) -> Result:
        return await self.guard(self._controllers[self.root][1].call(method, argument))

    async def kill_controller(self, name: str | None) -> str:
        """Without warning; the root if there is no name. Gives the one that it was."""
        name = self.root if name is None else name
        child, _ = self._controllers.pop(name)
        child.kill()
        await child.wait()
        return name

    def count_filtered(self, flows: Iterable[LabelledFlow], tallies: dict[str, Tally]) -> None:
        """Move what programs have dropped of these flows into their tallies."""
        for each in flows:
            if each.flow.id in tallies:
                tallies[each.flow.id].filtered += self.middleboxes.filtered.pop(each.label, 0)

    def fresh_ports(self, flows: Iterable[Macroflow]) -> int:
        """A first source port from which the flows' microflows are new to the switches."""
        first = self._ports_used
        self._ports_used += max((flow.requests for flow in flows), default=0)
        return first

    async def guard(self, work: Awaitable[Result]) -> Result:
        """Await `work`, but not beyond the death of a switch or a controller."""
        task = asyncio.ensure_future(work)
        watchers: list[asyncio.Task[None]] = [
            asyncio.create_task(self._death_of(child)) for child in self.children
        ]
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

    async def _death_of(self, child: Child | Task) -> None:
        await child.wait()
        if child not in self.children:
            await asyncio.Future()  # It was killed on purpose.

    def _raise_for_the_dead(self) -> None:
        """One death causes others. The network's, or else one by a signal, came first."""
        dead = [child for child in self.children if child.has_ended]
        if dead:
            causes = (c for c in dead if c is self.network.child or c.was_killed)
            raise next(causes, dead[0]).failure()


AnyTestbed = Testbed[Any]


@asynccontextmanager
async def open_testbed(
    wiring: Wiring,
    backend: Backend,
    *,
    capture: bool = False,
    program: Program | None = None,
    settings: ControllerSettings | None = None,
    external_switches: Endpoints | None = None,
    is_live: bool = False,
) -> AsyncIterator[Testbed[Network]]:
    """Start an emulated network and the controllers. Plain traffic flows once this is entered.

    `external_switches` are the switches of the external backend.
    """
    program, settings = program or compiled_program(), settings or ControllerSettings()
    names = ranked_controllers(wiring.topology, settings.flat)
    async with AsyncExitStack() as stack:
        network = await stack.enter_async_context(start_network(wiring, backend, capture, is_live))
        folder = network.folder
        addresses = {
            name: f"unix:{folder}/controller{rank}.sock" for rank, name in enumerate(names)
        }
        switches = external_switches or {
            switch: network.endpoint(switch) for switch in wiring.number
        }
        deployment, file = (
            Deployment(wiring.topology, program, switches, addresses, settings),
            folder / "deployment.json",
        )
        file.write_bytes(TypeAdapter(Deployment).dump_json(deployment))
        controllers: dict[str, tuple[Child | Task, Caller]] = {}
        for rank, name in enumerate(names):
            title, log = f"controller {name or 'root'}", folder / f"controller{rank}.log"
            process = child_process(title, "control_plane.controllers", [str(file), str(rank)], log)
            controllers[name] = (
                await stack.enter_async_context(process),
                Peer(title, addresses[name]),
            )
            stack.push_async_callback(controllers[name][1].close)
        middleboxes = stack.enter_context(attached_middleboxes(wiring))
        testbed = Testbed(network, settings, controllers, middleboxes)
        await testbed.guard(network.ready())
        stack.enter_context(serving_ports(middleboxes, network.attachments))
        await testbed.ask(messages.START, None)
        yield testbed


@asynccontextmanager
async def open_simulation(
    wiring: Wiring,
    simulation: Simulation,
    *,
    capture: bool = False,
    program: Program | None = None,
    settings: ControllerSettings | None = None,
) -> AsyncIterator["Testbed[SimulatedNetwork]"]:
    """The same on the simulator, with the controllers as tasks. It needs a VirtualLoop."""
    from data_plane.backends.simulator import simulate  # It loads compiled code.

    settings = replace(settings or ControllerSettings(), seconds_a_slot=1.0)
    topology, bus = wiring.topology, MemoryBus()
    delays_s = {each.id: each.delay_ms / 1e3 for each in topology.controllers}
    async with AsyncExitStack() as stack:
        network = await stack.enter_async_context(simulate(wiring, settings.seed, capture))
        addresses = {name: name for name in ranked_controllers(topology, settings.flat)}
        switches = {switch: network.endpoint(switch) for switch in wiring.number}
        deployment = Deployment(
            topology, program or compiled_program(), switches, addresses, settings
        )
        controllers: dict[str, tuple[Child | Task, Caller]] = {}
        for name in addresses:
            connector = partial(network.connect, delay_s=delays_s.get(name, 0.0))
            node = Node(name, deployment, Transport(bus.peer, bus.serving, connector))
            task = Task(f"controller {name or 'root'}", asyncio.create_task(node.run()))
            stack.push_async_callback(task.stop)
            controllers[name] = task, bus.peer(task.name, name)
        for child, _ in controllers.values():
            stack.callback(child.kill)  # All at once, so that none takes over from another.
        middleboxes = stack.enter_context(attached_middleboxes(wiring))
        network.hand_off = middleboxes.answers
        testbed = Testbed(network, settings, controllers, middleboxes, simulation)
        await testbed.ask(messages.START, None)
        yield testbed
