"""Putting an IP packet in a frame from one host to another."""

from socket import inet_aton

from topologies.wiring import HostPort

_ETHER_TYPES = {4: b"\x08\x00", 6: b"\x86\xdd"}
# Where TCP and UDP keep the checksum that also covers the IP addresses.
_CHECKSUM_OFFSETS = {6: 16, 17: 6}


def frame_between(source: HostPort, destination: HostPort, last_byte: int, packet: bytes) -> bytes:
    """`last_byte` picks the destination's address, and so the macroflow."""
    addresses = inet_aton(source.address()) + inet_aton(destination.address(last_byte))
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
    if packet[9] in _CHECKSUM_OFFSETS and is_first_fragment:
        places.append(4 * (packet[0] & 15) + _CHECKSUM_OFFSETS[packet[9]])
    # Ones' complement sums are sums modulo 65,535. A UDP checksum of 0 means that there is none.
    change = int.from_bytes(packet[12:20]) - int.from_bytes(addresses)
    for at in places:
        old, is_udp = int.from_bytes(packet[at : at + 2]), at != 10 and packet[9] == 17
        if at + 2 <= len(packet) and (old or not is_udp):
            result[at : at + 2] = ((old + change) % 0xFFFF or 0xFFFF * is_udp).to_bytes(2)
    return bytes(result)
