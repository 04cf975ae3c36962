"""Playing a schedule on the simulator, and checking what must hold whatever happens."""

import asyncio
import gc
import random
from collections import defaultdict
from dataclasses import dataclass, replace
from unittest.mock import patch

from control_plane.controllers.messages import WATCH, ControllerSettings, Watch
from control_plane.controllers.root.update import Updater
from control_plane.errors import ControlError
from control_plane.p4runtime.client import connect
from control_plane.rules.rulebook import TABLES
from data_plane.simulator.clock import VirtualLoop
from p4src.compiler import compiled_program
from p4steer import Slot, fits, plan_slot
from p4steer.checking.rules import differences
from p4steer.experiment.events import cause, settled
from p4steer.experiment.testbed import open_simulation
from p4steer.inputs.failures import Event
from tests.schedules.drawing import BUSY_S, draw_schedule
from tests.schedules.traffic import Traffic
from topologies.outage import Part, degraded, ids_of
from topologies.wiring import Wiring

_LONGEST_S, _SETTLING_S, _LAST_PACKET_S = 20.0, 3.0, 0.1
# To the root, the few packets of a surge fill the links.
_WATCH = Watch(0.01, bytes_a_second=300)


@dataclass(frozen=True)
class Outcome:
    """`digest` is of every delivered frame, with its host and its time."""

    problems: list[str]
    delivered: int
    digest: str
    new_plans: int
    kept: int


def play_seed(seed):
    player = _Player(draw_schedule(seed))
    gc.disable()  # An error that no one has seen is reported when its task is collected.
    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        runner.get_loop().set_exception_handler(player.on_stray_error)
        try:
            runner.run(asyncio.wait_for(player.run(), _LONGEST_S))
        except Exception as error:  # noqa: BLE001 - the search goes on with the next seed
            player.problems.append(f"the run ended with {error!r}")
        finally:
            gc.collect(0)
            gc.enable()
    traffic = player.traffic
    problems = traffic.problems[:3] + player.problems
    digest, kept = traffic.digest.hexdigest(), traffic.connections.kept
    return Outcome(problems, traffic.delivered, digest, player.new_plans, kept)


