"""A slot's frames at their true rates, which only the simulator can carry."""

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

from topologies.errors import InputError, unknown
from topologies.model import Topology
from traffic.flows.macroflow import DEFAULT_FRAME_BYTES, MAX_FRAME_BYTES, Macroflow
from traffic.packets.payloads import Shaper
from traffic.packets.scaling import FlowTraffic

Arrivals = Literal["poisson", "even"]

BYTES_A_MEGABIT = 125_000
_SHORTEST_S, LONGEST_S = 1e-6, 3600
_MOST_LOAD = 1000
_ROUNDING = 0.001
# A chance of e to the minus this is taken never to come true.
_UNLIKELY = 25


@dataclass(frozen=True)
class Simulation:
    """Each slot lasts `duration_s` virtual seconds, and each flow offers `load` times its rate."""

    duration_s: float = 1.0
    arrivals: Arrivals = "poisson"
    load: float = 1.0

    def __post_init__(self) -> None:
        problems = []
        if not _SHORTEST_S <= self.duration_s <= LONGEST_S:
            problems.append(
                f"--duration takes {_SHORTEST_S:g} to {LONGEST_S} seconds, not {self.duration_s:g}"
            )
        if self.arrivals not in get_args(Arrivals):
            problems.append(unknown("--arrivals", self.arrivals, get_args(Arrivals)))
        if not 0 < self.load <= _MOST_LOAD:
            problems.append(f"--load takes above 0 and up to {_MOST_LOAD}, not {self.load:g}")
        if problems:
            raise InputError(*problems)

    @property
    def bytes_per_mbps(self) -> float:
        return BYTES_A_MEGABIT * self.duration_s

    def microflows(self, flow: Macroflow) -> int:
        """How many it opens in a slot."""
        return max(1, round(flow.requests * self.duration_s))

    def longest_silence_s(self, flow: Macroflow) -> float:
        """A time that passes between two frames of one microflow only against very long odds.

        A microflow gets frames until a second's worth of newer ones have opened.
        """
        frames_a_second = self.load * flow.rate_mbps * BYTES_A_MEGABIT / MAX_FRAME_BYTES
        gap_s = flow.requests / max(frames_a_second, flow.requests)
        return min(2 + _UNLIKELY / flow.requests, _UNLIKELY * gap_s)


def longest_request_s(topology: Topology) -> float:
    """A time in which, but for very long odds, any controller serves one request and answers."""
    return max(_UNLIKELY / each.capacity + 4 * each.delay_ms / 1e3 for each in topology.controllers)


def at_true_rate(
    topology: Topology,
    flow: Macroflow,
    simulation: Simulation,
    seed: str = "",
    hops: Sequence[int] = (),
) -> FlowTraffic:
    """Frames of about 500 bytes, unless another size meets the ratios or the rate much better.

    Each microflow gets at least one, even if the flow then sends more than its rate. `hops` are
    those of its functions, once it is planned.
    """
    shaper, fewest = Shaper(topology, flow, hops), simulation.microflows(flow)
    total = simulation.load * flow.rate_mbps * simulation.bytes_per_mbps
    best = (math.inf, 0, 0)
    for size in shaper.sizes_near(DEFAULT_FRAME_BYTES):
        packets = max(fewest, round(total / size))
        best = min(best, (abs(packets * size / total - 1), packets, size))
        if best[0] <= _ROUNDING:
            break
    _, packets, size = best
    return FlowTraffic(flow, packets, size, shaper.payload(size, random.Random(seed)))
