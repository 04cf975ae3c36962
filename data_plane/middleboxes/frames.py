"""Between the tagged frames of a switch and the ordinary ones of a middlebox."""

from typing import NamedTuple

from topologies.wiring import ETHERNET_BYTES

# These follow tag_t and handoff_t in p4src/headers.p4.
_LABEL, _INNER_TYPE, _FUNCTION, _FLAGS, _END = slice(8, 10), slice(14, 16), slice(16, 18), 18, 20
_MICROFLOW = slice(1, 6)
_WEST, _EAST = bytes.fromhex("020000000001"), bytes.fromhex("020000000002")


class MiddleboxFailed(Exception):
    """A function crashed, hung or gave back something that is no frame."""


class Handoff(NamedTuple):
    """A frame as a switch gave it to its middlebox."""

    tagged: bytes

    @property
    def label(self) -> int:
        return int.from_bytes(self.tagged[_LABEL])

    @property
    def microflow(self) -> int:
        """The digest of the packet's addresses and ports as it was sent."""
        return int.from_bytes(self.tagged[_MICROFLOW])

    @property
    def function_mark(self) -> int:
        return int.from_bytes(self.tagged[_FUNCTION])

    @property
    def is_undo(self) -> bool:
        return bool(self.tagged[_FLAGS] >> 7)

    @property
    def is_reply(self) -> bool:
        return bool(self.label >> 15)

    @property
    def frame(self) -> bytes:
        """The plain Ethernet frame, untagged. A bridge learns one MAC address on each side."""
        addresses = _WEST + _EAST if self.is_reply else _EAST + _WEST
        return addresses + self.tagged[_INNER_TYPE] + self.tagged[_END:]

    def back(self, frame: bytes) -> bytes:
        """The middlebox's output `frame`, tagged again for the switch."""
        tagged = self.tagged
        return tagged[:ETHERNET_BYTES] + frame[12:14] + tagged[_FUNCTION.start : _END] + frame[14:]


def is_handoff(tagged: bytes) -> bool:
    return len(tagged) >= _END and tagged[12:14] == b"\x88\xb7"


def is_ip(frame: bytes) -> bool:
    """Whether it holds a whole IPv4 or IPv6 packet."""
    packet = frame[ETHERNET_BYTES:]
    if frame[12:14] == b"\x08\x00" and len(packet) >= 20 and packet[0] >> 4 == 4:
        return 20 <= 4 * (packet[0] & 15) <= int.from_bytes(packet[2:4]) <= len(packet)
    is_ipv6 = frame[12:14] == b"\x86\xdd" and len(packet) >= 40 and packet[0] >> 4 == 6
    return is_ipv6 and 40 + int.from_bytes(packet[4:6]) <= len(packet)
