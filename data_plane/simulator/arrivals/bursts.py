"""Bursts of Pareto length at random times. The number of frames, and so the mean rate, is fixed.

A burst is of one microflow, and comes at four times its flow's mean rate.
"""

import math
from random import Random
from typing import Any

from data_plane.simulator.arrivals import NEW
from data_plane.simulator.arrivals.poisson import earliest_share
from data_plane.simulator.compiled import uniform

_PEAK = 4
# The lengths' shape is 4/3, so their variance is infinite, and their mean four times the least.
_LEAST_FRAMES, _MEAN_FRAMES, _MEAN_TRANSFERS = 4, 16, 4
# Places in a source's memory: the frames left in the burst, and its microflow's number plus 1.
_LEFT, _MICROFLOW = range(2)


def next_offset_ps(source: Any) -> float:
    gap_ps = source.span_ps / (source.packets - source.sent_before) / _PEAK
    unsent, memory = source.packets - source.sent, source.memory
    idle_ps = max(0.0, source.span_ps - source.offset_ps - unsent * gap_ps)
    if memory[_LEFT] >= 1:
        memory[_LEFT] -= 1
        return float(min(source.offset_ps + gap_ps, source.span_ps - 1))
    chance = uniform(source)
    memory[_LEFT] = _LEAST_FRAMES / math.sqrt(chance * math.sqrt(chance)) - 0.5
    memory[_MICROFLOW] = 0
    share = earliest_share(source, unsent / _MEAN_FRAMES)
    return float(min(source.offset_ps + gap_ps + idle_ps * share, source.span_ps - 1))


def next_microflow(source: Any) -> int:
    memory, recent = source.memory, min(source.opened, source.concurrent)
    if uniform(source) * (source.packets - source.sent) < source.microflows - source.opened:
        memory[_MICROFLOW] = source.opened + 1
        return NEW
    if not memory[_MICROFLOW]:
        memory[_MICROFLOW] = source.opened - int(uniform(source) * recent)
    return int(source.opened - memory[_MICROFLOW])


def start_shares(count: int, phase: float, draw: Random) -> list[float]:
    shares: list[float] = []
    while len(shares) < count:
        start, length = draw.random(), round(draw.paretovariate(4 / 3) * _MEAN_TRANSFERS / 4)
        length = min(length, count - len(shares))
        shares += ((start + number / count / _PEAK) % 1 for number in range(length))
    return shares
