"""The IP packets of a capture file, whole and ready to send."""

from collections import Counter
from collections.abc import Iterator
from hashlib import shake_128
from pathlib import Path

from topologies.errors import InputError
from topologies.wiring import HOST_MTU
from traffic.flows.match import TCP, UDP
from traffic.packets.capture_records import Record, read_records

# Each completes "N packets that are ...".
NOT_IP = "not IP"
TOO_LONG = f"over {HOST_MTU} bytes"
TOO_SHORT = "shorter than an IP header"
MALFORMED = "malformed"
CUT_IN_HEADER = "cut short within their IP header"
CUT_OFF = "cut off by the end of the file"

# By link type: where the header has its EtherType, and its length. Ethernet, Cisco HDLC,
# Linux cooked v1 and v2, and Ethernet with its preamble.
_TYPED_LINKS = {1: (12, 14), 104: (2, 4), 113: (14, 16), 276: (0, 20), 274: (20, 22)}
# Numbers that scapy also gives to Ethernet and Linux cooked frames.
_TYPED_LINKS |= {23: _TYPED_LINKS[1], 772: _TYPED_LINKS[1], 144: _TYPED_LINKS[113]}
# By link type, the length of a header that has no EtherType: raw IP, and BSD loopback.
_BARE_LINKS = {12: 0, 14: 0, 31: 0, 101: 0, 228: 0, 229: 0, 0: 4, 108: 4}
# By EtherType, the length of a tag that ends in another EtherType: VLANs, and 802.1ah.
_TAG_BYTES = {0x8100: 4, 0x88A8: 4, 0x9100: 4, 0x88E7: 18}
_SNAP = b"\xaa\xaa\x03\0\0\0"
_IP_VERSIONS = {0x0800: 4, 0x86DD: 6}
_IP_HEADER_BYTES = {4: 20, 6: 40}
_ICMP, _ICMP6, _HOP_BY_HOP, _ROUTING, _DESTINATION_OPTIONS = 1, 58, 0, 43, 60
_CHECKSUM_OFFSETS = {TCP: 16, UDP: 6, _ICMP: 2, _ICMP6: 2}


class _UnsendableError(Exception):
    """Its message is the cause."""


def read_capture(
    path: Path, skipped: Counter[str], *, only_ipv4: bool = False
) -> Iterator[tuple[int, bytes]]:
    """Each packet's time in nanoseconds, and its bytes from the IP header on, in file order.

    Times need not rise. A packet that the capture cut short is padded to its true length. What
    cannot be sent is counted in `skipped`, by cause; with `only_ipv4`, IPv6 counts as `NOT_IP`.
    Raises InputError, while it is iterated, if the file is no capture or is damaged.
    """
    versions = (4,) if only_ipv4 else (4, 6)
    try:
        for record in read_records(path):
            try:
                yield record.time_ns, _ip_packet(record, versions)
            except _UnsendableError as cause:
                skipped[str(cause)] += 1
    except EOFError:
        skipped[CUT_OFF] += 1


def nothing_to_send(path: Path, skipped: Counter[str]) -> InputError:
    """The error for a capture that gave no packet."""
    causes = "".join(f"; {count} are {cause}" for cause, count in skipped.items())
    return InputError(f"{path}: has no packet that can be sent{causes}")


def _ip_packet(record: Record, versions: tuple[int, ...]) -> bytes:
    start, version = _find_ip(record.link_type, record.frame)
    if version not in versions:
        raise _UnsendableError(NOT_IP)
    kept = record.frame[start:]
    wire_bytes = max(record.wire_bytes - start, len(kept))
    if len(kept) < (least := _IP_HEADER_BYTES[version]):
        raise _UnsendableError(TOO_SHORT if wire_bytes < least else CUT_IN_HEADER)
    if kept[0] >> 4 != version:
        raise _UnsendableError(MALFORMED)
    length = int.from_bytes(kept[2:4]) if version == 4 else least + int.from_bytes(kept[4:6])
    # Segmentation offload and jumbograms leave the length field at 0.
    if length > HOST_MTU or (length <= least and wire_bytes > HOST_MTU):
        raise _UnsendableError(TOO_LONG)
    if length < least:
        raise _UnsendableError(TOO_SHORT)
    if length > wire_bytes or (version == 4 and not least <= 4 * (kept[0] & 15) <= length):
        raise _UnsendableError(MALFORMED)
    return kept[:length] if length <= len(kept) else _padded(kept, length)