class _Player:
    def __init__(self, schedule):
        self._schedule, self._draw = schedule, random.Random(schedule.seed)
        self.problems, self._began, self.new_plans = [], None, 0
        self._turns, self._repairing = defaultdict(asyncio.Lock), asyncio.Event()

    def on_stray_error(self, _, context):
        self.problems.append(f"{context['message']}: {context.get('exception')!r}")

    async def run(self):
        schedule, configure, install = self._schedule, Updater.configure, Updater.install

        async def counted(updater, order, *arguments):
            self.new_plans += order.moved is not None  # Only a plan for measured rates has it.
            await install(updater, order, *arguments)

        async def watched(updater, configuration):
            for each in (each for each in configuration.plan if each.decision.accepted):
                if fits(
                    schedule.topology, [each.flow], [each.decision], configuration.planning.options
                ):
                    self.traffic.allow(each)
            self.traffic.connections.note_configuration(configuration)
            await configure(updater, configuration)

        # A short wait for lost packets is the harder case, and the quicker.
        settings = ControllerSettings(schedule.flat, True, seed=schedule.seed, quiet_s=0.05)
        settings = replace(settings, replans=bool(schedule.surges), planning_s=0.003)
        opening = open_simulation(Wiring(schedule.topology), settings=settings, lag_s=self._lag_s)
        async with opening as self._testbed:
            self.traffic = Traffic(self._testbed, schedule.seed, schedule.surges)
            with patch.multiple(Updater, configure=watched, install=counted):
                await self._apply(schedule.changes[0])
                if schedule.surges:
                    await self._testbed.ask(WATCH, _WATCH)
                await self._disturb()

    def _now(self):
        return -1 if self._began is None else asyncio.get_running_loop().time() - self._began

    def _lag_s(self):
        now, schedule = self._now(), self._schedule
        storms = (most_s for start, end, most_s in schedule.storms if start <= now < end)
        return max((schedule.jitter_s, *storms)) * self._draw.random()

    async def _disturb(self):
        schedule, self._began = self._schedule, asyncio.get_running_loop().time()
        async with asyncio.TaskGroup() as tasks:
            sending, operating = map(tasks.create_task, (self.traffic.run(), self._operate()))
            faults = [tasks.create_task(self._suffer(each)) for each in schedule.faults]
            for change in schedule.changes[1:]:
                await asyncio.sleep(change.at_s - self._now())
                await self._apply(change)
            ends = (each.at_s + each.seconds for each in schedule.faults)
            await asyncio.sleep(
                max((BUSY_S, *ends, *(s[1] for s in schedule.storms))) - self._now()
            )
            if schedule.lingers and self._testbed.broken:
                await self._check("with faults left")
            self._repairing.set()
            await asyncio.gather(*faults)
            await self._check("at the end")
            sending.cancel()
            operating.cancel()

    async def _apply(self, change):
        """A flow is sent from when its plan is in force until just before it is taken out."""
        testbed, traffic = self._testbed, self.traffic
        traffic.sending = [each for each in traffic.sending if each.flow in change.flows]
        plan = await testbed.plan(Slot(0, change.flows), change.algorithm, change.options)
        traffic.sending = list((await testbed.install(plan, hitless=True)).flows)

    async def _suffer(self, fault):
        testbed, event = self._testbed, fault.event
        await asyncio.sleep(fault.at_s)
        # A middlebox takes turns with its switch, whose restart would repair it.
        async with self._turns[event.part.kind == "controller", event.part.ids]:
            await self._cause(event)
            await asyncio.sleep(fault.seconds)
            if self._schedule.lingers and self._now() > BUSY_S * 0.75 and not self._is_vital(event):
                await self._repairing.wait()
            if fault.wakes:
                testbed.controllers.wake(event.part.ids[0])
                testbed.broken.discard(event.part)
            else:
                await self._cause(Event(event.part, "repair"))

    async def _cause(self, event):
        """`cause` would take the dedicated root's name for whichever controller is the root."""
        if event.part.kind != "controller" or event.action == "repair":
            await cause(self._testbed, event)
            return
        self._testbed.broken.add(event.part)
        if event.action == "freeze":
            self._testbed.controllers.freeze(event.part.ids[0])
        else:
            await self._testbed.controllers.kill(event.part.ids[0])

    def _is_vital(self, event):
        """Nothing can settle without a local controller, so one of them is always repaired."""
        return event.part == Part("controller", (self._schedule.topology.controllers[-1].id,))

    async def _operate(self):
        """Restart each controller that has ended because it was expelled."""
        controllers = self._testbed.controllers
        while True:
            await asyncio.sleep(0.02)
            for name, part in list(controllers.parts.items()):
                if (
                    part.has_ended
                    and not part.was_killed
                    and not self._turns[True, (name,)].locked()
                ):
                    if not isinstance(part.failure(), ControlError) or self._schedule.is_calm:
                        self.problems.append(f"{part.name} ended with {part.failure()!r}")
                    async with self._turns[True, (name,)]:
                        await controllers.restart(name)

    async def _settle(self):
        """Until the root has, for some time, blamed just what is broken and had nothing to do."""
        testbed, loop = self._testbed, asyncio.get_running_loop()
        deadline, last = loop.time() + _SETTLING_S, None
        while loop.time() < deadline and await settled(testbed, [], _SETTLING_S):
            condition, broken = await testbed.condition(), frozenset(testbed.broken)
            topology = testbed.wiring.topology
            if ids_of(broken, "controller") >= {each.id for each in topology.controllers}:
                await asyncio.sleep(0.03)  # A fault that had to wait its turn has taken the last.
                continue
            left = [degraded(topology, each) for each in (condition.outage, broken)]
            if left[0] == left[1] and condition.is_settled and last == (condition.version, broken):
                return True
            last = condition.version, broken
            await asyncio.sleep(0.03)
        self.problems.append(
            f"it does not settle with {testbed.broken}: {await testbed.condition()}"
        )
        return False

    async def _check(self, when):
        testbed, traffic, schedule = self._testbed, self.traffic, self._schedule
        if not await self._settle():
            return
        if schedule.surges:
            await testbed.ask(WATCH, None)
            if not await self._settle():
                return
        state, last, problems = None, schedule.changes[-1], []
        broken = frozenset(testbed.broken)
        working = [n for n in testbed.wiring.number if n not in ids_of(broken, "switch")]
        while not state or state != await testbed.state():  # A drained route may go at any time.
            await settled(testbed, [], _SETTLING_S)
            state = await testbed.state()
            is_still = (condition := await testbed.condition()).is_settled
            found = [rule for name in working for rule in await self._entries(name)]
            state = state if is_still and condition.version == state.version else None
        problems += map(str, differences(testbed.rulebook, state.plan, found, working, broken))
        # A plan may or may not know of a controller that has died since.
        if not (ids_of(broken, "controller") or self.new_plans):
            left = degraded(testbed.wiring.topology, broken)
            wanted = plan_slot(left, Slot(0, last.flows), last.algorithm, last.options).decisions
            plan = tuple(each.decision for each in state.plan)
            if not broken and plan != wanted:
                problems.append("the plan is not the algorithm's for the network as it is")
            if not fits(left, last.flows, plan, last.options):
                problems.append("the plan does not fit the network as it is")
            if sum(each.accepted for each in plan) < sum(each.accepted for each in wanted):
                problems.append("the plan accepts fewer flows than the algorithm's")
        served = [each for each in state.plan if each.decision.accepted]
        traffic.excused = 0 if schedule.is_calm else traffic.sent
        sending, traffic.sending = traffic.sending, []
        problems += await self._last_packets(served)
        traffic.sending = sending
        self.problems += (f"{when}: {each}" for each in problems[:3])

    async def _last_packets(self, served):
        for each in served:
            self.traffic.send_one(each)
        for _ in range(10):
            await asyncio.sleep(_LAST_PACKET_S / 10 * bool(self.traffic.lost()))
        return [
            f"{name} lost {'replies' if back else 'packets'}" for name, back in self.traffic.lost()
        ]

    async def _entries(self, name):
        """From the switch itself, and not through its controller."""
        network = self._testbed.network

        def connector(endpoint):
            return network.connect(endpoint, lambda: 0.0)

        async with connect(network.endpoint(name), compiled_program(), connector) as switch:
            rules = [each.rule for each in await switch.read(TABLES)]
        is_broken = Part("middlebox", (name,)) in self._testbed.broken
        return [rule for rule in rules if not (is_broken and rule.table == "outage")]
