"""The `bmv2` backend: a simple_switch_grpc process for each switch, on Mininet's links."""

import asyncio
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path

from data_plane.backends.catalogue import BMV2_PROGRAM
from data_plane.child import describe_exit
from data_plane.emulation.fabric import Blueprint, Links, Switches
from data_plane.emulation.mininet_links import MininetLinks
from data_plane.errors import SwitchFailed
from data_plane.pcap import FILE_HEADER
from topologies.wiring import CPU_PORT, Wiring

_FIRST_THRIFT_PORT = 9090
_START_TIMEOUT_S = 120.0


class Bmv2Switches:
    def __init__(self, blueprint: Blueprint, wiring: Wiring, links: MininetLinks) -> None:
        self._blueprint, self._wiring, self._links = blueprint, wiring, links
        # Which options exist depends on how BMv2 was built.
        usage = subprocess.run([BMV2_PROGRAM, "--help"], capture_output=True, text=True)
        self._usage = usage.stdout + usage.stderr
        self._processes = {
            switch: self._start(switch, blueprint.folder) for switch in wiring.number
        }
        self._gathered: dict[Path, dict[Path, int]] = {}

    def kill(self, switch: str) -> None:
        if process := self._processes.pop(switch, None):
            process.kill()
            process.wait()

    async def restart(self, switch: str) -> None:
        self.kill(switch)
        self._gather_captures()
        self._blueprint.socket_path(self._wiring, switch).unlink(missing_ok=True)
        # BMv2 empties the capture files that it opens, so the new one gets a folder of its own.
        folder = Path(tempfile.mkdtemp(dir=self._blueprint.folder))
        self._gathered[folder] = {}
        self._processes[switch] = self._start(switch, folder)
        await self._listens(switch)

    def check(self) -> None:
        self._gather_captures()
        for switch, process in self._processes.items():
            if process.poll() is not None and not self._blueprint.is_live:
                raise self._failure(switch)

    async def listening(self) -> None:
        for switch in self._processes:
            await self._listens(switch)

    async def _listens(self, switch: str) -> None:
        """BMv2 says that it listens even if it could not bind, so try its socket."""
        deadline = time.monotonic() + _START_TIMEOUT_S
        while not _accepts(self._blueprint.socket_path(self._wiring, switch)):
            if self._processes[switch].poll() is not None:
                raise self._failure(switch)
            if time.monotonic() > deadline:
                output = self._log(switch).read_text(errors="replace")
                raise SwitchFailed(f"switch {switch} did not open its socket:\n{output}")
            await asyncio.sleep(0.02)

    def _failure(self, switch: str) -> SwitchFailed:
        status = self._processes[switch].returncode
        return SwitchFailed(describe_exit(f"switch {switch}", status, self._log(switch)))

    def _gather_captures(self) -> None:
        """Add what restarted switches have captured since the last time to the network's files."""
        for folder, copied in self._gathered.items():
            for file in folder.glob("*_in.pcap"):
                with file.open("rb") as new, (folder.parent / file.name).open("ab") as whole:
                    new.seek(copied.get(file, len(FILE_HEADER) if whole.tell() else 0))
                    shutil.copyfileobj(new, whole)
                    copied[file] = new.tell()

    def _log(self, switch: str) -> Path:
        return self._blueprint.folder / f"switch{self._wiring.number[switch]}.log"

    def _start(self, switch: str, captures: Path) -> subprocess.Popen[bytes]:
        folder, number = self._blueprint.folder, self._wiring.number[switch]
        command = [BMV2_PROGRAM, "--no-p4", "--device-id", str(self._wiring.device_id(switch))]
        for port, interface in self._links.interfaces[switch].items():
            command += ["-i", f"{port}@{interface}"]
        if self._blueprint.capture:
            command.append(f"--pcap={captures}")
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


async def open_fabric(blueprint: Blueprint, wiring: Wiring) -> tuple[Links, Switches]:
    links = MininetLinks(wiring, blueprint.is_live)
    switches = Bmv2Switches(blueprint, wiring, links)
    await switches.listening()
    return links, switches
