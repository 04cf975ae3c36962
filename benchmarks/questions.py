"""A series of matrices, and `place`, in processor seconds."""

import logging
import math
import os
import random
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import TypeVar

import numpy as np

import p4steer
from control_plane.planning.placement import with_middleboxes
from p4steer.inputs.scenario import Scenario

Result = TypeVar("Result")

_A_DAY = 288
# Its optima reach 3.1, and a plan rejects flows rather than go above 1.
_FIGRET_LOAD = 0.25


def _timed(work: Callable[[], Result]) -> tuple[Result, float]:
    started = time.process_time()
    return work(), time.process_time() - started


def days_of_matrices() -> Iterator[str]:
    """One day and ten, from the file to the saved folder. Rates follow a daily wave, with noise."""
    logging.getLogger("p4steer").setLevel(logging.ERROR)
    switches, draw, seconds = "abcde", random.Random(0), {}
    topology = {
        "controllers": [{"id": "c0", "capacity": 10_000}],
        "switches": [{"id": each, "controller": "c0", "rules": 1000} for each in switches],
        "links": [
            {"a": a, "b": b, "capacity_mbps": 100} for a, b in ("ab", "bc", "cd", "de", "ea")
        ],
    }
    with tempfile.TemporaryDirectory() as name:
        file, out = Path(name, "matrices"), Path(name, "out")
        waves = (8 + 4 * math.sin(2 * math.pi * slot / _A_DAY) for slot in range(10 * _A_DAY))
        lines = (" ".join(str(w * draw.uniform(0.5, 1.5)) for _ in range(25)) for w in waves)
        file.write_text("\n".join(lines))
        plan = partial(p4steer.plan, topology, file, algorithm="headroom", rate_unit="Mbit/s")
        plan(slots=2, out=out)  # Imports.
        for days in (1, 10):
            _, seconds[days] = _timed(partial(plan, slots=days * _A_DAY, out=out))
    yield (
        f"a ring of five switches: one day {seconds[1]:.1f} s, ten days {seconds[10]:.1f} s, "
        f"{seconds[10] / seconds[1]:.1f} times as long"
    )


def published_optima() -> Iterator[str]:
    """The first day of test/7.hist in $FIGRET, the Data/GEANT of github.com/FIGRET/figret."""
    folder, needed = Path(os.environ.get("FIGRET", "")), ("GEANT.json", "test/7.hist", "test/7.opt")
    if missing := [each for each in needed if not (folder / each).is_file()]:
        yield f"FIGRET names no folder with {missing[0]} in it"
        return
    logging.getLogger("p4steer").setLevel(logging.ERROR)
    optima = _FIGRET_LOAD * np.loadtxt(folder / "test/7.opt")[:_A_DAY]
    plan = partial(
        p4steer.plan,
        folder / "GEANT.json",
        folder / "test/7.hist",
        algorithm="headroom",
        capacity_unit="bit/s",
        rate_unit="bit/s",
        no_chains=True,
        load=_FIGRET_LOAD,
    )
    plan(slots=2)  # Imports.
    for most in (None, 0.2, 0.02):
        results, seconds = _timed(partial(plan, slots=_A_DAY, max_moved=most))
        slots = results.slots
        ratios, rejected = slots.peak / optima, (slots.flows - slots.accepted).sum()
        yield (
            f"--max-moved {most}: {ratios.mean():.4f} of the optima ({ratios.min():.4f} to "
            f"{ratios.max():.4f}); {rejected} rejected; {slots.moved.mean():.1%} moved on average, "
            f"at most {slots.moved.max():.3%}; {len(slots)} slots in {seconds:.1f} s"
        )


def placement() -> Iterator[str]:
    """Against planning every set of sites; and on the gabriel500 of CASES, against one plan."""
    logging.getLogger("p4steer").setLevel(logging.ERROR)
    for name, count in (("italynet", 2), ("sndlib/abilene", 2), ("sndlib/polska", 3)):
        yield f"{name}, --add {count}: {against_every_set(p4steer.load_scenario(name), count)}"
    if (folder := Path(os.environ.get("CASES", ""), "gabriel500")).is_dir():
        inputs = (folder / "topology.json", folder / "flows.csv")
        _, one_s = _timed(partial(p4steer.plan, *inputs, algorithm="headroom"))
        answer, all_s = _timed(partial(p4steer.place, *inputs, add=10))
        yield (
            f"gabriel500, --add 10: peak {answer.document['before']['peak']:.4f} to "
            f"{answer.peak:.4f}, bound {answer.least_peak:.4f}; {all_s:.1f} s, "
            f"{all_s / one_s:.1f} times one plan"
        )


def against_every_set(scenario: Scenario, count: int) -> str:
    topology, slots = scenario.topology, scenario.slots
    answer, own_s = _timed(partial(p4steer.place, topology, slots, add=count))
    box = answer.topology.switch[answer.sites[0]].middlebox
    assert box

    def score(sites: tuple[str, ...]) -> tuple[int, float]:
        rows = p4steer.plan(
            with_middleboxes(topology, sites, box), slots, algorithm="headroom"
        ).slots
        return int((rows.flows - rows.accepted).sum()), float(rows.peak.max())

    sets = combinations((each.id for each in topology.switches if not each.middlebox), count)
    scores, all_s = _timed(lambda: sorted(map(score, sets)))
    (rejected, best), (_, middling) = scores[0], scores[len(scores) // 2]
    return (
        f"peak {answer.peak / best:.4f} and bound {answer.least_peak / best:.4f} times the best of "
        f"{len(scores)} sets (their median: {middling / best:.3f}); rejects "
        f"{answer.document['rejected']} against {rejected}; {own_s:.1f} s against {all_s:.1f} s"
    )
