"""Hosts' addresses, as the topology file states them or as its tools would assign them."""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv4Interface
from itertools import count

STRATEGIES = ("l2", "mixed", "l3")
MAC = re.compile(r"[0-9a-f]{1,2}(:[0-9a-f]{1,2}){5}", re.I)

BROADCAST = "ff:ff:ff:ff:ff:ff"
_TEN = 10 << 24
_NUMBERED = re.compile(r"h([0-9]{1,9})")
_GATEWAY = re.compile(r"route add default (?:gw|via) (\S+)")
_NEIGHBOUR = re.compile(r"(?:arp .*-s|neigh\w* add) (\S+) (?:lladdr )?(\S+)")


@dataclass(frozen=True)
class Host:
    """`gateway_mac` is where it sends what is for another subnet. `arp` has MACs by address.

    Unless it `uses_arp`, it also knows the MAC of every host in its subnet.
    """

    name: str
    ip: str
    prefix_length: int
    mac: str
    gateway_mac: str | None = None
    arp: Mapping[str, str] = field(default_factory=dict)
    uses_arp: bool = False

    def asks_for(self, ip: str) -> bool:
        """Whether it needs an answer to ARP before it pings this address."""
        return self.uses_arp and ip not in self.arp and self._is_near(ip)

    def _is_near(self, ip: str) -> bool:
        return IPv4Address(ip) in IPv4Interface((self.ip, self.prefix_length)).network

    def next_hop_mac(self, ip: str, receiver: "Host | None") -> str:
        """What ARP would tell it. With no gateway, that is the receiver's or else everyone's."""
        beyond = None if not ip or self._is_near(ip) else self.gateway_mac
        return self.arp.get(ip) or beyond or (receiver.mac if receiver else BROADCAST)


def assigned(strategy: str, switch_of: Mapping[str, int]) -> dict[str, Host]:
    """By p4-utils' strategy of this name, from the number of each host's switch.

    A host h7 has the number 7, and one of another name the first that is free in its subnet.
    """
    subnet_of = {name: 0 if strategy == "l2" else switch for name, switch in switch_of.items()}
    numbers = {name: int(found[1]) for name in switch_of if (found := _NUMBERED.fullmatch(name))}
    taken, hosts = {(subnet_of[name], number) for name, number in numbers.items()}, {}
    for name, subnet in subnet_of.items():
        number = numbers.get(name) or next(n for n in count(1) if (subnet, n) not in taken)
        taken.add((subnet, number))
        offset = subnet << 16 | number << 8 | 2 if strategy == "l3" else subnet << 8 | number
        ip = IPv4Address(_TEN | offset & 0xFFFFFF)
        own, gateway = ((bytes([0, side]) + ip.packed).hex(":") for side in (0, 1))
        is_flat = strategy == "l2"
        hosts[name] = Host(name, str(ip), 16 if is_flat else 24, own, None if is_flat else gateway)
    return hosts


def in_turn(names: Iterable[str], stated: Collection[str]) -> dict[str, Host]:
    """As p4-utils does with no strategy: the first addresses that are not `stated`.

    Its MACs are random, so these are l2's.
    """
    free = (ip for n in count(1) if str(ip := IPv4Address(_TEN | n)) not in stated)
    pairs = zip(names, free, strict=False)
    return {name: Host(name, str(ip), 8, (bytes(2) + ip.packed).hex(":")) for name, ip in pairs}


def of_old_tutorial(name: str, switch: str) -> Host:
    """Until August 2019, hN on sM was 10.0.M.N, and its gateway had the host's own MAC."""
    mac = bytes([0, 0, 0, 0, m := int(switch[1:]), n := int(name[1:])]).hex(":")
    return Host(name, f"10.0.{m}.{n}", 24, mac, mac)


def neighbours(commands: Iterable[str]) -> tuple[str | None, dict[str, str]]:
    """The gateway's MAC and the ARP entries that a host's commands would set. None is run."""
    text = "\n".join(" ".join(each.split()) for each in commands)
    arp = {ip: plain_mac(mac) for ip, mac in _NEIGHBOUR.findall(text) if MAC.fullmatch(mac)}
    gateway = _GATEWAY.search(text)
    return arp.get(gateway[1]) if gateway else None, arp


def plain_mac(text: str) -> str:
    return bytes(int(each, 16) for each in text.split(":")).hex(":")
