"""Port numbers and host addresses, on which switches, controllers and hosts must agree.

An address is 10.0.0.0 plus 10 bits of switch, 6 bits of host and a last byte. A host owns its whole
/24: it sends from .1, and each macroflow towards it has another last byte.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from ipaddress import IPv4Address

from p4steer_base.errors import InputError
from topologies.model import Function, Host, Topology
from topologies.sizes import ETHERNET_BYTES as ETHERNET_BYTES
from topologies.sizes import HOST_MTU as HOST_MTU
from topologies.sizes import LINK_MTU as LINK_MTU

CPU_PORT, MIDDLEBOX_PORT = 510, 0
NETWORK = 10 << 24
HOST_SHIFT, SWITCH_SHIFT = 8, 14
SWITCH_PREFIX_LENGTH = 32 - SWITCH_SHIFT
MAX_SWITCHES = 1 << (24 - SWITCH_SHIFT)
MAX_HOSTS_A_SWITCH = 1 << (SWITCH_SHIFT - HOST_SHIFT)
OWN_ADDRESS_BYTE = 1
# Hosts take in UDP here without an answer, which would add to the links' counters.
SINK_PORT = 9
PROBE_ETHER_TYPE = b"\x88\xcc"  # LLDP's. A probe has nothing after it.


@dataclass(frozen=True)
class HostPort:
    """A host, the `number`th on its switch, and the port that it is plugged into."""

    id: str
    switch: str
    port: int
    number: int
    prefix: int
    addresses: tuple[str, ...] = ()

    def address(self, last_byte: int = OWN_ADDRESS_BYTE) -> str:
        return str(IPv4Address(self.prefix | last_byte))

    def packed(self, last_byte: int = OWN_ADDRESS_BYTE) -> bytes:
        return (self.prefix | last_byte).to_bytes(4)

    @property
    def mac(self) -> str:
        return (b"\x02\x01" + self.prefix.to_bytes(4)).hex(":")


class Wiring:
    """Numbers each switch's ports from 1: its links in the topology's order, then its hosts, then
    any attached middlebox.

    `cabling` gives other ports: for a switch, the port to each neighbour and host by its id.
    """

    def __init__(
        self, topology: Topology, cabling: Mapping[str, Mapping[str, int]] | None = None
    ) -> None:
        cabling = cabling or {}
        self.topology = topology
        self.number = {switch: number for number, switch in enumerate(topology.switch)}
        self.port: dict[tuple[str, str], int] = {}
        """The port of the first switch that leads to the second."""
        self.hosts: dict[str, HostPort] = {}
        self.hosts_at: dict[str, list[HostPort]] = {switch: [] for switch in topology.switch}
        used = Counter[str]()
        for switch, neighbour in topology.capacity_mbps:
            used[switch] += 1
            self.port[switch, neighbour] = cabling.get(switch, {}).get(neighbour, used[switch])
        for host in topology.hosts:
            used[host.switch] += 1
            number = len(self.hosts_at[host.switch])
            prefix = self.prefix(host.switch) | number << HOST_SHIFT
            port = cabling.get(host.switch, {}).get(host.id, used[host.switch])
            self.hosts[host.id] = HostPort(
                host.id, host.switch, port, number, prefix, host.addresses
            )
            self.hosts_at[host.switch].append(self.hosts[host.id])
        self.attachments: dict[str, HostPort] = {}
        """By switch, the port to its attached middlebox. No host's id begins as its id does."""
        for switch in filter(self.attached_at, topology.switch):
            used[switch] += 1
            self.attachments[switch] = HostPort(f"\t{switch}", switch, used[switch], 0, 0)
        self.function_marks = {name: 0xFFFF - n for n, name in enumerate(topology.function)}
        """The number by which a frame's trail, and an attached middlebox, know a function."""
        self._check_limits(used)

    @property
    def terminals(self) -> list[HostPort]:
        """The ports that lead to no other switch: the hosts', then the attached middleboxes'."""
        return [*self.hosts.values(), *self.attachments.values()]

    def attached_at(self, switch: str) -> list[Function]:
        """The attached functions that its middlebox has, or that it may have to undo for a host."""
        box = self.topology.switch[switch].middlebox
        return [
            each
            for each in self.topology.functions
            if (each.is_attached and box and each.id in box.functions)
            or (each.has_attached_undo and self.hosts_at[switch])
        ]

    def tunnel_address(self, switch: str) -> int:
        """Where its standard tunnels begin or end. No host has it."""
        return self.prefix(switch) | 0xFF

    def prefix(self, switch: str) -> int:
        """The network address under which the switch's hosts lie."""
        return NETWORK | self.number[switch] << SWITCH_SHIFT

    def device_id(self, switch: str) -> int:
        return self.number[switch] + 1

    def _check_limits(self, ports: Counter[str]) -> None:
        counts = [("the network", len(self.number), "switches", MAX_SWITCHES)]
        for switch, hosts in self.hosts_at.items():
            counts.append((f"switch {switch!r}", len(hosts), "hosts", MAX_HOSTS_A_SWITCH))
            counts.append((f"switch {switch!r}", ports[switch], "links and hosts", CPU_PORT - 1))
        if problems := [
            f"{self.topology.name}: {owner} has {count} {things}; a run can have at most {limit}"
            for owner, count, things, limit in counts
            if count > limit
        ]:
            raise InputError(*problems)


def with_hosts_at(topology: Topology, switches: Iterable[str]) -> Topology:
    """`topology`, with a host added to each of `switches` that has none."""
    bare = set(switches) - {host.switch for host in topology.hosts}
    hosts = {host.id: host for host in topology.hosts}
    for switch in filter(bare.__contains__, topology.switch):
        name = f"h-{switch}"
        while name in hosts:
            name += "'"
        hosts[name] = Host(name, switch)
    return replace(topology, hosts=tuple(hosts.values()))
