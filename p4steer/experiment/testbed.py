"""A network with its controllers, running."""

import asyncio
import math
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from contextlib import AsyncExitStack, aclosing, asynccontextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from control_plane.controllers import messages
from control_plane.controllers.cluster.rpc import Argument, Method
from control_plane.controllers.cluster.transport import MemoryBus, Transport
from control_plane.controllers.cluster.view import View
from control_plane.controllers.local.probes import too_lossy
from control_plane.controllers.messages import (
    Condition,
    Configuration,
    ControllerSettings,
    Deployment,
    Installation,
    Installed,
    Planned,
    Planning,
    Report,
    Update,
)
from control_plane.errors import AlgorithmFailed, ControlError, InvalidPlan
from control_plane.planning.model.cancellation import in_thread
from control_plane.planning.model.feedback import FlowStatistics, predict
from control_plane.planning.model.moves import PreviousSlot
from control_plane.planning.model.outcomes import Rates
from control_plane.planning.model.plan import Algorithm, Options
from control_plane.planning.model.validator import loads_of
from control_plane.planning.planner import (
    SlotPlan,
    checked_plan,
    find_algorithm,
    options_for,
    solve,
)
from control_plane.rules.labelling import LabelledFlow
from control_plane.rules.rule import Change, Rule
from control_plane.rules.rulebook import Rulebook
from data_plane.backends.catalogue import Backend
from data_plane.child import Child, Task
from data_plane.emulation.network import Network, start_network
from data_plane.middleboxes.attached import AttachedMiddleboxes, attached_middleboxes
from data_plane.middleboxes.ports import serving_ports
from p4src.compiler import Program, compiled_program
from p4steer.experiment.connections import ConnectionLog, Move
from p4steer.experiment.controllers import ControllerProcesses, Controllers, ControllerTasks
from p4steer.inputs.failures import Event
from p4steer.inputs.user_algorithm import State
from topologies.endpoints import Endpoints
from topologies.model import Topology
from topologies.outage import Outage, Part, degraded, ranked_controllers
from topologies.wiring import Wiring
from traffic.flows.macroflow import Macroflow, Slot
from traffic.packets.receiver import Tally

if TYPE_CHECKING:
    from data_plane.simulator.network import SimulatedNetwork

Result = TypeVar("Result")
Net = TypeVar("Net", Network, "SimulatedNetwork")

# When a call fails, the process that caused it has this long to be seen dying.
_POST_MORTEM_S = 1.0
# In virtual time nothing is held up by the machine, so failures can be watched for closely.
_SIMULATED_ROUND_S, _SIMULATED_SILENCE_S = 0.005, 0.02


@dataclass(frozen=True)
class OutageSpan:
    """These `parts` were broken between two times of the event loop's clock."""

    parts: Outage
    since: float
    until: float = math.inf


