"""A user's capture file, as the packets of a macroflow."""

import logging
from collections import Counter, defaultdict, deque
from pathlib import Path

from scapy.error import Scapy_Exception
from scapy.layers.inet import IP
from scapy.packet import Packet
from scapy.utils import PcapReader

from topologies.errors import InputError
from topologies.wiring import HOST_MTU, Wiring
from traffic.flows.macroflow import Macroflow
from traffic.packets.framing import frame_between
from traffic.packets.stages import ETHERNET_BYTES
from traffic.packets.streams import ADDRESSES

MAX_PACKETS = 200_000
_IP_HEADER_BYTES = 20


class CaptureStream:
    """The capture's IPv4 packets in order, between the flow's first hosts. Payloads are kept."""

    def __init__(self, wiring: Wiring, flow: Macroflow, last_byte: int, path: Path) -> None:
        self.flow = flow
        self._source, self._destination = (
            wiring.hosts_at[flow.source][0],
            wiring.hosts_at[flow.destination][0],
        )
        packets, self.skipped = read_packets(path)
        self._frames = [
            frame_between(self._source, self._destination, last_byte, packet) for packet in packets
        ]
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


def _is_ipv4(frame: Packet) -> bool:
    """Not merely carrying IPv4, as an IPv6 tunnel does."""
    names = [layer.__name__ for layer in frame.layers()]
    return IP in frame and "IPv6" not in names[: names.index("IP") if "IP" in names else None]
