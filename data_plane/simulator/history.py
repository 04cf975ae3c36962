"""What happened in a slot, step by step. This loads no compiled code.

A slot has STEPS equal steps, and as many of the same length follow while its packets drain. After
those, the steps' length doubles every STEPS, so that a long tail takes few.
"""

from collections.abc import Mapping
from dataclasses import dataclass

STEPS = 100
MOST_STEPS = 50 * STEPS


def step_at(time: float) -> int:
    """The step that a time falls in. Here and below, a time counts in the slot's own steps."""
    skipped = 0
    while time >= 2 * STEPS:
        time, skipped = time / 2, skipped + STEPS
    return skipped + int(max(0.0, time))


def start_of(step: int) -> int:
    doublings = max(0, step // STEPS - 1)
    return (step - doublings * STEPS) << doublings


@dataclass(frozen=True)
class QueueHistory:
    """What one queue did. Its `counters` are of the slot's frames, and the rest of its seconds.

    Only the few worst queues have `peak_bytes` and `drops`, with a figure for each step.
    """

    counters: Mapping[str, int]
    mean_bytes: float
    most_bytes: int
    carried_bytes: int
    offered_bytes: int
    peak_bytes: tuple[int, ...] = ()
    drops: tuple[int, ...] = ()

    @property
    def dropped(self) -> int:
        return self.counters["dropped"]


@dataclass(frozen=True)
class Step:
    """`sent`, `delivered` and `filtered` are of the packets that were sent in the step.

    `dropped` by full queues and `arrived_bytes` are of what happened in it.
    """

    time_s: float
    seconds: float
    sent: int
    delivered: int
    filtered: int
    dropped: int
    arrived_bytes: int
