"""A local controller: master of its domain's switches, and of those that it inherits."""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator
from contextlib import AsyncExitStack, contextmanager
from typing import TypeVar

from control_plane.controllers import messages
from control_plane.controllers.admission import Admission
from control_plane.controllers.agent import Agent
from control_plane.controllers.membership import Membership
from control_plane.controllers.messages import (
    Configuration,
    Deployment,
    Report,
    Requests,
    Tables,
    Update,
)
from control_plane.controllers.pacing import Server
from control_plane.controllers.probing import Prober
from control_plane.controllers.rpc import Handler
from control_plane.errors import SwitchGone
from control_plane.p4runtime.channel import Connector
from control_plane.p4runtime.client import PRIMARY_ELECTION_ID, connect
from control_plane.planning.paper.directing import Assignment, Directed, l_rd
from control_plane.rules.labelling import LabelledFlow
from control_plane.rules.rule import Rule
from control_plane.rules.rulebook import Rulebook
from topologies.outage import Outage, Part, degraded
from traffic.packets.distribution import Histogram

Result = TypeVar("Result")


class LocalController:
    def __init__(
        self,
        name: str,
        deployment: Deployment,
        members: Membership,
        tasks: asyncio.TaskGroup,
        connector: Connector,
    ) -> None:
        self._connector = connector
        self._name, self._deployment, self._members, self._tasks = name, deployment, members, tasks
        self._settings, self._rulebook = deployment.settings, Rulebook(deployment.wiring())
        self.configuration = Configuration()
        self._flows: dict[int, LabelledFlow] = {}
        self._agents: dict[str, Agent] = {}
        self._gone: set[str] = set()
        self._adopting, self._connections = asyncio.Lock(), AsyncExitStack()
        self._dealt_with: set[str] = set()
        """The dead controllers whose switches have their new masters, as far as this one's go."""
        capacity = next(
            each.capacity for each in deployment.topology.controllers if each.id == name
        )
        seconds = self._settings.seconds_a_slot
        self._server = Server(capacity / seconds, self._settings.seed) if seconds else None

    def handlers(self) -> list[Handler]:
        return [
            messages.CONNECT.served_by(lambda _: self.adopt_switches()),
            messages.DIRECT.served_by(self._direct),
            messages.CONFIGURE.served_by(self._configure),
            messages.HEALTH.served_by(self._health),
            messages.WRITE_DOMAIN.served_by(self._write),
            messages.READ_DOMAIN.served_by(self._read),
            messages.RESET_DOMAIN.served_by(self._reset),
        ]

    async def aclose(self) -> None:
        await self._connections.aclose()

    async def adopt_switches(self) -> None:
        """Become primary of every switch that this controller is now master of."""
        async with self._adopting:
            dead = set(self._members.dead)
            ours = {
                name
                for name in self._deployment.topology.switch
                if self._members.master(name) == self._name
            }
            await asyncio.gather(*map(self._adopt, sorted(ours - self._agents.keys() - self._gone)))
            self._dealt_with = dead

    async def _adopt(self, name: str) -> None:
        """An inherited switch keeps its program and its entries, which are only read."""
        deployment, wiring = self._deployment, self._rulebook.wiring
        with self._tolerating_switch_loss(name):
            opening = connect(deployment.switches[name], deployment.program, self._connector)
            switch = await self._connections.enter_async_context(opening)
            # The switch may not have noticed yet that its last master is dead.
            await switch.become_primary(PRIMARY_ELECTION_ID + len(self._members.dead))
            is_inherited = deployment.topology.switch[name].controller != self._name
            if not is_inherited:
                await switch.load_program()
            admission = Admission(
                switch,
                self._flows.get,
                self._settings.idle_timeout_s,
                self._server,
                self._settings.recount_expired,
            )
            if is_inherited:
                await admission.adopt()
            known = self.configuration.outage if is_inherited else None
            prober = Prober(switch, wiring, known) if self._settings.detect_failures else None
            self._agents[name] = Agent(switch, admission, prober)
            self._tasks.create_task(self._serve(name))

    async def _serve(self, name: str) -> None:
        with self._tolerating_switch_loss(name):
            await self._agents[name].serve()

    @contextmanager
    def _tolerating_switch_loss(self, name: str) -> Iterator[None]:
        """A controller that detects failures notes a switch's death. Otherwise it is an error."""
        try:
            yield
        except (SwitchGone, ExceptionGroup) as error:
            is_gone = isinstance(error, SwitchGone) or error.subgroup(SwitchGone)
            if not (is_gone and self._settings.detect_failures):
                raise
            self._gone.add(name)
            self._agents.pop(name, None)

    async def _on_each(self, work: Callable[[Agent], Awaitable[Result]]) -> list[Result]:
        results = []

        async def on_one(name: str, agent: Agent) -> None:
            with self._tolerating_switch_loss(name):
                results.append(await work(agent))

        async with self._adopting:
            agents = dict(self._agents)
        await asyncio.gather(*(on_one(name, agent) for name, agent in agents.items()))
        return results

    async def _direct(self, work: tuple[Assignment, Outage]) -> Directed:
        return await asyncio.to_thread(l_rd, degraded(self._deployment.topology, work[1]), work[0])

    async def _configure(self, configuration: Configuration) -> int:
        """A flow can be admitted once it is staged: no packet has its label until it is opened."""
        book, flows = self._rulebook, (*configuration.open, *configuration.staged)
        self.configuration = configuration
        self._flows.clear()
        self._flows.update((each.label, each) for each in flows if each.decision.accepted)
        rules: dict[str, list[Rule]] = defaultdict(list)
        for rule in (
            *(r for f in configuration.open for r in book.opening(f)),
            *(r for f in flows for r in book.steering(f)),
        ):
            rules[rule.switch].append(rule)

        async def configure(agent: Agent) -> int:
            name = agent.switch.name
            writes = await agent.hold([*book.standing(name, configuration.outage), *rules[name]])
            await agent.admission.keep_only(self._flows)
            return writes

        return sum(await self._on_each(configure))

    async def _health(self, _: None) -> Outage:
        probed = (agent.prober.failed for agent in self._agents.values() if agent.prober)
        return frozenset().union(
            *probed,
            (Part("switch", (name,)) for name in self._gone),
            (Part("controller", (name,)) for name in self._dealt_with),
        )

    async def _write(self, update: Update) -> None:
        await self._on_each(
            lambda a: a.write(update.change, [r for r in update.rules if r.switch == a.switch.name])
        )

    async def _read(self, tables: Tables) -> Report:
        readings = await self._on_each(lambda agent: agent.switch.read(tables))
        domain = [agent.admission for agent in self._agents.values()]
        requests = Requests(
            sum(each.microflows for each in domain),
            sum(each.packet_ins for each in domain),
            sum(each.refused for each in domain),
            self._server.response_ms.summary() if self._server else None,
        )
        found = sorted(
            (each for some in readings for each in some), key=lambda each: each.rule.switch
        )
        return Report(
            tuple(found), {self._name: requests}, sum(len(each.admitted) for each in domain)
        )

    async def _reset(self, _: None) -> None:
        for agent in self._agents.values():
            agent.admission.reset_counts()
        if self._server:
            self._server.response_ms = Histogram()
