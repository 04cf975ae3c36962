"""A slot's frames at their true rates, which only the simulator can carry."""

import math
import random
from collections.abc import Sequence

from topologies.model import Topology
from traffic.flows.macroflow import DEFAULT_FRAME_BYTES, Macroflow
from traffic.simulation import UNLIKELY, Simulation
from traffic.synthetic.payloads import Shaper
from traffic.synthetic.scaled_rates import FlowTraffic

_ROUNDING = 0.001


def longest_request_s(topology: Topology) -> float:
    """A time in which, but for very long odds, any controller serves one request and answers."""
    return max(UNLIKELY / each.capacity + 4 * each.delay_ms / 1e3 for each in topology.controllers)


def at_true_rate(
    topology: Topology,
    flow: Macroflow,
    simulation: Simulation,
    seed: str = "",
    splits: Sequence[Sequence[int]] = (),
) -> FlowTraffic:
    """Frames of about 500 bytes, unless another size meets the ratios or the rate much better.

    Each microflow gets at least one, even if the flow then sends more than its rate. `splits` are
    the hops of its functions on each route, once it is planned.
    """
    shaper, fewest = Shaper(topology, flow, splits), simulation.microflows(flow)
    total = simulation.load * flow.rate_mbps * simulation.bytes_per_mbps
    best = (math.inf, 0, 0)
    for size in shaper.sizes_near(DEFAULT_FRAME_BYTES):
        packets = max(fewest, round(total / size))
        best = min(best, (abs(packets * size / total - 1), packets, size))
        if best[0] <= _ROUNDING:
            break
    _, packets, size = best
    return FlowTraffic(flow, packets, size, shaper.payload(size, random.Random(seed)))
