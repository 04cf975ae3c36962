"""How a generated frame begins: its headers, then its number."""

from dataclasses import dataclass

from topologies.wiring import ETHERNET_BYTES
from traffic.flows.macroflow import Macroflow
from traffic.flows.match import TCP
from traffic.synthetic.addressing import transport_of

NUMBER_BYTES = 4
_PORT_BYTES = 2


@dataclass(frozen=True)
class Head:
    """Where a frame's source port and number lie.

    If it `has_checksum`, the complements of the number and the port follow. Their sum with those
    is the same in every frame, so one checksum is right for all.
    """

    port_at: int
    number_at: int
    has_checksum: bool

    @property
    def first_numbers(self) -> bytes:
        """What follows the headers when the number and the port are 0."""
        return bytes(NUMBER_BYTES) + b"\xff" * (NUMBER_BYTES + _PORT_BYTES) * self.has_checksum

    @property
    def length(self) -> int:
        return self.number_at + len(self.first_numbers)

    def filled(self, template: bytes, port: int, number: int) -> bytes:
        frame, numbers = bytearray(template), number.to_bytes(NUMBER_BYTES)
        frame[self.port_at : self.port_at + _PORT_BYTES] = port.to_bytes(_PORT_BYTES)
        if self.has_checksum:
            numbers += bytes(255 - each for each in numbers + port.to_bytes(_PORT_BYTES))
        frame[self.number_at : self.length] = numbers
        return bytes(frame)


def head_of(flow: Macroflow) -> Head:
    version, protocol = transport_of(flow)
    port_at = ETHERNET_BYTES + (20 if version == 4 else 40)
    return Head(port_at, port_at + (20 if protocol == TCP else 8), bool(flow.match))
