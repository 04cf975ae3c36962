"""Being master of one switch: taking it over, keeping it configured, and getting it back."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from typing import TypeVar

from control_plane.controllers.cluster.membership import Membership
from control_plane.controllers.cluster.tasks import all_of, unless
from control_plane.controllers.local.admission import Admission
from control_plane.controllers.local.agent import Agent
from control_plane.controllers.local.probes import Prober, Rounds
from control_plane.controllers.local.service_time import RequestQueue
from control_plane.controllers.messages import Configuration, Deployment
from control_plane.errors import ControlError, NotPrimary, SwitchGone, Unavailable
from control_plane.p4runtime.channel import Connector
from control_plane.p4runtime.client import PRIMARY_ELECTION_ID, SwitchClient, connect
from control_plane.rules.labelling import LabelledFlow
from control_plane.rules.rule import Rule
from topologies.wiring import Wiring

Result = TypeVar("Result")

# Where failures are detected, a switch that takes this long over one request is lost.
_REQUEST_TIMEOUT_S = 15.0


@dataclass(frozen=True)
class Domain:
    """What a local controller's masterships share. The functions give what is wanted just now."""

    deployment: Deployment
    wiring: Wiring
    members: Membership
    connector: Connector
    server: RequestQueue | None
    rounds: Rounds
    configuration: Callable[[], Configuration]
    rules: Callable[[str], Iterable[Rule]]
    flow_of: Callable[[int], LabelledFlow | None]


class Mastership:
    """A higher election id makes this controller the primary, and locks its predecessor out.

    A switch that runs our program keeps it, with its entries, and only the difference is written.
    `lost` says why the switch is out of control, if it is.
    """

    def __init__(self, name: str, domain: Domain) -> None:
        self._name, self._domain, self._settings = name, domain, domain.deployment.settings
        self.agent: Agent | None = None
        self.lost = ""
        self._is_known, self.has_started = asyncio.Event(), asyncio.Event()
        self._connected: asyncio.Task[None] | None = None
        self._failure: ControlError | None = None

    @property
    def is_ours(self) -> bool:
        return self._domain.members.master(self._name) == self._domain.members.name

    async def run(self) -> None:
        """Serve the switch until another controller has it. Without detection, a loss is raised."""
        try:
            await self._serve_while_ours()
        finally:
            self.agent, self.lost = None, ""
            self._is_known.set()

    async def _serve_while_ours(self) -> None:
        settings, refused_s = self._settings, 0.0
        while self.is_ours:
            self._connected = asyncio.create_task(self._serve())
            try:
                await self._connected
            except ControlError as raised:
                error = raised
            refused_s, self.agent = 0.0 if self.agent else refused_s, None
            if self._domain.configuration().is_starting:
                self._failure = error
                self._is_known.set()
                await asyncio.Future()  # The root reports it, and the testbed then stops.
            if not settings.detect_failures:
                raise error
            # Another controller may be primary until the two have the same view.
            if isinstance(error, SwitchGone) or refused_s >= settings.silence_s:
                self.lost = str(error)
                self._is_known.set()
            elif not self.lost:
                self._is_known.clear()
            await asyncio.sleep(settings.round_s)
            refused_s += settings.round_s

    async def do(self, work: Callable[[Agent], Awaitable[Result]]) -> Result | None:
        """Run `work` on the switch. None if that is lost; Unavailable if it is changing master."""
        while not self._is_known.is_set():
            await self._is_known.wait()
        if self._failure:
            raise self._failure
        if self.lost:
            return None
        if self.agent is None or self._connected is None:
            raise Unavailable(f"switch {self._name} has another master now")
        connected, task = self._connected, asyncio.ensure_future(work(self.agent))
        try:
            return await unless(connected, task, f"the connection to switch {self._name} ended")
        except SwitchGone as error:
            if not self._settings.detect_failures:
                raise
            if not connected.done() and not self._gone.done():
                self._gone.set_exception(error)
            raise Unavailable(str(error)) from None

    async def _serve(self) -> None:
        """Returns only by raising."""
        domain, deployment, members = self._domain, self._domain.deployment, self._domain.members
        self._gone: asyncio.Future[None] = asyncio.Future()
        endpoint = deployment.switches[self._name]
        async with connect(endpoint, deployment.program, domain.connector) as switch:
            if self._settings.detect_failures and not domain.configuration().is_starting:
                switch.set_timeout(_REQUEST_TIMEOUT_S)
            await switch.become_primary(PRIMARY_ELECTION_ID + members.view.precedence(members.name))
            agent = await self._agent_for(switch)
            await all_of(agent.serve(), self._keep(agent))

    async def _agent_for(self, switch: SwitchClient) -> Agent:
        domain, settings = self._domain, self._settings
        admission = Admission(
            switch, domain.flow_of, settings.idle_timeout_s, domain.server, settings.recount_expired
        )
        if domain.configuration().is_starting or not await _has_our_program(admission):
            await switch.load_program()
        return Agent(switch, admission, None)

    async def _keep(self, agent: Agent) -> None:
        domain, held = self._domain, None
        while held is not domain.configuration():
            held = domain.configuration()
            await agent.hold(domain.rules(self._name))
        self.agent, self.lost = agent, ""
        self._is_known.set()
        if not self._settings.detect_failures:
            await asyncio.Future()
        await self.has_started.wait()
        agent.switch.set_timeout(_REQUEST_TIMEOUT_S)
        known = domain.configuration().outage
        agent.prober = Prober(agent.switch, domain.wiring, self._settings, known)
        await all_of(domain.rounds.include(agent.prober), self._gone)


async def _has_our_program(admission: Admission) -> bool:
    try:
        await admission.adopt()
    except (SwitchGone, NotPrimary):
        raise
    except ControlError:
        return False
    return True
