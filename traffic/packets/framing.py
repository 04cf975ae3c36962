"""An IP packet's header and checksums, and its frame from one host to another."""

import struct

from topologies.wiring import HostPort
from traffic.flows.match import TCP, UDP

_ETHER_TYPES = {4: b"\x08\x00", 6: b"\x86\xdd"}
_ICMP, _ICMP6, _HOP_LIMIT, _DO_NOT_FRAGMENT = 1, 58, 64, 0x4000
CHECKSUM_OFFSETS = {TCP: 16, UDP: 6, _ICMP: 2, _ICMP6: 2}


def ip_header(
    source: bytes, destination: bytes, mark: int, protocol: int = TCP, flags: int = _DO_NOT_FRAGMENT
) -> bytes:
    """With no length and no checksum. The `mark` is its identification or flow label."""
    if len(source) == 4:
        start = struct.pack("!B3xHHBB2x", 0x45, mark, flags, _HOP_LIMIT, protocol)
    else:
        start = struct.pack("!I2xBB", 6 << 28 | mark, protocol, _HOP_LIMIT)
    return start + source + destination


def finished(packet: bytearray, protocol: int | None, at: int) -> bytes:
    """With its IP length and checksum set, and that of any `protocol`, whose header starts `at`."""
    if packet[0] >> 4 == 4:
        packet[2:4], packet[10:12] = len(packet).to_bytes(2), bytes(2)
        packet[10:12] = (-int.from_bytes(packet[:at]) % 0xFFFF).to_bytes(2)
    else:
        packet[4:6] = (len(packet) - 40).to_bytes(2)
    if protocol:
        set_checksum(packet, protocol, at)
    return bytes(packet)


def set_checksum(packet: bytearray, protocol: int, at: int) -> None:
    """That of the transport header which starts `at`."""
    place, size = at + CHECKSUM_OFFSETS[protocol], len(packet) - at
    if place + 2 > len(packet):
        return
    packet[place : place + 2] = bytes(2)
    # Ones' complement sums are sums modulo 65,535.
    total = int.from_bytes(packet[at:] + bytes(size % 2))
    if protocol != _ICMP:
        addresses = packet[12:20] if packet[0] >> 4 == 4 else packet[8:40]
        total += int.from_bytes(addresses) + protocol + size
    packet[place : place + 2] = (-total % 0xFFFF or 0xFFFF * (protocol == UDP)).to_bytes(2)


def frame_between(source: HostPort, destination: HostPort, last_byte: int, packet: bytes) -> bytes:
    """`last_byte` picks the destination's address, and so the macroflow."""
    addresses = source.packed() + destination.packed(last_byte)
    return framed(source, destination, readdressed(packet, addresses))


def framed(source: HostPort, destination: HostPort, packet: bytes) -> bytes:
    macs = bytes.fromhex((destination.mac + source.mac).replace(":", ""))
    return macs + _ETHER_TYPES[packet[0] >> 4] + packet


def readdressed(packet: bytes, addresses: bytes) -> bytes:
    """With a new source and destination. Checksums are adjusted, so a fragment's stays right."""
    result = bytearray(packet)
    result[12:20] = addresses
    places = [10]
    is_first_fragment = not int.from_bytes(packet[6:8]) & 0x1FFF
    if packet[9] in (TCP, UDP) and is_first_fragment:  # Their checksums cover the addresses.
        places.append(4 * (packet[0] & 15) + CHECKSUM_OFFSETS[packet[9]])
    # Ones' complement sums are sums modulo 65,535. A UDP checksum of 0 means that there is none.
    change = int.from_bytes(packet[12:20]) - int.from_bytes(addresses)
    for at in places:
        old, is_udp = int.from_bytes(packet[at : at + 2]), at != 10 and packet[9] == UDP
        if at + 2 <= len(packet) and (old or not is_udp):
            result[at : at + 2] = ((old + change) % 0xFFFF or 0xFFFF * is_udp).to_bytes(2)
    return bytes(result)
