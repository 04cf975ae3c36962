"""Plans for traffic that departs from its forecast, in processor seconds."""

import json
import logging
import os
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import fmean

import numpy as np

import p4steer
from benchmarks.least_peak import least_peak
from control_plane.planning.actual import actual_peak
from control_plane.planning.model.forecasts import ForecastMode, forecast
from control_plane.planning.model.outcomes import Rates
from control_plane.planning.model.plan import Options
from control_plane.planning.planner import find_algorithm, plan_slot
from p4steer.inputs.scenario import Scenario
from topologies.model import Topology
from topologies.paper import fattree, italynet
from traffic.flows.macroflow import Slot
from traffic.flows.workloads import at_load, draw_slots

_SIGMA, _SEEDS, _TRIALS = 0.5, range(5), 200
_SCORED, _A_DAY = range(48, 100), 288
# The load is scaled to this least peak in the fullest matrix, so that no flow is rejected.
_FULLEST = 0.4
_FIGRET = {"GEANT": "test/7.hist", "Facebook_pod_a": "test/6.hist", "Facebook_pod_b": "test/6.hist"}


def hedging() -> Iterator[str]:
    """On generated cases, and against the hedged plans of each hedge.json under $CASES."""
    find_algorithm("headroom")  # Compiling is no part of planning.
    draw = np.random.default_rng(1)
    for topology in (italynet(), fattree()):
        for slot in draw_slots(topology, 1, 3):
            times = draw.lognormal(-(_SIGMA**2) / 2, _SIGMA, (_TRIALS, len(slot.flows))).tolist()
            trials = [
                {f.id: f.rate_mbps * x for f, x in zip(slot.flows, row, strict=True)}
                for row in times
            ]
            yield f"{topology.name} slot {slot.number}: {_hedged(topology, slot, trials)}"
    for file in sorted(Path(os.environ.get("CASES", os.devnull)).glob("*/hedge.json")):
        case = p4steer.load_scenario(file.parent / "topology.json", file.parent / "flows.csv")
        slot, known = case.slots[0], json.loads(file.read_text())["outcomes"]
        trials = [{f.id: f.rate_mbps * each["times"][f.id] for f in slot.flows} for each in known]
        best = fmean(each["hedged"] for each in known)
        yield f"{file.parent.name}: {_hedged(case.topology, slot, trials, best)}"


def _hedged(topology: Topology, slot: Slot, trials: Sequence[Rates], best: float = 0.0) -> str:
    def measured(options: Options) -> tuple[float, float]:
        started = time.process_time()
        decisions = plan_slot(topology, slot, "headroom", options).decisions
        seconds = time.process_time() - started
        return fmean(actual_peak(topology, slot.flows, decisions, t) for t in trials), seconds

    plain, hedged = (
        np.array([measured(Options(seed=seed, hedge=sigma)) for seed in _SEEDS])
        for sigma in (None, _SIGMA)
    )
    peak, seconds = hedged.mean(axis=0) / plain.mean(axis=0)
    line = f"{peak:.3f} of the unhedged mean peak, in {seconds:.1f} times as long"
    ratios = hedged[:, 0] / (best or 1)
    return line + bool(best) * f"; {ratios.min():.3f} to {ratios.max():.3f} of the known plan's"


def series() -> Iterator[str]:
    """$SERIES has the folders of FIGRET's Data, and CFR-RL's Abilene and AbileneTM."""
    if not (folder := os.environ.get("SERIES")):
        yield "not run: SERIES names no folder"
        return
    logging.getLogger("p4steer").setLevel(logging.ERROR)
    find_algorithm("headroom")
    for name, scenario in _scenarios(Path(folder)):
        topology, slots = scenario.topology, list(scenario.slots)
        least = np.array([least_peak(topology, slot.flows) for slot in slots])
        load = _FULLEST / least.max()
        slots, least = [at_load(slot, load) for slot in slots], least * load
        for mode in ("last", "history"):
            scored = range(_A_DAY) if (name, mode) == ("GEANT", "history") else _SCORED
            started = time.process_time()
            ratios = {n: _peak(topology, slots[: n + 1], mode) / least[n] for n in scored}
            yield (
                f"{name}, {mode}: {fmean(ratios[n] for n in _SCORED):.4f} of the omniscient peak; "
                f"{len(scored)} slots in {time.process_time() - started:.0f} s"
            )


def _peak(topology: Topology, slots: Sequence[Slot], mode: ForecastMode) -> float:
    """The actual peak of the last slot. It is infinite if a flow is rejected."""
    *earlier, slot = slots
    flows, outcomes = forecast(mode, slot.flows, earlier)
    plan = plan_slot(topology, Slot(slot.number, flows), "headroom", outcomes=outcomes)
    peak = actual_peak(topology, slot.flows, plan.decisions, {})
    return peak if plan.metrics.accepted == len(flows) else np.inf


def _scenarios(folder: Path, slots: int = _SCORED.stop) -> Iterator[tuple[str, Scenario]]:
    for name, matrices in _FIGRET.items():
        network = folder / name / f"{name}.json"
        yield (
            name,
            p4steer.load_scenario(
                network,
                folder / name / matrices,
                capacity_unit="bit/s" if name == "GEANT" else "Mbit/s",
                rate_unit="bit/s" if name == "GEANT" else "kbit/s",
                no_chains=True,
                slots=_A_DAY if name == "GEANT" else slots,
            ),
        )
    abilene = folder / "Abilene"
    yield (
        "Abilene",
        p4steer.load_scenario(
            abilene, folder / "AbileneTM", rate_unit="bit/s", no_chains=True, slots=slots
        ),
    )
