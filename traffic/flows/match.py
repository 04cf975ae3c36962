"""A wildcard match on a packet's addresses, protocol and ports."""

import ipaddress
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from p4steer_base.errors import unknown
from topologies.spelling import DESTINATION, SOURCE, Vocabulary

Prefix = ipaddress.IPv4Network | ipaddress.IPv6Network

TCP, UDP = 6, 17
ALL_PORTS = range(1 << 16)
_PROTOCOLS = {"tcp": TCP, "udp": UDP, "icmp": 1, "icmp6": 58}
_LONGEST_TERM = 120
_WORDS = Vocabulary(
    {
        "src": f"{SOURCE} src_ip source_ip",
        "dst": f"{DESTINATION} dst_ip destination_ip",
        "proto": "protocol",
        "sport": "src_port source_port",
        "dport": "dst_port dest_port destination_port",
    }
)
_KEYS = _WORDS.keys
# These follow p4src/parser.p4: hop-by-hop options, routing, and destination options.
_EXTENSIONS, _MOST_EXTENSIONS, _LONGEST_EXTENSION_BYTES = (0, 43, 60), 2, 128


class Microflow(NamedTuple):
    """A 5-tuple. `ports` are the source's and the destination's, where a switch can see them."""

    version: int
    source: int
    destination: int
    protocol: int
    ports: tuple[int, int] | None

    @property
    def reverse(self) -> "Microflow":
        """The 5-tuple of its replies."""
        ports = self.ports and (self.ports[1], self.ports[0])
        return Microflow(self.version, self.destination, self.source, self.protocol, ports)


@dataclass(frozen=True)
class Match:
    """What is None matches anything."""

    source: Prefix | None = None
    destination: Prefix | None = None
    protocol: int | None = None
    source_ports: range | None = None
    destination_ports: range | None = None

    @property
    def version(self) -> int | None:
        prefix = self.source or self.destination
        return prefix.version if prefix else None

    @property
    def has_ports(self) -> bool:
        return bool(self.source_ports or self.destination_ports)

    @property
    def reverse(self) -> "Match":
        """The match of its replies."""
        ports = self.destination_ports, self.source_ports
        return Match(self.destination, self.source, self.protocol, *ports)

    def covers(self, microflow: Microflow) -> bool:
        if self.version not in (None, microflow.version):
            return False
        return (
            _holds(self.source, microflow.source)
            and _holds(self.destination, microflow.destination)
            and self.protocol in (None, microflow.protocol)
            and (
                microflow.ports[0] in (self.source_ports or ALL_PORTS)
                and microflow.ports[1] in (self.destination_ports or ALL_PORTS)
                if microflow.ports
                else not self.has_ports
            )
        )

    def may_overlap(self, other: "Match") -> bool:
        """False only if no packet matches both."""
        if len({self.version, other.version} - {None}) > 1:
            return False
        prefixes = (self.source, other.source), (self.destination, other.destination)
        return all(a.overlaps(b) for a, b in prefixes if a and b)


def _holds(prefix: Prefix | None, address: int) -> bool:
    return not prefix or address & int(prefix.netmask) == int(prefix.network_address)


def in_our_words(text: str) -> str:
    """A typed match, with our keys for their synonyms and only a space between terms."""

    def term(found: re.Match[str]) -> str:
        meaning = None if found[1].casefold() in _KEYS else _WORDS.find(found[1])
        return f" {meaning.key if meaning else found[1]}="

    return re.sub(r"(?:^|[,;]? |[,;])([\w-]+) ?= ?", term, " ".join(text.split())).strip()


@lru_cache(maxsize=1 << 15)
def parse_match(text: str) -> Match:
    """Raises ValueError, with the cause."""
    given: dict[str, str] = {}
    for term in text.split():
        if len(term) > _LONGEST_TERM:
            raise ValueError(f"{term[:40] + '...'!r} has over {_LONGEST_TERM} characters")
        key, _, value = term.partition("=")
        if not (key and value):
            raise ValueError(f"write KEY=VALUE with no space around the sign, not {term!r}")
        if (key := key.casefold()) not in _KEYS:
            raise ValueError(unknown("key", key, _KEYS))
        if key in given:
            raise ValueError(f"{key} is given twice")
        given[key] = value
    source, destination = (_prefix(key, given[key]) if key in given else None for key in _KEYS[:2])
    if source and destination and source.version != destination.version:
        raise ValueError("src and dst must both be IPv4, or both IPv6")
    protocol = _protocol(given["proto"]) if "proto" in given else None
    ports = [_ports(key, given[key]) if key in given else None for key in _KEYS[3:]]
    if any(ports) and protocol not in (None, TCP, UDP):
        raise ValueError(f"only tcp and udp have ports, and proto is {given['proto']}")
    return Match(source, destination, protocol, *ports)


def _prefix(key: str, text: str) -> Prefix:
    try:
        interface = ipaddress.ip_interface(text)
    except ValueError:
        raise ValueError(f"{key}: {text!r} is not an address or a prefix") from None
    if int(interface.ip) != int(interface.network.network_address):
        raise ValueError(
            f"{key}: {text} has bits past its prefix; did you mean {interface.network}?"
        )
    return interface.network


def _protocol(text: str) -> int:
    if text.casefold() in _PROTOCOLS:
        return _PROTOCOLS[text.casefold()]
    if not (text.isascii() and text.isdecimal() and len(text) <= 3 and int(text) < 256):
        raise ValueError(f"proto: must be {', '.join(_PROTOCOLS)} or 0 to 255, not {text!r}")
    return int(text)


def _ports(key: str, text: str) -> range:
    ends = text.split("-")
    if len(ends) > 2 or not all(e.isascii() and e.isdecimal() and len(e) <= 5 for e in ends):
        raise ValueError(f"{key}: write a port, or LOWEST-HIGHEST, not {text!r}")
    low, high = int(ends[0]), int(ends[-1])
    if not low <= high < len(ALL_PORTS):
        raise ValueError(f"{key}: ports go from 0 to 65535, lowest first, not {text}")
    return range(low, high + 1)


def microflow_of(packet: bytes) -> Microflow:
    """The 5-tuple of an IPv4 or IPv6 packet, as the switches read it. A fragment has no ports."""
    if (version := packet[0] >> 4) == 4:
        source, destination, protocol = packet[12:16], packet[16:20], packet[9]
        at, is_whole = 4 * (packet[0] & 15), not int.from_bytes(packet[6:8]) & 0x3FFF
    else:
        source = packet[8:24]
        destination = packet[24:40]
        protocol = packet[6]
        at = 40
        is_whole = True
        for _ in range(_MOST_EXTENSIONS):
            length = 8 * (1 + int.from_bytes(packet[at + 1 : at + 2]))
            if protocol in _EXTENSIONS and length <= min(
                _LONGEST_EXTENSION_BYTES, len(packet) - at
            ):
                protocol, at = packet[at], at + length
    has_ports = is_whole and protocol in (TCP, UDP) and 20 <= at <= len(packet) - 4
    ports = int.from_bytes(packet[at : at + 2]), int.from_bytes(packet[at + 2 : at + 4])
    return Microflow(
        version,
        int.from_bytes(source),
        int.from_bytes(destination),
        protocol,
        ports if has_ports else None,
    )
