"""A user's capture file, as the packets of a macroflow."""

from collections import Counter, defaultdict, deque
from pathlib import Path

from p4steer_base.errors import InputError
from topologies.wiring import ETHERNET_BYTES, HOST_MTU, Wiring
from traffic.captures.packets import NOT_IP, TOO_LONG, TOO_SHORT, nothing_to_send, read_capture
from traffic.flows.macroflow import Macroflow
from traffic.packets.framing import frame_between
from traffic.synthetic.streams import ADDRESSES

MAX_PACKETS = 200_000
_WRONG_SIZE = f"not of 20 to {HOST_MTU} bytes"
_REASONS = {NOT_IP: "not IPv4", TOO_SHORT: _WRONG_SIZE, TOO_LONG: _WRONG_SIZE}


class CaptureStream:
    """The capture's IPv4 packets in order, between the flow's first hosts. Payloads are kept."""

    def __init__(self, wiring: Wiring, flow: Macroflow, last_byte: int, path: Path) -> None:
        self.flow = flow
        self._source = wiring.hosts_at[flow.source][0]
        self._destination = wiring.hosts_at[flow.destination][0]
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
    causes, skipped = Counter[str](), Counter[str]()
    packets = []
    for _, packet in read_capture(path, causes, only_ipv4=True):
        packets.append(packet)
        if len(packets) > MAX_PACKETS:
            raise InputError(f"{path}: has more than the limit of {MAX_PACKETS:,} packets")
    for cause, count in causes.items():
        skipped[_REASONS.get(cause, cause)] += count
    if not packets:
        raise nothing_to_send(path, skipped)
    return packets, dict(skipped)
