"""The process that keeps a network up. `lifecycle.start` runs it, and it outlives that command."""

import asyncio
import itertools
import json
import pickle
import sys
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

from pydantic import TypeAdapter

from control_plane.controllers import messages
from control_plane.controllers.cluster.rpc import serving
from control_plane.controllers.messages import (
    Condition,
    ControllerSettings,
    Installation,
    Requests,
)
from control_plane.errors import ControlError
from control_plane.p4runtime.client import connect
from data_plane.backends.catalogue import Backend, has_netem
from data_plane.emulation.network import Network
from p4src.compiler import Program
from p4steer.experiment.events import cause, dealt_with, settled
from p4steer.experiment.testbed import Testbed, open_testbed
from p4steer.inputs.failures import Event, checked_event
from p4steer.live import state
from p4steer.live.replaying import replay
from p4steer.views.exits import interruptible, reporting_errors
from p4steer_base.errors import InputError
from topologies.endpoints import Endpoint, Endpoints
from topologies.outage import Part
from topologies.wiring import Wiring
from traffic.flows.macroflow import Slot
from traffic.simulation import BYTES_A_MEGABIT

_STATUS_TIMEOUT_S, _FOLLOW_S, _RECOVERY_TIMEOUT_S = 1.5, 0.2, 60.0
_LIVE = TypeAdapter(state.Live)


@dataclass(frozen=True)
class DaemonConfig:
    folder: Path
    wiring: Wiring
    backend: Backend
    program: Program
    plan: state.NewPlan
    external_switches: Endpoints | None
    shaping: bool
    healing: bool
    replan_every_s: float | None = None
    pinning: bool = True


