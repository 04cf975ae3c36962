"""The frames of a macroflow's microflows."""

import struct
from collections.abc import Sequence
from ipaddress import IPv4Network
from typing import Protocol

from p4steer_base.errors import InputError
from topologies.wiring import SINK_PORT, SWITCH_PREFIX_LENGTH, Wiring
from traffic.flows import match
from traffic.flows.macroflow import Macroflow
from traffic.packets.framing import finished, framed, ip_header
from traffic.synthetic.addressing import (
    Pair,
    conversations,
    mark_of,
    transport_of,
)
from traffic.synthetic.layout import NUMBER_BYTES, head_of
from traffic.synthetic.scaled_rates import FlowTraffic

ADDRESSES = slice(26, 34)
_RESET, _WINDOW = 0x04, 8192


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

    Microflows take the pairs of addresses in turn, and differ further in their source port. A frame
    is its pair's template with its port and number filled in. With another `first_port`, the
    microflows are new to the switches. `earlier` are the matches that its frames must avoid.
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
        chosen = conversations(wiring, flow, earlier, last_byte)
        pairs = chosen.pairs if flow.match else chosen.pairs[: flow.requests]
        self.ports, self._first = chosen.ports, first_port * (1 if flow.match else len(pairs))
        self.pairs = [(each.sender, each.receiver) for each in pairs]
        self.templates = [framed(e.sender, e.receiver, _packet(traffic, e)) for e in pairs]
        self.addresses = [address_keys(each)[not flow.match] for each in self.templates]

    def number_of(self, frame: bytes) -> int | None:
        number = int.from_bytes(frame[self.head.number_at :][:NUMBER_BYTES])
        return number if number < self.packets else None

    def frame(self, number: int) -> tuple[str, str, bytes]:
        turn, pair = divmod(self._first + number % self.flow.requests, len(self.pairs))
        source, destination = self.pairs[pair]
        port = self.ports[turn % len(self.ports)]
        return source.id, destination.id, self.head.filled(self.templates[pair], port, number)


def _packet(traffic: FlowTraffic, pair: Pair) -> bytes:
    """With the source port and the number 0. A TCP segment is a reset, which no host answers.

    Only a flow with a match needs a mark and a transport checksum.
    """
    flow, (_, protocol) = traffic.flow, transport_of(traffic.flow)
    body = head_of(flow).first_numbers + traffic.payload
    transports = {
        match.UDP: struct.pack("!2xHH2x", pair.port, 8 + len(body)),
        match.TCP: struct.pack("!2xH8xBBH4x", pair.port, 5 << 4, _RESET, _WINDOW),
    }
    mark = mark_of(flow) if flow.match else 1
    header = ip_header(pair.source, pair.destination, mark, protocol, flags=0)
    packet = bytearray(header + transports.get(protocol, bytes(8)) + body)
    return finished(
        packet, protocol if flow.match and protocol in transports else None, len(header)
    )


def check_microflows(
    wiring: Wiring,
    flow: Macroflow,
    at_once: int,
    earlier: Sequence[str] = (),
    protocol: int = match.UDP,
) -> None:
    """Raise an InputError if the flow has too few addresses and ports for so many microflows."""
    if not flow.match:
        _check_not_hidden(wiring, flow, earlier, protocol)
    chosen = conversations(wiring, flow, earlier)
    if at_once > (most := len(chosen.pairs) * len(chosen.ports)):
        owner = "its match has room" if flow.match else "its hosts have ports"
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
