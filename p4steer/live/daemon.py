"""The process that keeps a network up. `lifecycle.start` runs it, and it outlives that command."""

import asyncio
import json
import pickle
import sys
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from pydantic import TypeAdapter

from control_plane.controllers.messages import Requests
from control_plane.controllers.rpc import serving
from control_plane.planning.planner import SlotPlan
from control_plane.rules.labelling import LabelledFlow
from data_plane.backends.catalogue import Backend
from data_plane.emulation.network import Network
from p4src.compiler import Program
from p4steer.experiment.testbed import Testbed, open_testbed
from p4steer.live import state
from p4steer.live.replaying import replay
from p4steer.output.exits import interruptible, reporting_errors
from topologies.endpoints import Endpoints
from topologies.wiring import Wiring
from traffic.packets.true_rates import BYTES_A_MEGABIT

_PATIENCE_S = 2.0


@dataclass(frozen=True)
class DaemonConfig:
    folder: Path
    wiring: Wiring
    backend: Backend
    program: Program
    plan: SlotPlan
    external_switches: Endpoints | None
    shaping: bool


class Daemon:
    def __init__(
        self, config: DaemonConfig, testbed: Testbed[Network], flows: tuple[LabelledFlow, ...]
    ) -> None:
        self._config, self._testbed = config, testbed
        self._flows = {each.flow.id: each for each in flows}
        self._stopping, self._sending = asyncio.Event(), asyncio.Lock()

    async def serve(self) -> None:
        address = f"unix:{self._testbed.network.folder}/daemon.sock"
        handlers = (
            state.REQUESTS.served_by(self._requests),
            state.STATUS.served_by(self._status),
            state.REPLAY.served_by(self._replay),
            state.ENTER_HOST.served_by(self._enter_host),
            state.STOP.served_by(self._stop),
        )
        async with serving(address, *handlers):
            with ExitStack() as stack:
                for name, content in self._files(address).items():
                    stack.callback((self._config.folder / name).unlink, missing_ok=True)
                    (self._config.folder / name).write_bytes(content)
                print("ready", flush=True)
                await self._testbed.guard(self._stopping.wait())

    def _files(self, address: str) -> dict[str, bytes]:
        config, wiring = self._config, self._config.wiring
        endpoints = config.external_switches or {
            name: self._testbed.network.endpoint(name) for name in wiring.number
        }
        switches = [
            {"id": e.id, "address": e.address, "device_id": e.device_id} for e in endpoints.values()
        ]
        flows = tuple(self._flows.values())
        live = state.Live(
            config.backend.name, address, wiring.topology, config.program, endpoints, flows
        )
        files = {state.STATE_FILE: TypeAdapter(state.Live).dump_json(live)}
        # The user has the file of switches that run elsewhere already, perhaps in this folder.
        if not config.external_switches:
            files = {state.SWITCHES_FILE: json.dumps(switches, indent=1).encode()} | files
        return files

    async def _requests(self, _: None) -> dict[str, Requests]:
        return (await self._testbed.read()).requests

    async def _status(self, _: None) -> state.Status:
        requests, silent = await self._testbed.controllers.plane.roll_call(_PATIENCE_S)
        failures = self._testbed.middleboxes.failures
        return state.Status(
            {name: each.microflows for name, each in requests.items()},
            silent,
            [(*place, cause) for place, cause in failures.items()],
        )

    async def _replay(self, request: state.Replay) -> state.Replayed:
        async with self._sending:
            return await replay(self._testbed, self._flows[request.flow], request)

    async def _enter_host(self, host: str | None) -> list[str]:
        return self._testbed.network.host_command(host)

    async def _stop(self, _: None) -> None:
        """Stop once the answer has left."""
        asyncio.get_running_loop().call_later(0.05, self._stopping.set)


async def _keep(config: DaemonConfig) -> None:
    async with open_testbed(
        config.wiring,
        config.backend,
        program=config.program,
        external_switches=config.external_switches,
        is_live=True,
    ) as testbed:
        if config.shaping and config.backend.in_mininet:
            await testbed.network.shape(BYTES_A_MEGABIT)
        await Daemon(config, testbed, (await testbed.install(config.plan)).flows).serve()


def main() -> None:
    with reporting_errors():
        interruptible(_keep(pickle.load(sys.stdin.buffer)))
