"""A running network, as the rest of the program sees it on every backend."""

import asyncio
import fcntl
import json
import os
import pickle
import resource
import shutil
import socket
import tempfile
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from data_plane.backends.catalogue import EXTERNAL, Backend, admin_path, in_namespaces
from data_plane.child import Child, child_process
from data_plane.emulation.fabric import Blueprint
from data_plane.pcap import FILE_HEADER
from topologies.endpoints import Endpoint
from topologies.outage import Part
from topologies.wiring import Wiring

# A socket's path has at most 107 bytes, of which our own part takes up to 40.
_LONGEST_TEMPORARY_PATH = 60
_OPEN_FILES = 65536
_SIOCGSKNS = 0x894C  # Gives the network namespace of a socket.


class Network:
    """The switches, links and hosts, which live in an emulator process."""

    def __init__(
        self,
        wiring: Wiring,
        backend: Backend,
        blueprint: Blueprint,
        child: Child,
        control: socket.socket,
    ):
        self.wiring, self.backend, self.child = wiring, backend, child
        self.folder = blueprint.folder
        self.hosts: dict[str, socket.socket] = {}
        """For each host, a non-blocking socket that sends and receives its Ethernet frames."""
        self.attachments: dict[str, socket.socket] = {}
        """The same for each switch's attached middlebox."""
        self._blueprint, self._control = blueprint, control
        self._namespaces: dict[str, int] = {}

    def endpoint(self, switch: str) -> Endpoint:
        address = f"unix:{self._blueprint.socket_path(self.wiring, switch)}"
        return Endpoint(switch, address, self.wiring.device_id(switch))

    async def ready(self) -> None:
        """Wait until every switch listens, and take over the hosts' sockets."""
        for each in Wiring(self._blueprint.topology).terminals:
            port = socket.socket(fileno=(await self._reply())[0])
            port.setblocking(False)
            if each.id in self.wiring.hosts:
                self.hosts[each.id] = port
            else:
                self.attachments[each.switch] = port
        await self._ask("check")

    async def shape(self, bytes_per_second_per_mbps: float) -> None:
        """In Mininet, limit each link to its capacity at this scale."""
        await self._ask("shape", bytes_per_second_per_mbps)

    async def fail(self, part: Part) -> None:
        """Cut a link, or kill a switch."""
        await self._ask("cut" if part.kind == "link" else "kill", *part.ids)

    async def repair(self, part: Part) -> None:
        """Join a link again, or start a switch with no program."""
        await self._ask("join" if part.kind == "link" else "restart", *part.ids)

    async def captures(self) -> dict[tuple[str, str], Path]:
        """The capture so far of each direction of each switch link that has carried frames."""
        await self._ask("check")
        paths = {
            (sender, receiver): self._blueprint.capture_path(self.wiring, receiver, port)
            for (receiver, sender), port in self.wiring.port.items()
        }
        return {
            ends: path
            for ends, path in paths.items()
            if path.exists() and path.stat().st_size > len(FILE_HEADER)
        }

    def host_command(self, host: str | None) -> list[str]:
        """In Mininet, the start of a command that runs a program on a host, as long as it lives.

        Without a host, it runs among the switches' interfaces.
        """
        shared = f"/proc/{self.child.process.pid}/ns"
        network = f"{shared}/net"
        if host is not None:
            if host not in self._namespaces:
                self._namespaces[host] = fcntl.ioctl(self.hosts[host], _SIOCGSKNS)
            network = f"/proc/{os.getpid()}/fd/{self._namespaces[host]}"
        user = [] if os.geteuid() == 0 else [f"--user={shared}/user", "--preserve-credentials"]
        others = f"--pid={shared}/pid_for_children", f"--mount={shared}/mnt"
        return ["nsenter", *user, f"--net={network}", *others]

    def close(self) -> None:
        for descriptor in self._namespaces.values():
            os.close(descriptor)
        # The kernel takes milliseconds to close a raw socket, but closes many in the same time.
        with ThreadPoolExecutor(64) as pool:
            pool.map(socket.socket.close, (*self.hosts.values(), *self.attachments.values()))

    async def _ask(self, *command: str | float) -> None:
        with suppress(OSError):  # The reply says why the emulator has gone.
            self._control.send(json.dumps(command).encode())
        await self._reply()

    async def _reply(self) -> list[int]:
        """The file descriptors that come with the emulator's next message."""
        loop, readable = asyncio.get_running_loop(), asyncio.Event()
        loop.add_reader(self._control, readable.set)
        try:
            await readable.wait()
        finally:
            loop.remove_reader(self._control)
        with suppress(ConnectionError):
            message, descriptors, _, _ = socket.recv_fds(self._control, 1, 1)
            if message:
                return descriptors
        await self.child.watch()
        raise AssertionError("watch() returns only by raising")


@asynccontextmanager
async def start_network(
    wiring: Wiring, backend: Backend, capture: bool = False, is_live: bool = False
) -> AsyncIterator[Network]:
    """Begin to build the network. Await `ready` before using it."""
    _allow_many_files()
    async with AsyncExitStack() as stack:
        folder = stack.enter_context(_private_folder())
        topology = replace(wiring.topology, hosts=()) if backend == EXTERNAL else wiring.topology
        blueprint = Blueprint(topology, backend.fabric, folder, capture, is_live)
        (file := folder / "blueprint.pickle").write_bytes(pickle.dumps(blueprint))
        ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        stack.enter_context(ours)
        with theirs:
            emulator = child_process(
                "the network",
                "data_plane.emulation.emulator",
                [str(file), str(theirs.fileno())],
                folder / "network.log",
                prefix=in_namespaces() if backend.in_mininet else (),
                pass_fds=[theirs.fileno()],
                environment={"PATH": admin_path()},
            )
            child = await stack.enter_async_context(emulator)
        network = Network(wiring, backend, blueprint, child, ours)
        stack.callback(network.close)
        yield network


@contextmanager
def _private_folder() -> Iterator[Path]:
    """P4Runtime has no authentication, so its sockets lie where only this user can reach them."""
    parent = tempfile.gettempdir()
    is_usable = len(parent.encode()) <= _LONGEST_TEMPORARY_PATH and not set(parent) & set("%?#")
    folder = Path(tempfile.mkdtemp(prefix="p4steer-", dir=parent if is_usable else "/tmp"))
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _allow_many_files() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, _OPEN_FILES)
    if soft != resource.RLIM_INFINITY and soft < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
