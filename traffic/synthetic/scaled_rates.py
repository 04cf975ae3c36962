"""Scaling a slot's rates down to a number of packets that an emulation can carry."""

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass

from p4steer_base.errors import InputError
from p4steer_base.phrases import counted, figure
from topologies.model import Topology
from traffic.flows.macroflow import Macroflow
from traffic.synthetic.payloads import Shaper

MAX_PACKETS_A_SLOT = 2_000_000
# The first packet of a microflow is its request, and the second finds it admitted.
_PACKETS_A_MICROFLOW = 2
_ROUNDING = 0.004
_MOST_PACKETS_OF_A_REJECTED_FLOW = 10


@dataclass(frozen=True)
class FlowTraffic:
    """How many frames a macroflow sends in its slot, how long they are and what they hold."""

    flow: Macroflow
    packets: int
    frame_bytes: int
    payload: bytes


@dataclass(frozen=True)
class Scale:
    """A flow of r Mbit/s sends r × `bytes_per_mbps` bytes of frames in the slot."""

    bytes_per_mbps: float
    flow_traffic: tuple[FlowTraffic, ...]

    @property
    def packets(self) -> int:
        return sum(traffic.packets for traffic in self.flow_traffic)


def scale_down(
    topology: Topology,
    flows: Sequence[Macroflow],
    seed: int = 0,
    splits: Sequence[Sequence[Sequence[int]]] = (),
) -> Scale:
    """The smallest round scale at which every flow can send two packets a microflow.

    `splits` are the hops of each flow's functions on each of its routes, once it is planned.
    """
    if not flows:
        return Scale(1.0, ())
    shapers = [Shaper(topology, f, splits[at] if splits else ()) for at, f in enumerate(flows)]
    least = [
        _PACKETS_A_MICROFLOW * flow.requests * shaper.smallest_frame_bytes / flow.rate_mbps
        for flow, shaper in zip(flows, shapers, strict=True)
    ]
    bytes_per_mbps = max(least)
    while True:
        bytes_per_mbps = _rounded_up(bytes_per_mbps)
        frames = [_split(*pair, bytes_per_mbps) for pair in zip(flows, shapers, strict=True)]
        if all(packets for packets, _ in frames):
            break
        bytes_per_mbps *= 1.05
    if (total := sum(packets for packets, _ in frames)) > MAX_PACKETS_A_SLOT:
        flow = flows[least.index(max(least))]
        raise InputError(
            f"{flow.place}: to send its {counted(flow.requests, 'request')} at "
            f"{figure(flow.rate_mbps, 6)} Mbit/s, and keep the other flows in proportion, the slot "
            f"would need {total:,} packets; a run sends at most {MAX_PACKETS_A_SLOT:,}"
        )
    draw = random.Random(seed)
    flow_traffic = (
        FlowTraffic(flow, packets, frame_bytes, shaper.payload(frame_bytes, draw))
        for flow, shaper, (packets, frame_bytes) in zip(flows, shapers, frames, strict=True)
    )
    return Scale(bytes_per_mbps, tuple(flow_traffic))


def token_traffic(topology: Topology, flow: Macroflow) -> FlowTraffic:
    """A few packets of a rejected flow, enough to show that its first switch drops them."""
    shaper = Shaper(topology, flow)
    size = shaper.smallest_frame_bytes
    packets = min(flow.requests, _MOST_PACKETS_OF_A_REJECTED_FLOW)
    return FlowTraffic(flow, packets, size, shaper.payload(size, random.Random(0)))


def _split(flow: Macroflow, shaper: Shaper, bytes_per_mbps: float) -> tuple[int, int]:
    """The flow's bytes as (packets, frame size), in as few packets as will do; else zeros."""
    total = flow.rate_mbps * bytes_per_mbps
    for size in shaper.frame_sizes(int(total / (_PACKETS_A_MICROFLOW * flow.requests))):
        packets = round(total / size)
        if abs(packets * size - total) <= _ROUNDING * total:
            return packets, size
    return 0, 0


def _rounded_up(value: float) -> float:
    """`value` with two significant digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / unit) * unit:.2g}")