class Testbed(Generic[Net]):
    """Every method raises ProcessFailed, with its standard error, if a part has died unasked."""

    __test__ = False  # Not a test case, whatever pytest makes of the name.

    def __init__(
        self,
        network: Net,
        wiring: Wiring,
        settings: ControllerSettings,
        controllers: Controllers,
        middleboxes: AttachedMiddleboxes,
        is_live: bool = False,
    ) -> None:
        self.middleboxes = middleboxes
        self.network: Net = network
        self.wiring, self.settings = wiring, settings
        self.rulebook = Rulebook(wiring)
        self.controllers, self._is_live = controllers, is_live
        self._planning: Planning | None = None
        self._own_algorithms: list[Algorithm] = []
        self.outage: Outage = frozenset()
        """What the root knew to have failed when it made the last plan."""
        self.broken: set[Part] = set()
        """What has been broken on purpose, and not repaired."""
        self.events: list[Event] = []
        """Every failure and repair so far."""
        self.outages: list[OutageSpan] = []
        """What was broken when."""
        self.connections = ConnectionLog(self.rulebook, settings.connection_idle_s)
        middleboxes.on_passed = self.connections.on_passed
        self.ports_used = 0

    @property
    def children(self) -> list[Child | Task]:
        """The parts that must be alive. A live network that heals can lose any controller."""
        parts = {} if self._is_live and self.settings.detect_failures else self.controllers.parts
        needed: list[Child | Task] = [
            p for name, p in parts.items() if Part("controller", (name,)) not in self.broken
        ]
        return [self.network.child, *needed]

    @property
    def root(self) -> str:
        """The one that answered last."""
        return self.controllers.plane.view.root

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
        previous: PreviousSlot | None = None,
        outcomes: Sequence[Rates] = (),
    ) -> SlotPlan:
        """Have the controllers plan a slot, and validate it.

        A user's function runs here, and so does an algorithm that needs the `previous` slot.
        """
        options = options_for(algorithm, options, hedged=bool(outcomes))
        planning = self.will_plan(slot, algorithm, options, statistics, outcomes)
        predicted = replace(slot, flows=predict(slot.flows, statistics))
        if isinstance(algorithm, str) and options.max_moved is None:
            planned = await self.ask(messages.PLAN, planning)
            self.outage, solution, seconds = planned.outage, planned.solution, planned.seconds
        else:
            self.outage, function = (await self.state()).outage, find_algorithm(algorithm)
            solution, seconds = await in_thread(
                solve, self.planned_topology, predicted.flows, function, options, previous, outcomes
            )
        return checked_plan(self.planned_topology, predicted, solution, options, seconds, previous)

    def will_plan(
        self,
        slot: Slot,
        algorithm: str | Algorithm,
        options: Options,
        statistics: Sequence[FlowStatistics] = (),
        outcomes: Sequence[Rates] = (),
    ) -> Planning:
        """Say how the plan that is installed next is to be made again, after a failure."""
        is_controller = getattr(algorithm, "takes_state", False)
        if not isinstance(algorithm, str):
            if algorithm not in self._own_algorithms:
                self._own_algorithms.append(algorithm)
            algorithm = str(self._own_algorithms.index(algorithm))
        self._planning = Planning(
            slot.flows,
            algorithm,
            options,
            tuple(statistics),
            tuple(map(dict, outcomes)),
            is_controller,
        )
        return self._planning

    async def plan_own(self, order: tuple[Planning, Outage]) -> Planned:
        """The root has a user's algorithm run here, where it was loaded."""
        planning, outage = order
        topology, flows = self.wiring.topology, predict(planning.flows, planning.statistics)
        algorithm: Callable[..., Any] = self._own_algorithms[int(planning.algorithm)]
        if seen := planning.measured:
            links = {(a, b): mbps for a, b, mbps in seen.link_mbps}
            boxes = loads_of(topology, flows, seen.plan).middlebox_mbps
            algorithm = partial(algorithm, state=State(seen.time_s, seen.plan, links, boxes))
        try:
            left = planning.network(topology, outage)
            solved = await in_thread(solve, left, flows, algorithm, planning.options)
        except (AlgorithmFailed, InvalidPlan) as error:
            raise ControlError(str(error)) from None
        return Planned(*solved, outage)

    async def install(self, plan: SlotPlan, hitless: bool = False) -> Installed:
        """Replace the last slot's rules with those of the plan just made, or of any other."""
        planning, self._planning = (
            self._planning or Planning(plan.slot.flows, "rl_rfrd", Options()),
            None,
        )
        if not hitless:
            await self.ask(messages.RESET_COUNTS, None)
            self.connections.forget()
        return await self.ask(
            messages.INSTALL, Installation(planning, plan.decisions, self.outage, hitless)
        )

    async def write(self, change: Change, rules: Iterable[Rule]) -> None:
        """Change entries, through their switches' masters."""
        await self.ask(messages.WRITE, Update(change, tuple(rules)))

    async def read(self, *tables: str) -> Report:
        """Read tables with their counters from every switch, and the controllers' requests."""
        return await self.ask(messages.READ, tables)

    async def state(self) -> Configuration:
        return await self.ask(messages.STATE, None)

    async def condition(self) -> Condition:
        return await self.ask(messages.CONDITION, None)

    async def ask(self, method: Method[Argument, Result], argument: Argument) -> Result:
        return await self.guard(self.controllers.plane.ask(method, argument))

    async def start(self, stack: AsyncExitStack, transport: Transport, address: str) -> None:
        """Give the switches their program. `address` is the deployment's for users' algorithms."""
        if self.settings.detect_failures or self.settings.replans:
            planner = transport.serving(address, messages.PLAN_OWN.served_by(self.plan_own))
            await stack.enter_async_context(planner)
        is_live, self._is_live = self._is_live, False
        await self.guard(self.controllers.listening())
        await self.ask(messages.START, None)
        self._is_live = is_live

    @property
    def too_lossy(self) -> Outage:
        """The links that the controllers take for dead, although nothing has broken them."""
        return too_lossy(self.wiring.topology, self.settings)

    def count_filtered(self, flows: Iterable[LabelledFlow], tallies: dict[str, Tally]) -> None:
        """Move what programs have dropped into these flows' tallies. The simulator has done so."""
        for each in flows:
            for label in each.numbers if each.flow.id in tallies else ():
                tallies[each.flow.id].filtered += self.middleboxes.filtered.pop(label, 0)

    def set_broken(self, parts: set[Part]) -> None:
        now, self.broken = asyncio.get_running_loop().time(), parts
        self.outages[-1:] = [replace(each, until=now) for each in self.outages[-1:]]
        self.outages.append(OutageSpan(frozenset(parts), now))

    def moves(self, since: float, until: float) -> tuple[Move, ...]:
        """The connections that changed middlebox between these times."""
        if stays := getattr(self.network, "stays", None):
            self.connections.add(stays.take())
        return self.connections.moves(since, until)

    def fresh_ports(self, flows: Iterable[Macroflow]) -> int:
        """A first source port from which the flows' microflows are new to the switches."""
        first = self.ports_used
        self.ports_used += max((flow.requests for flow in flows), default=0)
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
        planner, view = f"unix:{folder}/planner.sock", View(dict.fromkeys(names, 0))
        settings = replace(settings, links_exist=not external_switches)
        controllers = ControllerProcesses(
            Deployment(wiring.topology, program, switches, addresses, planner, settings, view),
            folder,
        )
        await (await stack.enter_async_context(aclosing(controllers))).start()
        middleboxes = stack.enter_context(attached_middleboxes(wiring))
        testbed = Testbed(network, wiring, settings, controllers, middleboxes, is_live=is_live)
        await testbed.guard(network.ready())
        stack.enter_context(serving_ports(middleboxes, network.attachments))
        await testbed.start(stack, Transport(), planner)
        yield testbed


