"""A user's capture file, as the packets of a macroflow."""

import logging
from collections import Counter, defaultdict, deque
from ipaddress import IPv4Address
from pathlib import Path

from scapy.error import Scapy_Exception
from scapy.layers.inet import IP
from scapy.layers.l2 import Ether
from scapy.packet import Packet
from scapy.utils import PcapReader

from topologies.errors import InputError
from topologies.wiring import HOST_MTU, Wiring
from traffic.macroflow import Macroflow
from traffic.packets import ADDRESSES
from traffic.stages import ETHERNET_BYTES

MAX_PACKETS = 200_000
_IP_HEADER_BYTES = 20
# Where TCP and UDP keep the checksum that also covers the IP addresses.
_CHECKSUM_OFFSETS = {6: 16, 17: 6}


class CaptureStream:
    """The capture's IPv4 packets in order, between the flow's first hosts. Payloads are kept."""

    def __init__(self, wiring: Wiring, flow: Macroflow, last_byte: int, path: Path) -> None:
        self.flow = flow
        self._source, self._destination = (
            wiring.hosts_at[flow.source][0],
            wiring.hosts_at[flow.destination][0],
        )
        packets, self.skipped = read_packets(path)
        addresses = b"".join(
            IPv4Address(each).packed
            for each in (self._source.address(), self._destination.address(last_byte))
        )
        ethernet = bytes(Ether(src=self._source.mac, dst=self._destination.mac, type=0x0800))
        self._frames = [ethernet + readdressed(packet, addresses) for packet in packets]
        self.packets, self.addresses = len(packets), [self._frames[0][ADDRESSES]]
        self._numbers: dict[bytes, deque[int]] = defaultdict(deque)
        for number, frame in enumerate(self._frames):
            self._numbers[frame[ETHERNET_BYTES:]].append(number)

    def frame(self, number: int) -> tuple[str, str, bytes]:
        return self._source.id, self._destination.id, self._frames[number]

    def number_of(self, frame: bytes) -> int | None:
        """Packets that are the same take their numbers in turn."""
        numbers = self._numbers.get(frame[ETHERNET_BYTES:])
        if numbers is None:
            return None
        numbers.rotate(-1)
        return numbers[-1]


def read_packets(path: Path) -> tuple[list[bytes], dict[str, int]]:
    """A pcap or pcapng file's IPv4 packets, and how many others were left out for each reason."""
    logging.getLogger("scapy.runtime").setLevel(logging.ERROR)
    packets, skipped = [], Counter[str]()
    try:
        with path.open("rb") as file, PcapReader(file) as reader:  # type: ignore[arg-type]
            for count, frame in enumerate(reader):
                if count == MAX_PACKETS:
                    raise InputError(f"{path}: has more than the limit of {MAX_PACKETS:,} packets")
                packet = bytes(frame[IP].original) if _is_ipv4(frame) else b""
                length = int.from_bytes(packet[2:4])
                if len(packet) < _IP_HEADER_BYTES:
                    skipped["not IPv4"] += 1
                elif not _IP_HEADER_BYTES <= length <= HOST_MTU:
                    skipped[f"not of {_IP_HEADER_BYTES} to {HOST_MTU} bytes"] += 1
                elif length > len(packet):
                    skipped["cut short by the capture"] += 1
                else:
                    packets.append(packet[:length])
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None
    except (Scapy_Exception, EOFError) as error:
        raise InputError(f"{path}: is not a pcap or pcapng file: {error}") from None
    if not packets:
        reasons = "".join(f"; {count} are {reason}" for reason, count in skipped.items())
        raise InputError(f"{path}: has no packet that can be sent{reasons}")
    return packets, dict(skipped)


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


def _is_ipv4(frame: Packet) -> bool:
    """Not merely carrying IPv4, as an IPv6 tunnel does."""
    names = [layer.__name__ for layer in frame.layers()]
    return IP in frame and "IPv6" not in names[: names.index("IP") if "IP" in names else None]