def _find_ip(link_type: int, frame: bytes) -> tuple[int, int | None]:
    """Where the link's headers end, and which IP version follows, if any."""
    if link_type in _BARE_LINKS:
        at = _BARE_LINKS[link_type]
        return at, int.from_bytes(frame[at : at + 1]) >> 4
    if link_type not in _TYPED_LINKS:
        raise _UnsendableError(f"of the unknown link type {link_type}")
    type_at, at = _TYPED_LINKS[link_type]
    while True:
        ether_type = int.from_bytes(frame[type_at : type_at + 2])
        if ether_type in _TAG_BYTES:
            at += _TAG_BYTES[ether_type]
        elif ether_type <= 1500 and frame.startswith(_SNAP, at):
            at += len(_SNAP) + 2
        else:
            return at, _IP_VERSIONS.get(ether_type)
        type_at = at - 2


def _padded(kept: bytes, length: int) -> bytes:
    """With zeros for missing headers, and for the payload noise that `kept` seeds.

    Zeros in the payload would flatter a compressor, and noise in the headers would invent ports.
    The transport checksum is made right, so that a firewall does not drop the packet for it.
    """
    packet = bytearray(kept.ljust(length, b"\0"))
    protocol, at, can_be_summed = _transport(packet)
    header_bytes = 8
    if protocol == TCP and at + 20 <= length:
        if at + 12 >= len(kept) and can_be_summed:
            packet[at + 12] = 5 << 4
        header_bytes = max(20, 4 * (packet[at + 12] >> 4))
    if protocol == UDP and len(kept) < at + 6 <= length and can_be_summed:
        packet[at + 4 : at + 6] = (length - at).to_bytes(2)
    if (payload_at := max(len(kept), at + header_bytes)) < length:
        packet[payload_at:] = shake_128(kept).digest(length - payload_at)
    if can_be_summed and protocol in _CHECKSUM_OFFSETS:
        _set_checksum(packet, protocol, at)
    return bytes(packet)


def _transport(packet: bytearray) -> tuple[int, int, bool]:
    """The protocol, where it starts, and whether all that its checksum covers is at hand."""
    if packet[0] >> 4 == 4:
        return packet[9], 4 * (packet[0] & 15), not int.from_bytes(packet[6:8]) & 0x3FFF
    protocol, at, is_routed = packet[6], 40, False
    while protocol in (_HOP_BY_HOP, _ROUTING, _DESTINATION_OPTIONS) and at + 8 <= len(packet):
        is_routed |= protocol == _ROUTING
        protocol, at = packet[at], at + 8 * (1 + packet[at + 1])
    return protocol, at, not is_routed


def _set_checksum(packet: bytearray, protocol: int, at: int) -> None:
    place, size = at + _CHECKSUM_OFFSETS[protocol], len(packet) - at
    if place + 2 > len(packet):
        return
    packet[place : place + 2] = bytes(2)
    # Ones' complement sums are sums modulo 65,535.
    total = int.from_bytes(packet[at:] + bytes(size % 2))
    if protocol != _ICMP:
        addresses = packet[12:20] if packet[0] >> 4 == 4 else packet[8:40]
        total += int.from_bytes(addresses) + protocol + size
    packet[place : place + 2] = (-total % 0xFFFF or 0xFFFF * (protocol == UDP)).to_bytes(2)