@asynccontextmanager
async def open_simulation(
    wiring: Wiring,
    *,
    capture: bool = False,
    program: Program | None = None,
    settings: ControllerSettings | None = None,
    lag_s: Callable[[], float] | None = None,
) -> AsyncIterator["Testbed[SimulatedNetwork]"]:
    """The same on the simulator, with the controllers as tasks. It needs a VirtualLoop.

    `lag_s` gives each control message a delay on top of its controller's own. Controllers may then
    be expelled for their silence, which is no error.
    """
    from data_plane.backends.simulator import simulate  # It loads compiled code.

    settings = replace(
        settings or ControllerSettings(),
        seconds_a_slot=1.0,
        round_s=_SIMULATED_ROUND_S,
        most_probes_a_second=math.inf,
        silence_s=_SIMULATED_SILENCE_S,
        links_lose=True,
    )
    topology, lag = wiring.topology, lag_s or (lambda: 0.0)
    bus, delays_s = MemoryBus(lag), {each.id: each.delay_ms / 1e3 for each in topology.controllers}

    def delay_s(name: str) -> float:
        return delays_s.get(name, 0.0) + lag()

    async with AsyncExitStack() as stack:
        network = await stack.enter_async_context(simulate(wiring, settings.seed, capture))
        names = ranked_controllers(topology, settings.flat)
        deployment = Deployment(
            topology,
            program or compiled_program(),
            {switch: network.endpoint(switch) for switch in wiring.number},
            {name: f"controller {name}" for name in names},
            "planner",
            settings,
            View(dict.fromkeys(names, 0)),
        )
        connectors = {n: partial(network.connect, delay_s=partial(delay_s, n)) for n in names}
        controllers = ControllerTasks(
            deployment, {name: Transport(bus.peer, bus.serving, connectors[name]) for name in names}
        )
        await (await stack.enter_async_context(aclosing(controllers))).start()
        middleboxes = stack.enter_context(attached_middleboxes(wiring))
        network.hand_off = partial(_answers_of, middleboxes)
        testbed = Testbed(network, wiring, settings, controllers, middleboxes, bool(lag_s))
        await testbed.start(stack, Transport(bus.peer, bus.serving), deployment.planner_address)
        yield testbed


def _answers_of(middleboxes: AttachedMiddleboxes, switch: str, frame: bytes) -> list[bytes] | None:
    """No answers if a program has filtered the frame, and None if it is lost in another way."""
    answers, is_filtered = middleboxes.answers(switch, frame), bool(middleboxes.filtered)
    middleboxes.filtered.clear()
    return answers if answers or is_filtered else None
