"""The simulator's TCP beside ns-3's, with the same settings and the same transfers.

Under random loss the two differ. ns-3 3.37's CUBIC lacks the Reno-friendly region of RFC 9438, and
it grows its window on the acknowledgement that ends a recovery. The manual's figures in brackets
are with both amended. Each short transfer makes a flow request, which slows the simulator.
"""

import random
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.dumbbell import SENDERS, Dumbbell, Outcome, Start
from benchmarks.line import ns3_program

_ENDLESS = 2 * 10**9
_LONG = [Start(each, 0.1 * each, _ENDLESS) for each in range(SENDERS)]
_LOAD, _MEAN_BYTES, _ARRIVALS_S = 0.7, 100_000, 60
_MARKED = [
    *(("dctcp", count, 10, mark_from) for count in (1, SENDERS) for mark_from in (20, 65)),
    *(("dctcp", count, 40, mark_from) for count in (1, SENDERS) for mark_from in (20, 65)),
    ("reno", SENDERS, 10, 20),
]
_FIGURES: dict[str, Callable[[np.ndarray], Any]] = {
    "median": np.median,
    "mean": np.mean,
    "99th percentile": lambda values: np.percentile(values, 99),
}


def tcp_against_ns3() -> Iterator[str]:
    with ns3_program("dumbbell") as ns3:
        if not ns3:
            yield "not run: it needs a C++ compiler and libns3-dev"
            return
        for control in ("reno", "cubic"):
            for part in (_lone, _long, _lossy, _loaded):
                yield from (f"{control}, {line}" for line in part(ns3, control))


def ecn_against_ns3() -> Iterator[str]:
    """A user's P4 program marks on our side, and RED with one threshold on ns-3's."""
    with ns3_program("dumbbell") as ns3:
        if not ns3:
            yield "not run: it needs a C++ compiler and libns3-dev"
            return
        for control, count, round_trip_ms, mark_from in _MARKED:
            network = Dumbbell(
                control, 30, 10, round_trip_ms=round_trip_ms, mark_from=mark_from, queue=4
            )
            ours, theirs = (
                network.under_own_program(_LONG[:count]),
                network.in_ns3(ns3, _LONG[:count]),
            )
            yield (
                f"{control}, {count} long, {round_trip_ms} ms, marks from {mark_from}: "
                f"{_goodputs(network, ours, theirs)}; mean queue "
                f"{_compared(ours.waiting_packets, theirs.waiting_packets, 'packets')}"
            )


def _both(ns3: Path, network: Dumbbell, starts: list[Start]) -> tuple[Outcome, Outcome]:
    return network.simulated(starts), network.in_ns3(ns3, starts)


def _lone(ns3: Path, control: str) -> Iterator[str]:
    network = Dumbbell(control, 3)
    for size in (14_000, 100_000, 1_000_000):
        ours, theirs = (each.completion_ms[0] for each in _both(ns3, network, [Start(0, 0, size)]))
        yield (
            f"{size:,} bytes alone: {ours:.1f} ms, ns-3 {theirs:.1f} ms "
            f"({(ours - theirs) / network.round_trip_ms:+.2f} round trips)"
        )


def _long(ns3: Path, control: str) -> Iterator[str]:
    for count, queue in ((1, 1.0), (1, 0.25), (SENDERS, 1.0), (SENDERS, 0.25)):
        network = Dumbbell(control, 45, warm_up_s=10, queue=queue)
        ours, theirs = _both(ns3, network, _LONG[:count])
        speed = _bytes_a_cpu_second(ours) / _bytes_a_cpu_second(theirs)
        fairness = f"Jain index {_jain(ours):.3f}, ns-3 {_jain(theirs):.3f}; " if count > 1 else ""
        yield (
            f"{count} long, a queue of {queue:g} BDP: {_goodputs(network, ours, theirs)}; "
            f"{fairness}{speed:.0f} times ns-3's speed"
        )
    # Shares even out slowly behind a long queue, and ns-3 would take minutes over this.
    lasting = Dumbbell(control, 300, warm_up_s=10).simulated(_LONG)
    yield f"{SENDERS} long, a queue of 1 BDP, for 300 s: Jain index {_jain(lasting):.3f}"


def _lossy(ns3: Path, control: str) -> Iterator[str]:
    """The bottleneck is wide enough never to fill. ns3_dumbbell.cc says what is amended."""
    for loss, seconds in ((0.001, 65), (0.01, 125)):
        network = Dumbbell(control, seconds, warm_up_s=5, mbps=200, loss=loss)
        ours, theirs = _both(ns3, network, _LONG)
        amended = replace(network, control=f"{control}-amended").in_ns3(ns3, _LONG)
        yield (
            f"{SENDERS} long, {loss:.1%} loss: {_goodputs(network, ours, theirs)}; "
            f"with ns-3 amended, {_goodputs(network, ours, amended)}"
        )


def _loaded(ns3: Path, control: str) -> Iterator[str]:
    network, draw = Dumbbell(control, _ARRIVALS_S + 20), random.Random(0)
    count = round(_LOAD * network.mbps * 125_000 / _MEAN_BYTES * _ARRIVALS_S)
    starts = [
        Start(n % SENDERS, draw.uniform(0, _ARRIVALS_S), 1 + int(draw.expovariate(1 / _MEAN_BYTES)))
        for n in range(count)
    ]
    ours, theirs = _both(ns3, network, starts)
    if unfinished := sum(int((each.completion_ms < 0).sum()) for each in (ours, theirs)):
        raise SystemExit(f"{unfinished} transfers did not finish")
    figures = (
        f"{name} {_compared(of(ours.completion_ms), of(theirs.completion_ms), 'ms')}"
        for name, of in _FIGURES.items()
    )
    speed = _bytes_a_cpu_second(ours) / _bytes_a_cpu_second(theirs)
    yield f"{count:,} at {_LOAD:.0%} load: {'; '.join(figures)}; {speed:.0f} times ns-3's speed"


def _goodputs(network: Dumbbell, ours: Outcome, theirs: Outcome) -> str:
    seconds = network.seconds - network.warm_up_s
    a, b = (each.counted_bytes.sum() / 125_000 / seconds for each in (ours, theirs))
    return _compared(a, b, "Mbit/s")


def _compared(ours: float, theirs: float, unit: str) -> str:
    return f"{ours:.2f} {unit}, ns-3 {theirs:.2f} ({ours / theirs - 1:+.1%})"


def _jain(outcome: Outcome) -> float:
    shares = outcome.counted_bytes.astype(float)
    return float(shares.sum() ** 2 / (len(shares) * (shares**2).sum()))


def _bytes_a_cpu_second(outcome: Outcome) -> float:
    return float(outcome.counted_bytes.sum() / outcome.cpu_seconds)
