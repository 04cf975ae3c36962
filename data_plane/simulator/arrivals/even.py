"""Frames, microflows and transfers at equal gaps."""

from random import Random
from typing import Any

from data_plane.simulator.arrivals import NEW


def next_offset_ps(source: Any) -> float:
    place, count = source.sent - source.sent_before, source.packets - source.sent_before
    return float((place + source.phase) * source.span_ps / count)


def next_microflow(source: Any) -> int:
    unopened, recent = source.microflows - source.opened, min(source.opened, source.concurrent)
    place, count = source.sent - source.sent_before, source.packets - source.sent_before
    due = (source.opened - source.opened_before + source.phase) * count
    is_due = (place + 1) * (source.microflows - source.opened_before) >= due
    is_new = unopened > 0 and (unopened >= source.packets - source.sent or is_due)
    return NEW if is_new else int(source.sent % max(1, recent))


def start_shares(count: int, phase: float, draw: Random) -> list[float]:
    return [(number + phase) / count for number in range(count)]
