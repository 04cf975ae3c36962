"""Flow set-up time, as the hosts see it."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean, median

import numpy as np

from traffic.flows.macroflow import Macroflow


@dataclass(frozen=True)
class SetupTime:
    """In the model's seconds, of which a slot has one: real time over `seconds_a_slot`."""

    requests: int
    mean_s: float
    median_s: float
    p95_s: float
    p99_s: float
    seconds_a_slot: float


def setup_time(
    flows: Sequence[Macroflow], latencies_s: Mapping[tuple[str, int], float], seconds_a_slot: float
) -> SetupTime | None:
    """How much longer each microflow's first packet took than its flow's median later packet."""
    requests = {flow.id: flow.requests for flow in flows}
    later = defaultdict(list)
    for (name, number), seconds in latencies_s.items():
        if number >= requests[name]:
            later[name].append(seconds)
    transit = {name: median(each) for name, each in later.items()}
    waits = [
        (seconds - transit[name]) / seconds_a_slot
        for (name, number), seconds in latencies_s.items()
        if number < requests[name] and name in transit
    ]
    if not waits:
        return None
    middle, high, highest = np.percentile(waits, (50, 95, 99)).tolist()
    return SetupTime(len(waits), fmean(waits), middle, high, highest, seconds_a_slot)
