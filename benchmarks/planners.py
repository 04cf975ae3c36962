"""The planners' quality and speed."""

import json
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from statistics import fmean

from benchmarks.runs import cost_of
from control_plane.planning.model.plan import Options
from control_plane.planning.planner import SlotPlan, plan_slot
from p4steer.inputs.scenario import load_scenario
from topologies.paper import fattree, italynet
from traffic.flows.workloads import draw_slots

_SMALL_FLOWS = 40
_SEEDS = range(5)
_SLOTS = 10
_TABLE_III_S = {"italynet": 0.303, "fattree": 0.418}


def against_best_known() -> Iterator[str]:
    """Each folder of $CASES has topology.json, flows.csv, and best.json with the objectives."""
    folders = sorted(
        path.parent for path in Path(os.environ.get("CASES", "../shared/cases")).glob("*/best.json")
    )
    if not folders:
        yield "not run: set CASES to a folder of cases"
    ours: list[tuple[SlotPlan, float]] = []
    for folder in folders:
        scenario = load_scenario(folder / "topology.json", folder / "flows.csv")
        known = json.loads((folder / "best.json").read_text())
        for slot in scenario.slots:
            best, name = known[str(slot.number)]["objective"], f"{folder.name} slot {slot.number}"
            if len(slot.flows) > _SMALL_FLOWS:
                yield f"{name}: {_large(folder, slot.number, best)}"
                continue
            plans = [
                plan_slot(scenario.topology, slot, "joint", Options(seed=seed)) for seed in _SEEDS
            ]
            ours += [(plan, plan.metrics.objective / best) for plan in plans]
            others = [plan_slot(scenario.topology, slot, each) for each in ("rl_rfrd", "opt")]
            shown = zip(("joint", "rl_rfrd", "opt"), [plans[0], *others], strict=True)
            yield f"{name}: " + "; ".join(f"{each} {_line(plan, best)}" for each, plan in shown)
    if ours:
        ratios, seconds = [ratio for _, ratio in ours], [plan.seconds for plan, _ in ours]
        rejected = sum(plan.metrics.flows - plan.metrics.accepted for plan, _ in ours)
        yield (
            f"joint up to {_SMALL_FLOWS} flows, {len(_SEEDS)} seeds: mean {fmean(ratios):.4f}, "
            f"worst {max(ratios):.4f}, {rejected} "
            f"rejected; {fmean(seconds):.2f} s a slot, at most {max(seconds):.2f} s"
        )


def _line(plan: SlotPlan, best: float) -> str:
    proof = {None: "", True: ", proven", False: f", gap {plan.gap or 0:.1%}"}[plan.proven]
    return f"{plan.metrics.objective / best:.3f} in {plan.seconds:.2f} s{proof}"


def _large(folder: Path, number: int, best: float) -> str:
    files = (
        f"--topology={folder.absolute()}/topology.json",
        f"--flows={folder.absolute()}/flows.csv",
    )
    cost = cost_of("plan", *files, "--algorithm", "joint", "--json")
    slot = next(each for each in json.loads(cost.output)["slots"] if each["slot"] == number)
    metrics = slot["metrics"]
    return (
        f"joint {metrics['objective'] / best:.3f} in {slot['seconds']:.1f} s, "
        f"gap {slot['gap']:.0%}, {metrics['accepted']} of {metrics['flows']} accepted; "
        f"the whole command {cost.seconds:.1f} s, {cost.peak_bytes / 1e9:.2f} GB"
    )


def speed() -> Iterator[str]:
    for topology in (italynet(), fattree()):
        slots = draw_slots(topology, 0, _SLOTS, flows=20)
        paper, exact = (
            fmean(plan_slot(topology, slot, each).seconds for slot in slots)
            for each in ("rl_rfrd", "opt")
        )
        yield (
            f"{topology.name}, 20 flows: rl_rfrd {paper:.3f} s a slot (Table III: "
            f"{_TABLE_III_S[topology.name]}); opt {exact:.2f} s, {exact / paper:.0f} x as long"
        )
    topology = fattree()
    [slot] = draw_slots(topology, 0, flows=4000)
    # Each flow is small, so that all of them fit and the comparison is of like with like.
    flows = [
        replace(f, rate_mbps=f.rate_mbps / 100, requests=f.requests // 20, rules=1)
        for f in slot.flows
    ]
    roomy = replace(
        topology, switches=tuple(replace(each, rules=10_000) for each in topology.switches)
    )
    times = [
        plan_slot(roomy, replace(slot, flows=tuple(flows[:n])), "joint").seconds
        for n in (40, 400, 4000)
    ]
    yield (
        f"joint on fattree with 40, 400 and 4000 flows: "
        f"{', '.join(f'{each:.2f} s' for each in times)} "
        f"({times[1] / times[0]:.1f} x, {times[2] / times[1]:.1f} x)"
    )
