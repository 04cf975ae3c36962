"""Choosing the 5-tuples of the frames that a run makes up for a flow."""

import itertools
import random
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from ipaddress import ip_address, ip_network
from typing import NamedTuple

from p4steer_base.errors import InputError
from topologies.wiring import OWN_ADDRESS_BYTE, SINK_PORT, HostPort, Wiring
from traffic.flows.macroflow import Macroflow
from traffic.flows.match import ALL_PORTS, TCP, UDP, Match, Microflow, Prefix, parse_match

SOURCE_PORTS = range(1024, 65536)
# Addresses that are set aside for benchmarks, where a match leaves the choice to us.
_SPARE = {4: ip_network("198.18.0.0/15"), 6: ip_network("2001:2::/48")}
# A microflow is used again only long after its entry has expired.
_MICROFLOWS_A_REQUEST = 8
_MOST_MISSES = 200


class Pair(NamedTuple):
    """Two hosts, the addresses that they use, and a destination port."""

    sender: HostPort
    receiver: HostPort
    source: bytes
    destination: bytes
    port: int


@dataclass(frozen=True)
class Conversations:
    """Each of the `pairs`, with any of the source `ports`, is one of a flow's microflows."""

    pairs: tuple[Pair, ...]
    ports: range


def mark_of(flow: Macroflow) -> int:
    """Two flows may share addresses, so the IP identification or flow label tells them apart."""
    return zlib.crc32(flow.id.encode()) & 0xFFFF


def transport_of(flow: Macroflow) -> tuple[int, int]:
    """The IP version and the protocol of its frames: IPv4 and UDP, unless its match says no."""
    match = parse_match(flow.match)
    return match.version or 4, UDP if match.protocol is None else match.protocol


def conversations(
    wiring: Wiring, flow: Macroflow, earlier: Sequence[str], last_byte: int = OWN_ADDRESS_BYTE
) -> Conversations:
    """Those that the flow matches and no `earlier` match at its source switch does.

    A flow with no match has every pair of its hosts, with the `last_byte` at the destination.
    """
    senders, receivers = wiring.hosts_at[flow.source], wiring.hosts_at[flow.destination]
    if not flow.match:
        every = (
            Pair(a, b, a.packed(), b.packed(last_byte), SINK_PORT)
            for a, b in itertools.product(senders, receivers)
        )
        return Conversations(tuple(every), SOURCE_PORTS)
    match, others = parse_match(flow.match), [parse_match(each) for each in earlier]
    version, protocol = transport_of(flow)
    pairs: dict[tuple[int, int, int], None] = {}
    ports, misses = range(0), 0
    for pair in _candidates(wiring, flow, match, version):
        free = _free_ports(match, others, Microflow(version, *pair[:2], protocol, None), pair[2])
        ports = ports or max(free, key=len, default=range(0))
        if pair in pairs or not any(ports[0] in each and ports[-1] in each for each in free):
            misses += 1
        else:
            pairs[pair], misses = None, 0
        if (
            misses > _MOST_MISSES
            or len(pairs) * len(ports) >= _MICROFLOWS_A_REQUEST * flow.requests
        ):
            break
    if not pairs:
        kind = {TCP: "TCP", UDP: "UDP"}.get(protocol, f"protocol {protocol}")
        raise InputError(
            f"{flow.place}: earlier rows match all the IPv{version} {kind} packets that a run "
            "could make up for it; move it up, or give its match a proto or a narrower prefix"
        )
    found, size = [], 4 if version == 4 else 16
    for a, b, port in pairs:
        hosts = host_for(senders, version, a), host_for(receivers, version, b)
        found.append(Pair(*hosts, a.to_bytes(size), b.to_bytes(size), port))
    return Conversations(tuple(found), ports)


def host_for(hosts: Sequence[HostPort], version: int, address: int) -> HostPort:
    """The host that owns the address, or else the first host."""
    return next((host for host in hosts if address in owned_addresses([host], version)), hosts[0])


def owned_addresses(hosts: Sequence[HostPort], version: int) -> list[int]:
    texts = (text for host in hosts for text in (*host.addresses, host.address()))
    addresses = (ip_address(text.partition("/")[0]) for text in texts)
    return [int(each) for each in addresses if each.version == version]


def _candidates(
    wiring: Wiring, flow: Macroflow, match: Match, version: int
) -> Iterator[tuple[int, int, int]]:
    """The hosts' own addresses first, then any."""
    draw = random.Random(flow.id)
    prefixes = match.source, match.destination
    destination_ports = match.destination_ports or ALL_PORTS
    port = SINK_PORT if SINK_PORT in destination_ports else destination_ports[0]

    def drawn(prefix: Prefix | None) -> int:
        within = prefix if prefix and prefix.prefixlen else _SPARE[version]
        return int(within.network_address) + draw.randrange(within.num_addresses)

    def own(switch: str, prefix: Prefix | None) -> list[int]:
        owned = owned_addresses(wiring.hosts_at[switch], version)
        low, high = (int(prefix[0]), int(prefix[-1])) if prefix else (0, 1 << 128)
        return [each for each in owned if low <= each <= high] or [drawn(prefix)]

    for ends in itertools.product(*map(own, (flow.source, flow.destination), prefixes)):
        yield ends[0], ends[1], port
    has_ports = transport_of(flow)[1] in (TCP, UDP)
    while True:
        yield (
            drawn(prefixes[0]),
            drawn(prefixes[1]),
            draw.choice(destination_ports) * has_ports or port,
        )


def _free_ports(match: Match, others: Sequence[Match], ends: Microflow, port: int) -> list[range]:
    """The stretches of source ports that `match` allows and the others leave."""
    if ends.protocol not in (TCP, UDP):
        return [] if any(other.covers(ends) for other in others) else [range(1)]
    free = [match.source_ports or SOURCE_PORTS]
    for other in others:
        taken = other.source_ports or ALL_PORTS
        if other.covers(ends._replace(ports=(taken[0], port))):
            below = [range(each.start, min(each.stop, taken.start)) for each in free]
            above = [range(max(each.start, taken.stop), each.stop) for each in free]
            free = [each for each in (*below, *above) if each]
    return free
