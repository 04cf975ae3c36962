"""The headers and the payload of a TCP flow's segments."""

import random
import struct
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from ipaddress import ip_address

from p4steer_base.errors import InputError
from topologies.model import Topology
from topologies.wiring import HostPort, Wiring
from traffic.flows.macroflow import MAX_FRAME_BYTES, Macroflow
from traffic.flows.match import ALL_PORTS, TCP, Microflow, parse_match
from traffic.packets.framing import framed, ip_header
from traffic.synthetic.addressing import (
    Conversations,
    Pair,
    conversations,
    mark_of,
    owned_addresses,
    transport_of,
)
from traffic.synthetic.layout import head_of
from traffic.synthetic.payloads import Shaper

Template = tuple[str, str, bytes]
"""A sending host, a receiving host, and a frame's headers with no lengths and no checksums."""

_HEADER_BYTES, _WINDOW = 20, 0xFFFF


@dataclass(frozen=True)
class Connections:
    """A flow's transfers take the `templates` in turn, and differ further in their source port."""

    templates: list[Template]
    replies: list[Template]
    ports: range
    pairs: tuple[Pair, ...]

    @property
    def port_at(self) -> int:
        return len(self.templates[0][2]) - _HEADER_BYTES


def as_tcp(flow: Macroflow) -> Macroflow:
    """The flow with proto=tcp in its match, which decides the headers of its frames."""
    has_protocol = parse_match(flow.match).protocol is not None
    return flow if has_protocol else replace(flow, match=f"{flow.match} proto=tcp".strip())


def segment_payload(
    topology: Topology, flow: Macroflow, seed: str = "", splits: Sequence[Sequence[int]] = ()
) -> bytes:
    """The payload of a full segment: the longest with which each function has its ratio.

    A shorter segment has the start of it, which is the part that compresses.
    """
    functions = [topology.function[name] for name in flow.chain]
    if all(each.is_attached or each.kind == "inspect" for each in functions):
        flow = replace(flow, frame_bytes=flow.frame_bytes or MAX_FRAME_BYTES)
    flow, draw = as_tcp(flow), random.Random(seed)
    head = head_of(flow)
    if flow.frame_bytes and flow.frame_bytes < head.length:
        raise InputError(f"{flow.place}: TCP needs frames of at least {head.length} bytes")
    try:
        shaper = Shaper(topology, flow, splits)
    except ValueError as error:
        raise InputError(f"{flow.place}: as TCP, {error}") from None
    frame_bytes = next(shaper.frame_sizes(MAX_FRAME_BYTES))
    return draw.randbytes(head.length - head.number_at) + shaper.payload(frame_bytes, draw)


def connections(
    wiring: Wiring, flow: Macroflow, last_byte: int, earlier: Sequence[str] = ()
) -> Connections:
    """`earlier` are the matches that its frames must avoid."""
    if flow.match:
        chosen = answerable(wiring, flow, earlier)
    else:
        chosen = conversations(wiring, flow, earlier, last_byte)
    found, mark = Connections([], [], chosen.ports, chosen.pairs), mark_of(flow)
    for sender, receiver, a, b, port in chosen.pairs:
        there, back = ip_header(a, b, mark), ip_header(b, a, mark)
        found.templates.append(_template(sender, receiver, there + tcp_header(0, port)))
        found.replies.append(_template(receiver, sender, back + tcp_header(port, 0)))
    return found


def answerable(wiring: Wiring, flow: Macroflow, earlier: Sequence[str]) -> Conversations:
    """A matched flow's 5-tuples. Shortest paths lead its replies only to a host's own address."""
    chosen = conversations(wiring, as_tcp(flow), earlier)
    if flow.replies == "same":
        return chosen
    own = owned_addresses(wiring.hosts_at[flow.source], transport_of(flow)[0])
    if not (pairs := tuple(each for each in chosen.pairs if int.from_bytes(each.source) in own)):
        raise InputError(
            f"{flow.place}: its acknowledgements would find no way back, since no host at "
            f"{flow.source} has an address that it can send from; give one such `addresses`, or "
            "set its replies to same"
        )
    return replace(chosen, pairs=pairs)


def check_replies(flow: Macroflow, found: Connections, flows: Iterable[Macroflow]) -> None:
    """Raise an InputError if another of the flows would take its acknowledgements for its own."""
    for other in (each for each in flows if each.match and each.source == flow.destination):
        match = parse_match(other.match)
        port = max(found.ports[0], (match.destination_ports or ALL_PORTS)[0])
        if port in found.ports and any(map(match.covers, _reply_microflows(found, port))):
            raise InputError(
                f"{flow.place}: the match of flow {other.id!r}, {other.match!r}, takes its "
                "acknowledgements; narrow that match, such as with a dport"
            )


def _reply_microflows(found: Connections, port: int) -> Iterator[Microflow]:
    for each in found.pairs:
        a, b = ip_address(each.destination), ip_address(each.source)
        yield Microflow(a.version, int(a), int(b), TCP, (each.port, port))


def _template(sender: HostPort, receiver: HostPort, packet: bytes) -> Template:
    return sender.id, receiver.id, framed(sender, receiver, packet)


def tcp_header(source_port: int, destination_port: int) -> bytes:
    return struct.pack("!HH10xH4x", source_port, destination_port, _WINDOW)
