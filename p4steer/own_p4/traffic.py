"""What the hosts of a user's network send: flows at their true rates, and captures."""

import os
import struct
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from ipaddress import IPv4Address
from pathlib import Path, PurePath
from typing import Any

from control_plane.planning.model.plan import Options
from data_plane.pcap import read_frames
from data_plane.simulator.limits import MOST_FRAMES_A_FLOW
from data_plane.simulator.offers import DatagramOffer, Offer, Template, TransferOffer
from p4steer.experiment.senders.flows import check_transfers, datagram_counts, drawn_transfers
from p4steer.inputs.scenario import Scenario
from p4steer.inputs.transports import with_transports
from p4steer.own_p4.addresses import Host
from p4steer.own_p4.switch import checked_frame
from p4steer.own_p4.topology import Lab
from p4steer_base.errors import InputError, unknown, warn
from topologies.model import Switch, Topology
from topologies.wiring import SINK_PORT
from traffic.flows.file_format import read_flows
from traffic.flows.macroflow import Macroflow, Slot
from traffic.flows.match import TCP, UDP, Prefix, parse_match
from traffic.flows.objects import flows_from
from traffic.packets.framing import ip_header
from traffic.simulation import Simulation
from traffic.synthetic.addressing import SOURCE_PORTS
from traffic.synthetic.layout import head_of
from traffic.synthetic.true_rates import at_true_rate
from traffic.transfers.frames import segment_payload, tcp_header

TimedFrame = tuple[int, str, bytes]
"""Nanoseconds from the start, a host, and what it sends then."""

TRANSPORT_AT, COMPARED_FROM = 34, 42
"""A program may rewrite the Ethernet, IPv4 and UDP headers, and TCP's ports with its checksum."""
LONGEST_CAPTURE_S = 3600
_PLANNERS_COLUMNS = {"rules": 1, "replies": "shortest", "max_delay_ms": None, "actual_mbps": None}
_NO_FUNCTIONS = Topology("", (), (), (), ())


def read_host_flows(
    lab: Lab, flows: Any, simulation: Simulation
) -> tuple[tuple[Slot, ...], tuple[Path, ...]]:
    """The slots of a flows file or object whose ends are hosts, and the files that were read."""
    ends = replace(_NO_FUNCTIONS, switches=tuple(Switch(name, "", 0) for name in lab.hosts))
    files = (Path(flows),) if isinstance(flows, str | PurePath) else ()
    try:
        slots = read_flows(files[0], ends) if files else flows_from(flows, ends)
    except InputError as error:
        problems = (each.replace("unknown switch", "unknown host") for each in error.problems)
        raise InputError(*problems) from None
    scenario = with_transports(Scenario(ends, slots, "", Options(), files), simulation, True)
    for column, default in _PLANNERS_COLUMNS.items():
        every = (flow for slot in scenario.slots for flow in slot.flows)
        if flow := next((each for each in every if getattr(each, column) != default), None):
            warn(f"{flow.place}: {column} has no effect, since nothing is planned")
    return scenario.slots, scenario.files