class Daemon:
    def __init__(self, config: DaemonConfig, testbed: Testbed[Network]) -> None:
        self._config, self._testbed, self._plan = config, testbed, config.plan
        self._address = f"unix:{testbed.network.folder}/daemon.sock"
        self._endpoints = config.external_switches or {
            name: testbed.network.endpoint(name) for name in config.wiring.number
        }
        self._published: tuple[tuple[int, int], str] | None = None
        self._stopping, self._sending = asyncio.Event(), asyncio.Lock()
        self._changing, self._publishing = asyncio.Lock(), asyncio.Lock()

    async def serve(self) -> None:
        config, folder = self._config, self._config.folder
        handlers = (
            state.REQUESTS.served_by(self._requests),
            state.STATUS.served_by(self._status),
            state.REPLAY.served_by(self._replay),
            # A command that is interrupted must not leave a change half made.
            state.CHANGE.served_by(lambda event: asyncio.shield(self._change(event))),
            state.APPLY.served_by(lambda plan: asyncio.shield(self._apply(plan))),
            state.ENTER_HOST.served_by(self._enter_host),
            state.STOP.served_by(self._stop),
        )
        async with serving(self._address, *handlers):
            with ExitStack() as stack:
                # The user has the file of switches that run elsewhere, perhaps in this folder.
                if not config.external_switches:
                    stack.callback((folder / state.SWITCHES_FILE).unlink, missing_ok=True)
                    (folder / state.SWITCHES_FILE).write_text(self._switches_json())
                stack.callback((folder / state.STATE_FILE).unlink, missing_ok=True)
                await self._apply(config.plan)
                if config.replan_every_s:
                    await self._testbed.ask(messages.WATCH, messages.Watch(config.replan_every_s))
                stack.callback(asyncio.create_task(self._follow()).cancel)
                print("ready", flush=True)
                await self._testbed.guard(self._stopping.wait())

    def _switches_json(self) -> str:
        keys = ("id", "address", "device_id")
        rows = [{key: getattr(each, key) for key in keys} for each in self._endpoints.values()]
        return json.dumps(rows, indent=1)

    async def _follow(self) -> None:
        """Keep the folder's state in step with what the controllers do by themselves."""
        config = self._config
        while config.healing or config.replan_every_s or config.wiring.topology.keeps_state:
            await asyncio.sleep(_FOLLOW_S)
            with suppress(ControlError, OSError):  # No root answers, or the folder has gone.
                if self._config.healing:
                    await self._retire_crashed()
                await self._publish()

    async def _retire_crashed(self) -> None:
        """Probes do not pass through programs, so this tells them that one has crashed."""
        testbed = self._testbed
        for switch, _ in list(testbed.middleboxes.failures):
            if (
                part := Part("middlebox", (switch,))
            ) not in testbed.broken and not self._changing.locked():
                async with self._changing:
                    await cause(testbed, Event(part))

    async def _publish(self) -> Condition:
        async with self._publishing:
            config, plan = self._config, self._plan
            condition = await self._testbed.condition()
            if self._published != (condition.version, condition.notice):
                now = await self._testbed.state()
                live = state.Live(
                    config.backend.name,
                    self._address,
                    config.wiring.topology,
                    config.program,
                    self._endpoints,
                    now.plan,
                    plan.algorithm,
                    plan.options,
                    now.outage,
                    condition.notice,
                )
                scratch = config.folder / f".{state.STATE_FILE}"
                scratch.write_bytes(_LIVE.dump_json(live))
                scratch.replace(config.folder / state.STATE_FILE)
                self._published = now.version, condition.notice
        return condition

    async def _apply(self, plan: state.NewPlan) -> int:
        async with self._changing:
            testbed, slot = self._testbed, Slot(0, plan.flows)
            planning = testbed.will_plan(slot, plan.own or plan.algorithm, plan.options)
            order = Installation(planning, plan.decisions, plan.outage, hitless=True)
            installed = await testbed.ask(messages.INSTALL, order)
            async with self._publishing:
                self._plan, self._published = plan, None
            await self._publish()
        return installed.writes

    async def _change(self, event: Event) -> state.Changed:
        """Break or repair a part, and wait for the controllers to notice."""
        testbed = self._testbed
        async with self._changing:
            try:
                event = self._checked(event, await self._status(None))
                if event.action == "repair" and event.part.kind in ("middlebox", "switch"):
                    testbed.middleboxes.restart(event.part.ids[0])
            except (ValueError, InputError) as error:
                return state.Changed(event, refusal=str(error))
            at = asyncio.get_running_loop().time()
            await cause(testbed, event)
            if not self._config.healing:
                return state.Changed(event)
            await settled(testbed, [event], _RECOVERY_TIMEOUT_S)
            condition = await self._publish()
        done = dealt_with(testbed, event, condition)
        if done is None:
            unnoticed = f"the controllers have not dealt with it in {_RECOVERY_TIMEOUT_S:g} s"
            return state.Changed(event, problem=condition.problem or unnoticed)
        return state.Changed(event, "", max(0.0, done - at), condition.problem)

    def _checked(self, event: Event, status: state.Status) -> Event:
        """What has failed by itself can be repaired too."""
        testbed = self._testbed
        if self._config.external_switches and event.part.kind in ("link", "switch"):
            raise ValueError("switches that run elsewhere, and their links, are not ours to change")
        if event.part.kind == "controller" and not self._config.healing:
            raise ValueError("with --no-healing, no controller takes another's place")
        silent = (
            name
            for name in testbed.controllers.names
            if (name or "root") in status.silent_controllers
        )
        failed = [part for part, _ in status.condition.failed] if status.condition else []
        broken = {
            *testbed.broken,
            *(Part("middlebox", (switch,)) for switch, _ in testbed.middleboxes.failures),
            *(Part("controller", (name,)) for name in silent),
            *(Part("switch", (name,)) for name in status.silent_switches),
            *(part for part in failed if event.action == "repair" or part.kind != "link"),
        }
        if (
            event.part.kind == "middlebox"
            and event.action == "fail"
            and Part("switch", event.part.ids) in broken
        ):
            raise ValueError("its switch is down")
        return checked_event(event, testbed.controllers.names, broken)

    async def _requests(self, _: None) -> dict[str, Requests]:
        return (await self._testbed.read()).requests

    async def _status(self, _: None) -> state.Status:
        """Each part is asked directly and at the same time, so that none can hold this up."""

        async def condition() -> Condition | None:
            with suppress(TimeoutError, ControlError, OSError):
                async with asyncio.timeout(_STATUS_TIMEOUT_S):
                    return await self._publish()
            return None

        async def is_silent(endpoint: Endpoint) -> bool:
            with suppress(TimeoutError, ControlError):
                async with (
                    asyncio.timeout(_STATUS_TIMEOUT_S),
                    connect(endpoint, self._config.program) as switch,
                ):
                    await switch.read(["outage"])
                    return False
            return True

        (requests, silent), found, switches = await asyncio.gather(
            self._testbed.controllers.plane.roll_call(_STATUS_TIMEOUT_S),
            condition(),
            asyncio.gather(*map(is_silent, self._endpoints.values())),
        )
        failures = self._testbed.middleboxes.failures
        return state.Status(
            {name: each.microflows for name, each in requests.items()},
            silent,
            [(*place, why) for place, why in failures.items()],
            list(itertools.compress(self._endpoints, switches)),
            found,
        )

    async def _replay(self, request: state.Replay) -> state.Replayed:
        async with self._sending:
            flows = {each.flow.id: each for each in (await self._testbed.state()).plan}
            if request.flow not in flows:
                raise ControlError(f"flow {request.flow} has just been removed")
            return await replay(self._testbed, flows[request.flow], request)

    async def _enter_host(self, host: str | None) -> list[str]:
        return self._testbed.network.host_command(host)

    async def _stop(self, _: None) -> None:
        """Stop once the answer has left."""
        asyncio.get_running_loop().call_later(0.05, self._stopping.set)


async def _keep(config: DaemonConfig) -> None:
    is_shaped = config.shaping and config.backend.in_mininet
    async with open_testbed(
        config.wiring,
        config.backend,
        program=config.program,
        settings=ControllerSettings(
            detect_failures=config.healing,
            replans=bool(config.replan_every_s),
            links_lose=is_shaped and has_netem(),
            pinning=config.pinning,
        ),
        external_switches=config.external_switches,
        is_live=True,
    ) as testbed:
        if is_shaped:
            await testbed.network.shape(BYTES_A_MEGABIT)
        await Daemon(config, testbed).serve()


def main() -> None:
    with reporting_errors():
        interruptible(_keep(pickle.load(sys.stdin.buffer)))
