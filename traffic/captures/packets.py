"""The IP packets of a capture file, whole and ready to send."""

from collections import Counter
from collections.abc import Iterator
from hashlib import shake_128
from pathlib import Path

from p4steer_base.errors import InputError
from p4steer_base.phrases import counted
from topologies.wiring import HOST_MTU
from traffic.captures.link_layers import find_ip
from traffic.captures.records import Record, read_records
from traffic.flows.match import TCP, UDP
from traffic.packets.framing import CHECKSUM_OFFSETS, finished, set_checksum

# Each completes "N packets that are ...".
NOT_IP = "not IP"
TOO_LONG = f"over {HOST_MTU} bytes"
TOO_SHORT = "shorter than an IP header"
MALFORMED = "malformed"
CUT_IN_HEADER = "cut short within their IP header"
CUT_OFF = "cut off by the end of the file"

_IP_HEADER_BYTES = {4: 20, 6: 40}
_HOP_BY_HOP, _ROUTING, _DESTINATION_OPTIONS = 0, 43, 60
# The most that Linux hands to a network card at once, with BIG TCP.
_LONGEST_OFFLOAD_BYTES = 1 << 19
_JUMBO_OPTION = b"\0\xc2\x04"
_FIN, _SYN, _PSH, _CWR = 0x01, 0x02, 0x08, 0x80


class _UnsendableError(Exception):
    """A captured packet cannot be sent. The message is the cause."""


def read_capture(
    path: Path, skipped: Counter[str], *, only_ipv4: bool = False
) -> Iterator[tuple[int, bytes]]:
    """Each packet's time in nanoseconds, and its bytes from the IP header on, in file order.

    Times need not rise. A packet that the capture cut short is padded to its true length, and
    offloaded TCP comes as the segments that a network card would make of it. What cannot be sent
    is counted in `skipped`, by cause; with `only_ipv4`, IPv6 counts as `NOT_IP`.
    Raises InputError, while it is iterated, if the file is no capture or is damaged.
    """
    versions = (4,) if only_ipv4 else (4, 6)
    try:
        for record in read_records(path):
            try:
                for packet in _ip_packets(record, versions):
                    yield record.time_ns, packet
            except _UnsendableError as cause:
                skipped[str(cause)] += 1
    except EOFError:
        skipped[CUT_OFF] += 1


def packets_that_are(count: int, cause: str) -> str:
    return f"{counted(count, 'packet')} that {'is' if count == 1 else 'are'} {cause}"


def nothing_to_send(path: Path, skipped: Counter[str]) -> InputError:
    """The error for a capture that gave no packet."""
    causes = "".join(
        f"; it has {packets_that_are(count, cause)}" for cause, count in skipped.items()
    )
    return InputError(f"{path}: has no packet that can be sent{causes}")


def _ip_packets(record: Record, versions: tuple[int, ...]) -> list[bytes]:
    if not (found := find_ip(record.link_type, record.frame)):
        raise _UnsendableError(f"of the unknown link type {record.link_type}")
    start, version = found
    if version not in versions:
        raise _UnsendableError(NOT_IP)
    kept = record.frame[start:]
    wire_bytes = max(record.wire_bytes - start, len(kept))
    if len(kept) < (least := _IP_HEADER_BYTES[version]):
        raise _UnsendableError(TOO_SHORT if wire_bytes < least else CUT_IN_HEADER)
    if kept[0] >> 4 != version:
        raise _UnsendableError(MALFORMED)
    length = int.from_bytes(kept[2:4]) if version == 4 else least + int.from_bytes(kept[4:6])
    protocol, _, is_whole = _transport(kept)
    is_tcp, is_udp = is_whole and protocol == TCP, is_whole and protocol == UDP
    # Segmentation offload and jumbograms leave the length field at 0.
    is_unstated = length == (0 if version == 4 else least) and (
        is_tcp or is_udp or wire_bytes > HOST_MTU
    )
    if (length := wire_bytes if is_unstated else length) > HOST_MTU and not is_tcp:
        raise _UnsendableError(TOO_LONG)
    if length < least:
        raise _UnsendableError(TOO_SHORT)
    if length > min(wire_bytes, _LONGEST_OFFLOAD_BYTES) or (
        version == 4 and not least <= 4 * (kept[0] & 15) <= length
    ):
        raise _UnsendableError(MALFORMED)
    packet = kept[:length] if length <= len(kept) else _padded(kept, length)
    if is_unstated and is_udp:
        return [_datagram(packet)]
    return _segments(packet) if is_unstated or length > HOST_MTU else [packet]


def _datagram(packet: bytes) -> bytes:
    """Offloaded UDP, with the lengths and checksums that a network card would fill in."""
    _, at, _ = _transport(packet)
    if at + 8 > len(packet):
        raise _UnsendableError(MALFORMED)
    stated = int.from_bytes(packet[at + 4 : at + 6])  # It leaves out a short frame's padding.
    datagram = bytearray(packet[: at + stated] if stated >= 8 else packet)
    datagram[at + 4 : at + 6] = (len(datagram) - at).to_bytes(2)
    return finished(datagram, UDP, at)


def _segments(packet: bytes) -> list[bytes]:
    """Full segments and then the rest, each with its own lengths, sequence number and checksums."""
    is_ipv4 = packet[0] >> 4 == 4
    if not is_ipv4 and packet[6] == _HOP_BY_HOP and packet[41:44] == _JUMBO_OPTION:
        packet = packet[:6] + packet[40:41] + packet[7:40] + packet[48:]
    _, at, _ = _transport(packet)
    body_at = at + 4 * (int.from_bytes(packet[at + 12 : at + 13]) >> 4)
    if not at + 20 <= body_at <= min(len(packet), HOST_MTU // 2):
        raise _UnsendableError(MALFORMED)
    sequence = int.from_bytes(packet[at + 4 : at + 8])
    flags = packet[at + 13]
    room = HOST_MTU - body_at
    segments, starts = [], range(body_at, max(len(packet), body_at + 1), room)
    for number, start in enumerate(starts):
        segment = bytearray(packet[:body_at] + packet[start : start + room])
        if number:
            before = start - body_at + bool(flags & _SYN)
            segment[at + 4 : at + 8] = ((sequence + before) % (1 << 32)).to_bytes(4)
            segment[at + 13] &= ~(_SYN | _CWR)
        if start != starts[-1]:
            segment[at + 13] &= ~(_FIN | _PSH)
        if is_ipv4:
            identifier = (int.from_bytes(packet[4:6]) + number) % (1 << 16)
            segment[4:6] = identifier.to_bytes(2)
        segments.append(finished(segment, TCP, at))
    return segments


def _padded(kept: bytes, length: int) -> bytes:
    """A cut packet at its full length: zeros for missing headers, and seeded noise for payload.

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
    if can_be_summed and protocol in CHECKSUM_OFFSETS:
        set_checksum(packet, protocol, at)
    return bytes(packet)


def _transport(packet: bytes | bytearray) -> tuple[int, int, bool]:
    """The protocol, where it starts, and whether all that its checksum covers is at hand."""
    if packet[0] >> 4 == 4:
        return packet[9], 4 * (packet[0] & 15), not int.from_bytes(packet[6:8]) & 0x3FFF
    protocol, at, is_routed = packet[6], 40, False
    while protocol in (_HOP_BY_HOP, _ROUTING, _DESTINATION_OPTIONS) and at + 8 <= len(packet):
        is_routed |= protocol == _ROUTING
        protocol, at = packet[at], at + 8 * (1 + packet[at + 1])
    return protocol, at, not is_routed
