"""The `bmv2` backend: a simple_switch_grpc process for each switch, on Mininet's links."""

import asyncio
import socket
import subprocess
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from data_plane.backends.catalogue import BMV2_PROGRAM
from data_plane.child import describe_exit
from data_plane.emulation.fabric import Blueprint
from data_plane.emulation.mininet_links import MininetLinks
from data_plane.errors import SwitchFailed
from topologies.wiring import CPU_PORT, Wiring

_FIRST_THRIFT_PORT = 9090
_START_TIMEOUT_S = 120.0


class Bmv2Fabric:
    def __init__(self, blueprint: Blueprint, wiring: Wiring) -> None:
        self._blueprint, self._wiring = blueprint, wiring
        self._links = MininetLinks(wiring, blueprint.is_live)
        self.host_sockets = self._links.host_sockets
        # Which options exist depends on how BMv2 was built.
        usage = subprocess.run([BMV2_PROGRAM, "--help"], capture_output=True, text=True)
        self._usage = usage.stdout + usage.stderr
        self._processes = {switch: self._start(switch) for switch in wiring.number}

    def shape(self, bytes_per_second_per_mbps: float) -> None:
        self._links.shape(bytes_per_second_per_mbps)

    def cut(self, a: str, b: str) -> None:
        self._links.cut(a, b)

    def kill(self, switch: str) -> None:
        self._processes.pop(switch).kill()

    def check(self) -> None:
        for switch, process in self._processes.items():
            if (status := process.poll()) is not None:
                raise SwitchFailed(describe_exit(f"switch {switch}", status, self._log(switch)))

    async def listening(self) -> None:
        """BMv2 says that it listens even if it could not bind, so try each socket."""
        deadline = time.monotonic() + _START_TIMEOUT_S
        for switch in self._processes:
            while not _accepts(self._blueprint.socket_path(self._wiring, switch)):
                self.check()
                if time.monotonic() > deadline:
                    output = self._log(switch).read_text(errors="replace")
                    raise SwitchFailed(f"switch {switch} did not open its socket:\n{output}")
                await asyncio.sleep(0.02)

    def _log(self, switch: str) -> Path:
        return self._blueprint.folder / f"switch{self._wiring.number[switch]}.log"

    def _start(self, switch: str) -> subprocess.Popen[bytes]:
        folder, number = self._blueprint.folder, self._wiring.number[switch]
        command = [BMV2_PROGRAM, "--no-p4", "--device-id", str(self._wiring.device_id(switch))]
        for port, interface in self._links.interfaces[switch].items():
            command += ["-i", f"{port}@{interface}"]
        if self._blueprint.capture:
            command.append(f"--pcap={folder}")
        if "--thrift-port" in self._usage:
            command += ["--thrift-port", str(_FIRST_THRIFT_PORT + number)]
        if "--notifications-addr" in self._usage:
            command += ["--notifications-addr", f"ipc://{folder}/switch{number}.ipc"]
        address = f"unix:{self._blueprint.socket_path(self._wiring, switch)}"
        command += ["--", "--grpc-server-addr", address, "--cpu-port", str(CPU_PORT)]
        with self._log(switch).open("wb") as log:
            return subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)


def _accepts(path: Path) -> bool:
    with socket.socket(socket.AF_UNIX) as probe:
        return probe.connect_ex(str(path)) == 0


@asynccontextmanager
async def open_fabric(blueprint: Blueprint) -> AsyncIterator[Bmv2Fabric]:
    fabric = Bmv2Fabric(blueprint, Wiring(blueprint.topology))
    await fabric.listening()
    yield fabric
