"""A local controller: master of its domain's switches, and of those that it inherits."""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable, Collection, Iterator
from typing import TypeVar

from control_plane.controllers import messages
from control_plane.controllers.cluster.membership import Membership
from control_plane.controllers.cluster.rpc import Handler
from control_plane.controllers.local.agent import Agent
from control_plane.controllers.local.mastership import Domain, Mastership
from control_plane.controllers.local.probes import Rounds, probe_round_s
from control_plane.controllers.local.service_time import RequestQueue
from control_plane.controllers.messages import (
    Configuration,
    Deployment,
    Health,
    Report,
    Requests,
    Sender,
    Tables,
    Update,
    Written,
)
from control_plane.errors import Unavailable
from control_plane.p4runtime.channel import Connector
from control_plane.planning.paper.directing import Assignment, Directed, l_rd
from control_plane.planning.sites import Taken, without
from control_plane.rules.labelling import LabelledFlow
from control_plane.rules.rule import Rule
from control_plane.rules.rulebook import Rulebook
from topologies.outage import Outage, Part, degraded
from traffic.packets.distribution import Histogram

Result = TypeVar("Result")


class LocalController:
    """It takes no switch before the root has sent it a configuration."""

    def __init__(
        self,
        deployment: Deployment,
        members: Membership,
        tasks: asyncio.TaskGroup,
        connector: Connector,
    ) -> None:
        self._topology, self._members, self._tasks = deployment.topology, members, tasks
        self._rulebook = Rulebook(deployment.wiring())
        self._configuration: Configuration | None = None
        self._flows: dict[int, LabelledFlow] = {}
        self._flow_rules: dict[str, list[Rule]] = {}
        self._standing: dict[str, tuple[Outage, list[Rule]]] = {}
        self._masterships: dict[str, tuple[Mastership, asyncio.Task[None]]] = {}
        capacity = next(c.capacity for c in self._topology.controllers if c.id == members.name)
        seconds, seed = deployment.settings.seconds_a_slot, deployment.settings.seed
        self._server = RequestQueue(capacity / seconds, seed) if seconds else None
        self._domain = Domain(
            deployment,
            self._rulebook.wiring,
            members,
            connector,
            self._server,
            Rounds(probe_round_s(self._topology, deployment.settings)),
            self._current,
            self._rules,
            self._flows.get,
        )

    def handlers(self) -> list[Handler]:
        return [
            messages.DIRECT.served_by(self._direct),
            messages.CONFIGURE.served_by(self._configure),
            messages.FENCE.served_by(self._fence),
            messages.COUNT_TRAFFIC.served_by(self._count_traffic),
            messages.WRITE_DOMAIN.served_by(self._write),
            messages.READ_DOMAIN.served_by(self._read),
            messages.RESET_DOMAIN.served_by(self._reset),
        ]

    def adopt_switches(self) -> None:
        """Take each switch that this controller is now master of.

        One that it is no longer master of is served on until its new master has taken it.
        """
        if self._configuration is None:
            return
        for name in self._topology.switch:
            is_held = name in self._masterships and not self._masterships[name][1].done()
            if self._members.master(name) == self._members.name and not is_held:
                mastership = Mastership(name, self._domain)
                self._masterships[name] = mastership, self._tasks.create_task(mastership.run())
        if not self._configuration.is_starting:
            for mastership, _ in self._masterships.values():
                mastership.has_started.set()

    def health(self) -> Health:
        ours = self._ours()
        probers = {n: m.agent.prober for n, m in ours.items() if m.agent and m.agent.prober}
        silent = tuple(part for each in probers.values() for part in each.silent)
        return Health(
            self._members.sender,
            tuple(probers),
            {name: each.lost for name, each in ours.items() if each.lost},
            silent,
            tuple(part for each in probers.values() for part in each.overdue) if silent else (),
        )

    def _ours(self) -> dict[str, Mastership]:
        return {name: each for name, (each, _) in self._masterships.items() if each.is_ours}

    def _agents(self) -> list[Agent]:
        return [each.agent for each in self._ours().values() if each.agent]

    def _current(self) -> Configuration:
        assert self._configuration is not None
        return self._configuration

    def _rules(self, switch: str) -> Iterator[Rule]:
        outage = self._current().outage
        if switch not in self._standing or self._standing[switch][0] != outage:
            self._standing[switch] = outage, list(self._rulebook.standing(switch, outage))
        yield from self._standing[switch][1]
        yield from self._flow_rules.get(switch, ())

    async def _on_each(
        self, work: Callable[[Agent], Awaitable[Result]], only: Collection[str] | None = None
    ) -> tuple[list[Result], tuple[str, ...]]:
        """The results from the switches that are not lost, and the names of all."""
        ours = {name: each for name, each in self._ours().items() if only is None or name in only}
        # A caller that dies must not leave a write half done.
        results = await asyncio.shield(
            asyncio.gather(*(each.do(work) for each in ours.values()), return_exceptions=True)
        )
        for each in results:
            if isinstance(each, asyncio.CancelledError):
                raise Unavailable(f"controller {self._members.name} is stopping")
            if isinstance(each, BaseException):
                raise each
        return [r for r in results if r is not None and not isinstance(r, BaseException)], (*ours,)

    async def _direct(self, work: tuple[Assignment, Outage, Taken]) -> Directed:
        assignment, outage, taken = work
        left = without(degraded(self._topology, outage), taken)
        return await asyncio.to_thread(l_rd, left, assignment)

    async def _fence(self, sender: Sender) -> None:
        """From now on, an earlier root is refused."""
        self._members.obey(sender)

    async def _configure(self, order: tuple[Sender, Configuration]) -> Written:
        """A flow can be admitted once it is staged: no packet has its label until it is opened."""
        sender, configuration = order
        self._members.obey(sender)
        if self._configuration and configuration.version < self._configuration.version:
            raise Unavailable("a newer configuration has come first")
        book, opened = self._rulebook, (*configuration.retiring, *configuration.plan)
        flows = (*opened, *configuration.staged)
        self._configuration, self._flow_rules = configuration, defaultdict(list)
        self._flows.clear()
        self._flows.update((e.label, e) for each in flows for e in each.all_branches)
        for rule in (
            *(r for f in opened for r in book.opening(f)),
            *(r for f in flows for r in book.steering(f)),
        ):
            self._flow_rules[rule.switch].append(rule)
        self.adopt_switches()
        writes, switches = await self._on_each(
            lambda agent: agent.hold(self._rules(agent.switch.name))
        )
        return Written(sum(writes), switches)

    async def _count_traffic(self, parts: tuple[Part, ...]) -> list[int]:
        """For each link or middlebox, the packets that our switches have counted coming from it."""
        port, boxes = self._rulebook.wiring.port, {p.ids[0] for p in parts if p.kind == "middlebox"}
        readings, _ = await self._on_each(
            lambda a: a.switch.read(("port", "chain") if a.switch.name in boxes else ("port",)),
            {name for part in parts for name in part.ids},
        )
        counts: dict[tuple[str, object], int] = defaultdict(int)
        for each in (each for some in readings for each in some):
            counts[each.rule.switch, each.rule.match.get("port")] += each.packets
        return [
            sum(counts[a, port[a, b]] for a, b in (part.ids, part.ids[::-1]))
            if part.kind == "link"
            else counts[part.ids[0], None]
            for part in parts
        ]

    async def _write(self, update: Update) -> list[str]:
        """Gives the switches written to, without lost ones: nothing makes up for those later."""

        async def write(agent: Agent) -> str:
            name = agent.switch.name
            await agent.write(update.change, [each for each in update.rules if each.switch == name])
            return name

        written, _ = await self._on_each(write, {rule.switch for rule in update.rules})
        return written

    async def _read(self, tables: Tables) -> Report:
        """The tables' entries, and the request counts. With no tables, no switch is asked."""
        readings, switches = (
            await self._on_each(lambda agent: agent.switch.read(tables))
            if tables
            else ([], tuple(self._ours()))
        )
        domain = [agent.admission for agent in self._agents()]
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
            tuple(found),
            {self._members.name: requests},
            sum(len(each.admitted) for each in domain),
            switches,
            tuple(label for each in domain for label in each.waiting),
        )

    async def _reset(self, _: None) -> None:
        for agent in self._agents():
            agent.admission.reset_counts()
        if self._server:
            self._server.response_ms = Histogram()