def offers_of(lab: Lab, slot: Slot, simulation: Simulation, seed: int) -> dict[str, Offer]:
    """Each flow has source ports of its own, unless its match names some."""
    check_transfers(slot, slot.flows, simulation)
    offers = {}
    for at, flow in enumerate(slot.flows):
        ports = SOURCE_PORTS[at * len(SOURCE_PORTS) // len(slot.flows) :]
        ports = ports[: max(1, len(SOURCE_PORTS) // len(slot.flows))]
        own_seed, phase = f"{seed + slot.number}/{flow.id}", (at + 0.5) / len(slot.flows)
        offers[flow.id] = _offer(lab, flow, ports, simulation, own_seed, phase)
    return offers


def _offer(
    lab: Lab, flow: Macroflow, ports: range, simulation: Simulation, seed: str, phase: float
) -> Offer:
    match, plain = parse_match(flow.match), replace(flow, match="")
    if match.version == 6 or match.protocol not in (None, TCP if flow.transport == "tcp" else UDP):
        raise InputError(
            f"{flow.place}: its match must be for IPv4 and for its transport, UDP or TCP; "
            "send other packets with --send"
        )
    sender, receiver = lab.hosts[flow.source], lab.hosts[flow.destination]
    a, b = _address(sender, match.source), _address(receiver, match.destination)
    port = match.destination_ports[0] if match.destination_ports else SINK_PORT
    ports = match.source_ports or ports
    if flow.transport == "tcp":
        there, back = ip_header(a.packed, b.packed, 0), ip_header(b.packed, a.packed, 0)
        return TransferOffer(
            name=flow.id,
            templates=[_template(sender, receiver, b, there + tcp_header(0, port))],
            replies=[_template(receiver, sender, a, back + tcp_header(port, 0))],
            port_at=TRANSPORT_AT,
            ports=ports,
            payload=segment_payload(_NO_FUNCTIONS, plain, seed),
            transfers=drawn_transfers(flow, simulation, seed, phase),
        )
    traffic, head = at_true_rate(_NO_FUNCTIONS, plain, simulation, seed), head_of(plain)
    if traffic.packets * (1 + simulation.warm_up_scale) > MOST_FRAMES_A_FLOW:
        raise InputError(
            f"{flow.place}: would send over {MOST_FRAMES_A_FLOW:,} frames; try a shorter --duration"
        )
    packet = _datagram(a, b, port, head.first_numbers + traffic.payload)
    return DatagramOffer(
        name=flow.id,
        templates=[_template(sender, receiver, b, packet)],
        port_at=TRANSPORT_AT,
        ports=ports,
        head_bytes=head.length,
        number_at=head.number_at,
        has_checksum=False,
        seed=seed,
        **datagram_counts(flow, traffic.packets, simulation),
    )


def _address(host: Host, prefix: Prefix | None) -> IPv4Address:
    """Its own, if the flow's match allows that."""
    own = IPv4Address(host.ip)
    return own if prefix is None or own in prefix else IPv4Address(int(prefix[0]))


def _template(sender: Host, receiver: Host, to: IPv4Address, packet: bytes) -> Template:
    macs = sender.next_hop_mac(str(to), receiver) + sender.mac
    return sender.name, receiver.name, bytes.fromhex(macs.replace(":", "") + "0800") + packet


def _datagram(a: IPv4Address, b: IPv4Address, port: int, payload: bytes) -> bytes:
    """Its UDP header has no source port yet, and no checksum."""
    return ipv4_packet(a, b, UDP, struct.pack("!2xHH2x", port, 8 + len(payload)) + payload)


def ipv4_packet(a: IPv4Address, b: IPv4Address, protocol: int, payload: bytes) -> bytes:
    header = struct.pack("!BxH4xBB2xII", 0x45, 20 + len(payload), 64, protocol, int(a), int(b))
    return header[:10] + checksum(header) + header[12:] + payload


def checksum(data: bytes) -> bytes:
    """The Internet's. It is 0 for data that holds its own, if that is right."""
    return (-int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF).to_bytes(2)


def parse_sends(texts: Sequence[str], hosts: Mapping[str, Host]) -> list[tuple[str, Path]]:
    """Each is HOST=FILE."""
    sends = []
    for text in texts:
        host = max((e for e in hosts if text.startswith(f"{e}=")), key=len, default=None)
        if "=" not in text or text.endswith("="):
            raise InputError(f"--send takes HOST=FILE, such as h1=packets.pcap, not {text!r:.80}")
        if host is None:
            raise InputError(f"--send: {unknown('host', text.partition('=')[0], hosts)}")
        sends.append((host, Path(os.path.expanduser(text[len(host) + 1 :]))))  # noqa: PTH111
    return sends


def captured_frames(sends: Sequence[tuple[str, Path]]) -> list[TimedFrame]:
    """Captures keep their times from the earliest frame of all, unless they lie hours apart."""
    captures = [list(_frames_of(host, path)) for host, path in sends]
    starts = [min(each)[0] for each in captures]
    if starts and max(starts) - min(starts) > LONGEST_CAPTURE_S * 10**9:
        warn("the captures begin over an hour apart, so each starts at once")
    else:
        starts = [min(starts) for _ in starts]
    return [
        (time_ns - start, host, frame)
        for start, frames in zip(starts, captures, strict=True)
        for time_ns, host, frame in frames
    ]


def _frames_of(host: str, path: Path) -> Iterator[TimedFrame]:
    number = 0
    for number, (time_ns, frame) in enumerate(read_frames(path), 1):
        try:
            yield time_ns, host, checked_frame(frame)
        except InputError as error:
            raise InputError(f"{path}: frame {number}: {error}") from None
    if not number:
        raise InputError(f"{path}: has no frames")
