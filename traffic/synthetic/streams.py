"""The frames of a macroflow's microflows."""

import itertools
import zlib
from collections.abc import Sequence
from ipaddress import IPv4Address, IPv4Network, IPv6Address
from typing import Protocol

from scapy.layers.inet import IP, TCP, UDP

from p4steer_base.errors import InputError
from topologies.wiring import SINK_PORT, SWITCH_PREFIX_LENGTH, HostPort, Wiring
from traffic.flows import match
from traffic.flows.macroflow import Macroflow
from traffic.packets.framing import frame_between, framed
from traffic.synthetic.addressing import SOURCE_PORTS, Conversations, conversations, host_for
from traffic.synthetic.layout import NUMBER_BYTES, head_of
from traffic.synthetic.scaled_rates import FlowTraffic

ADDRESSES = slice(26, 34)
_NO_ADDRESS = "0.0.0.0"


class Source(Protocol):
    """A macroflow's frames, numbered from 0."""

    flow: Macroflow
    packets: int

    def frame(self, number: int) -> tuple[str, str, bytes]:
        """The host that sends frame `number`, the host that should get it, and the frame."""


class KnownSource(Source, Protocol):
    """One whose frames can be told by their `addresses`, which are among their `address_keys`."""

    addresses: list[bytes]

    def number_of(self, frame: bytes) -> int | None:
        """Which frame this claims to be, if any."""


def address_keys(frame: bytes) -> tuple[bytes, bytes]:
    """Its IP addresses, with and without the IP identification or flow label."""
    is_ipv6 = frame[12:14] == b"\x86\xdd"
    addresses, mark = (frame[22:54], frame[16:18]) if is_ipv6 else (frame[ADDRESSES], frame[18:20])
    return addresses + mark, addresses


class Stream:
    """Generated frames. Frame i belongs to microflow i modulo the flow's requests.

    Microflows take the pairs of addresses in turn, and differ further in their source port. scapy
    builds a template for each pair, and a frame is that with its port and number filled in. With
    another `first_port`, the microflows are new to the switches. `earlier` are the matches that
    its frames must avoid.
    """

    def __init__(
        self,
        wiring: Wiring,
        traffic: FlowTraffic,
        last_byte: int,
        first_port: int = 0,
        earlier: Sequence[str] = (),
    ) -> None:
        self.flow, self.packets, flow = traffic.flow, traffic.packets, traffic.flow
        self.frame_bytes, self.head = traffic.frame_bytes, head_of(flow)
        senders, receivers = wiring.hosts_at[flow.source], wiring.hosts_at[flow.destination]
        self.pairs: list[tuple[HostPort, HostPort]]
        if flow.match:
            chosen = conversations(wiring, flow, earlier)
            self.ports, self._first = chosen.ports, first_port
            self.pairs = [
                (host_for(senders, chosen.version, a), host_for(receivers, chosen.version, b))
                for a, b, _ in chosen.pairs
            ]
            self.templates = [
                framed(*hosts, _matching_packet(traffic, chosen, *pair))
                for hosts, pair in zip(self.pairs, chosen.pairs, strict=True)
            ]
        else:
            self.pairs = list(
                itertools.islice(itertools.product(senders, receivers), flow.requests)
            )
            self.ports, self._first = SOURCE_PORTS, first_port * len(self.pairs)
            unaddressed = bytes(
                IP(src=_NO_ADDRESS, dst=_NO_ADDRESS)
                / UDP(dport=SINK_PORT, chksum=0)
                / (bytes(NUMBER_BYTES) + traffic.payload)
            )
            self.templates = [frame_between(*pair, last_byte, unaddressed) for pair in self.pairs]
        self.addresses = [address_keys(each)[not flow.match] for each in self.templates]

    def number_of(self, frame: bytes) -> int | None:
        number = int.from_bytes(frame[self.head.number_at :][:NUMBER_BYTES])
        return number if number < self.packets else None

    def frame(self, number: int) -> tuple[str, str, bytes]:
        turn, pair = divmod(self._first + number % self.flow.requests, len(self.pairs))
        source, destination = self.pairs[pair]
        port = self.ports[turn % len(self.ports)]
        return source.id, destination.id, self.head.filled(self.templates[pair], port, number)


def _matching_packet(
    traffic: FlowTraffic, chosen: Conversations, source: int, destination: int, port: int
) -> bytes:
    """With the source port and the number 0. A TCP segment is a reset, which no host answers.

    Two flows may share addresses, so its IP identification or flow label comes from the flow's id.
    """
    from scapy.layers.inet6 import IPv6  # Slow to import, and only a match needs it.

    mark = zlib.crc32(traffic.flow.id.encode()) & 0xFFFF
    if chosen.version == 4:
        a, b = str(IPv4Address(source)), str(IPv4Address(destination))
        network: IP | IPv6 = IP(src=a, dst=b, id=mark, proto=chosen.protocol)
    else:
        a, b = str(IPv6Address(source)), str(IPv6Address(destination))
        network = IPv6(src=a, dst=b, fl=mark, nh=chosen.protocol)
    transports = {
        match.UDP: UDP(sport=0, dport=port),
        match.TCP: TCP(sport=0, dport=port, flags="R"),
    }
    body = head_of(traffic.flow).first_numbers + traffic.payload
    return bytes(network / transports.get(chosen.protocol, bytes(len(UDP()))) / body)


def check_microflows(
    wiring: Wiring,
    flow: Macroflow,
    at_once: int,
    earlier: Sequence[str] = (),
    protocol: int = match.UDP,
) -> None:
    """Raise an InputError if the flow has too few addresses and ports for so many microflows."""
    if flow.match:
        chosen = conversations(wiring, flow, earlier)
        owner, most = "its match has room", len(chosen.pairs) * len(chosen.ports)
    else:
        _check_not_hidden(wiring, flow, earlier, protocol)
        pairs = len(wiring.hosts_at[flow.source]) * len(wiring.hosts_at[flow.destination])
        owner, most = "its hosts have ports", pairs * len(SOURCE_PORTS)
    if at_once > most:
        raise InputError(f"{flow.place}: has {at_once} requests, and {owner} for {most}")


def _check_not_hidden(
    wiring: Wiring, flow: Macroflow, earlier: Sequence[str], protocol: int
) -> None:
    """A flow without a match has no other packets to turn to."""
    ours = (
        IPv4Network((wiring.prefix(flow.source), SWITCH_PREFIX_LENGTH)),
        IPv4Network((wiring.prefix(flow.destination), SWITCH_PREFIX_LENGTH)),
    )
    for text in earlier:
        other = match.parse_match(text)
        if (
            other.protocol in (None, protocol)
            and SINK_PORT in (other.destination_ports or match.ALL_PORTS)
            and other.may_overlap(match.Match(*ours))
        ):
            raise InputError(
                f"{flow.place}: the earlier match {text!r} takes packets for its address; "
                "move it up, or give it a match"
            )
