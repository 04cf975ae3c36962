"""The hosts and links of a Mininet network, for either kind of switch.

Nothing here is torn down: it all lives in the emulator's namespaces, and ends with them.
"""

import ctypes
import os
import shutil
import socket
import subprocess
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mininet.net import Mininet
from mininet.node import Switch

from data_plane.emulation.fabric import OFFLOADS_OFF, interface_name
from data_plane.emulation.shaping import tc_commands
from data_plane.errors import SwitchFailed
from data_plane.packet_sockets import CLONE_NEWNET, ETH_P_ALL, incoming_socket
from topologies.wiring import HOST_MTU, LINK_MTU, SINK_PORT, HostPort, Wiring


class MininetLinks:
    """Builds the network. The switches are left for the caller to attach to their interfaces."""

    def __init__(self, wiring: Wiring, is_live: bool = False) -> None:
        self._wiring, self._is_live = wiring, is_live
        self.interfaces: dict[str, dict[int, str]] = {switch: {} for switch in wiring.number}
        """Each switch's interface names by port."""
        self.host_sockets: dict[str, socket.socket] = {}
        self._cut: set[str] = set()
        self._scale: float | None = None
        self._sinks: list[socket.socket] = []
        _disable_ipv6()
        Mininet.inited = True  # Otherwise it changes kernel settings for the whole machine.
        self.net = Mininet(controller=None, switch=Switch, build=False)
        nodes = {name: self.net.addSwitch(f"s{number}") for name, number in wiring.number.items()}
        for link in wiring.topology.links:
            ports = wiring.port[link.a, link.b], wiring.port[link.b, link.a]
            names = self._name(link.a, ports[0]), self._name(link.b, ports[1])
            self._add_link((nodes[link.a], nodes[link.b]), ports, names)
        for number, host in enumerate(wiring.terminals):
            node = self.net.addHost(f"h{number}", ip=None)
            names = self._name(host.switch, host.port), "eth0"
            self._add_link((nodes[host.switch], node), (host.port, 0), names)
            with _network_of(node.pid):
                self._set_up_host(host)
        every = [name for ports in self.interfaces.values() for name in ports.values()]
        _run(["sh", "-e"], (f"ethtool -K {name} {OFFLOADS_OFF}" for name in every))
        _run(
            ["ip", "-batch", "-"], [f"link set {name} mtu {LINK_MTU} arp off up" for name in every]
        )
        _run(["ip", "link", "set", "lo", "up"])

    def shape(self, bytes_per_second_per_mbps: float) -> None:
        self._scale = bytes_per_second_per_mbps
        every = {name for ports in self.interfaces.values() for name in ports.values()}
        self._shape(bytes_per_second_per_mbps, every - self._cut)

    def _shape(self, bytes_per_second_per_mbps: float, interfaces: Collection[str]) -> None:
        commands = (
            command
            for link in self._wiring.topology.links
            for name in self._ends(link.a, link.b)
            if name in interfaces
            for command in tc_commands(name, link, bytes_per_second_per_mbps, self._is_live)
        )
        _run(["tc", "-batch", "-"], commands)

    def cut(self, a: str, b: str) -> None:
        """Give each end a queue with no room. The interfaces stay up, so no switch is told."""
        self._cut.update(names := self._ends(a, b))
        _run(
            ["tc", "-batch", "-"],
            (f"qdisc replace dev {name} root pfifo limit 0" for name in names),
        )

    def join(self, a: str, b: str) -> None:
        """Repair a link, even if the user took its interfaces down or replaced their queues."""
        self._cut.difference_update(names := self._ends(a, b))
        _run(["ip", "-batch", "-"], (f"link set {name} up" for name in names))
        steps = ("qdisc replace dev {} root pfifo", "qdisc delete dev {} root")
        _run(["tc", "-batch", "-"], (step.format(name) for name in names for step in steps))
        if self._scale is not None:
            self._shape(self._scale, names)

    def _ends(self, a: str, b: str) -> list[str]:
        port = self._wiring.port
        return [self.interfaces[a][port[a, b]], self.interfaces[b][port[b, a]]]

    def _name(self, switch: str, port: int) -> str:
        name = self.interfaces[switch][port] = interface_name(self._wiring, switch, port)
        return name

    def _add_link(
        self, nodes: tuple[Any, Any], ports: tuple[int, int], names: tuple[str, str]
    ) -> None:
        # Mininet would start an ifconfig for each address and each end; one batch does that later.
        self.net.addLink(
            *nodes, *ports, intfName1=names[0], intfName2=names[1], addr1=None, addr2=None, up=None
        )

    def _set_up_host(self, host: HostPort) -> None:
        is_host = host.id in self._wiring.hosts
        if not (self._is_live and any(":" in each for each in host.addresses)):
            _disable_ipv6()
        _run(["ethtool", "-K", "eth0", *OFFLOADS_OFF.split()])
        mtu = HOST_MTU if is_host else LINK_MTU
        _run(
            ["ip", "-batch", "-"],
            ["link set lo up", f"link set eth0 address {host.mac} mtu {mtu} up"],
        )
        self.host_sockets[host.id] = incoming_socket("eth0", ETH_P_ALL)
        if self._is_live and is_host:
            self._give_addresses(host)

    def _give_addresses(self, host: HostPort) -> None:
        """Every address is on its link: its switch answers ARP and neighbour discovery for all."""
        own = f"{host.address(0)}/24"
        setup = [f"address add {host.address()}/8 dev eth0", f"route add local {own} dev lo"]
        defaults = {}
        for each in reversed(host.addresses):
            is_ipv6, address = ":" in each, each.partition("/")[0]
            setup.append(f"address replace {each} dev eth0{' nodad' * is_ipv6}")
            defaults[is_ipv6] = (
                f"route add {'::' if is_ipv6 else '0.0.0.0'}/0 dev eth0 src {address}"
            )
        _run(
            ["ip", "-batch", "-"],
            [*setup, *({False: "route add default dev eth0"} | defaults).values()],
        )
        # A UDP server answers from the host's first address, which a client of a flow's address
        # would not accept. The kernel's address translation puts that right.
        if shutil.which("nft"):
            rule = f"ip daddr {own} ip protocol udp dnat to {host.address()}"
            chain = f"chain flows {{ type nat hook prerouting priority -100; {rule}; }}"
            subprocess.run(["nft", f"table ip p4steer {{ {chain}; }}"], capture_output=True)
        family = socket.AF_INET6 if True in defaults else socket.AF_INET
        self._sinks.append(socket.socket(family, socket.SOCK_DGRAM))
        self._sinks[-1].setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
        self._sinks[-1].bind(("", SINK_PORT))


@contextmanager
def _network_of(pid: int) -> Iterator[None]:
    """Move this thread into a process's network namespace for a while."""
    setns = ctypes.CDLL(None, use_errno=True).setns  # os.setns comes with Python 3.12.
    with Path("/proc/self/ns/net").open() as ours, Path(f"/proc/{pid}/ns/net").open() as theirs:
        if setns(theirs.fileno(), CLONE_NEWNET):
            raise SwitchFailed(f"cannot enter a host: {os.strerror(ctypes.get_errno())}")
        try:
            yield
        finally:
            setns(ours.fileno(), CLONE_NEWNET)


def _disable_ipv6() -> None:
    """Turn IPv6 off in this thread's namespace: neighbour discovery would add to the counters."""
    for scope in ("default", "all"):
        setting = Path(f"/proc/sys/net/ipv6/conf/{scope}/disable_ipv6")
        if setting.exists():
            setting.write_text("1")


def _run(command: list[str], lines: Iterable[str] = ()) -> None:
    script = "".join(f"{line}\n" for line in lines)
    done = subprocess.run(command, input=script, capture_output=True, text=True)
    if done.returncode:
        raise SwitchFailed(f"{' '.join(command)} failed: {done.stderr.strip()}")
