"""Delay and loss at one link: on the simulator, in ns-3, and by queueing theory."""

import asyncio
from collections.abc import Iterator

from benchmarks.line import FRAME_BYTES, Line, Outcome, ns3_program

_LINK_MBPS, _DELAY_MS, _SECONDS = 100, 1.0, 40


def bottleneck() -> Iterator[str]:
    sending_ms = 8 * FRAME_BYTES / (1e3 * _LINK_MBPS)
    with ns3_program() as ns3:
        for load in (0.5, 0.9, 1.2):
            line = Line(2, _LINK_MBPS, load, delay_ms=_DELAY_MS)
            theory = (
                f"mean {_DELAY_MS + sending_ms * (1 + load / (2 - 2 * load)):.4f} ms"
                if load < 1
                else f"loss {1 - 1 / load:.2%}"
            )
            yield (
                f"load {load}: simulator {_shown(asyncio.run(line.simulated(_SECONDS)))}; "
                f"ns-3 {_shown(line.in_ns3(ns3, _SECONDS)) if ns3 else 'is not installed'}; "
                f"theory {theory}"
            )


def _shown(outcome: Outcome) -> str:
    loss = 1 - outcome.delivered / outcome.sent
    return f"mean {outcome.mean_ms:.4f} ms, p99 {outcome.p99_ms:.3f} ms, loss {loss:.2%}"
