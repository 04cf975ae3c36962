"""The frames of a macroflow's microflows."""

import itertools
from typing import Protocol

from scapy.layers.inet import IP, UDP

from topologies.errors import InputError
from topologies.wiring import SINK_PORT, Wiring
from traffic.flows.macroflow import Macroflow
from traffic.packets.framing import frame_between
from traffic.packets.scaling import FlowTraffic

# Where the parts of a generated frame lie.
ADDRESSES = slice(26, 34)
NUMBER = slice(42, 46)
SOURCE_PORT = slice(34, 36)
SOURCE_PORTS = range(1024, 65536)
_NO_ADDRESS = "0.0.0.0"


class Source(Protocol):
    """A macroflow's frames, numbered from 0. `addresses` are their pairs of IP addresses."""

    flow: Macroflow
    packets: int
    addresses: list[bytes]

    def frame(self, number: int) -> tuple[str, str, bytes]:
        """The host that sends frame `number`, the host that should get it, and the frame."""

    def number_of(self, frame: bytes) -> int | None:
        """Which frame this claims to be, if any."""


class Stream:
    """Generated frames. Frame i belongs to microflow i modulo the flow's requests.

    Microflows take the pairs of hosts in turn, and differ further in their UDP source port. scapy
    builds one template, and a frame is that with its hosts, port and number filled in. With
    another `first_port`, the microflows are new to the switches.
    """

    def __init__(
        self, wiring: Wiring, traffic: FlowTraffic, last_byte: int, first_port: int = 0
    ) -> None:
        self.flow, self.packets = traffic.flow, traffic.packets
        self.frame_bytes = traffic.frame_bytes
        pairs = itertools.product(
            wiring.hosts_at[self.flow.source], wiring.hosts_at[self.flow.destination]
        )
        self.pairs = list(itertools.islice(pairs, self.flow.requests))
        unaddressed = bytes(
            IP(src=_NO_ADDRESS, dst=_NO_ADDRESS)
            / UDP(dport=SINK_PORT, chksum=0)
            / (bytes(NUMBER.stop - NUMBER.start) + traffic.payload)
        )
        self.templates = [frame_between(*pair, last_byte, unaddressed) for pair in self.pairs]
        self.addresses = [template[ADDRESSES] for template in self.templates]
        self._first_port = first_port

    def number_of(self, frame: bytes) -> int | None:
        number = int.from_bytes(frame[NUMBER])
        return number if number < self.packets else None

    def frame(self, number: int) -> tuple[str, str, bytes]:
        port, pair = divmod(number % self.flow.requests, len(self.pairs))
        frame = bytearray(self.templates[pair])
        frame[SOURCE_PORT] = SOURCE_PORTS[(self._first_port + port) % len(SOURCE_PORTS)].to_bytes(2)
        frame[NUMBER] = number.to_bytes(4)
        source, destination = self.pairs[pair]
        return source.id, destination.id, bytes(frame)


def check_microflows(wiring: Wiring, flow: Macroflow, at_once: int) -> None:
    """Raise an InputError if the flow's hosts have too few ports for so many microflows."""
    pairs = len(wiring.hosts_at[flow.source]) * len(wiring.hosts_at[flow.destination])
    if at_once > (most := pairs * len(SOURCE_PORTS)):
        raise InputError(
            f"{flow.place}: has {at_once} requests, and its hosts have ports for {most}"
        )
