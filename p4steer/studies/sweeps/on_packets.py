"""What one plan's packets do on the simulator, as figures of a sweep."""

import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

from control_plane.planning.model.plan import Decision, Options, Solution
from control_plane.planning.planner import SlotPlan, find_algorithm, options_for, topology_for
from data_plane.child import ProcessFailed
from p4steer.inputs.scenario import Scenario
from p4steer.run import run_scenario
from p4steer.studies.sweeps.design import LOAD_PRECISION, OF_SIZE
from p4steer.studies.sweeps.tasks import Row, Task
from p4steer_base.running import run_blocking
from topologies.model import Topology
from traffic.flows.macroflow import Macroflow
from traffic.simulation import MOST_LOAD

TOLERATED_LOSS = 0.001
_LEAST_LOAD = 0.01  # The highest load is not looked for below this.


def simulated_figures(task: Task, plan: SlotPlan, load: float | None = None) -> Row:
    """Of the accepted flows. A slot that fails its verdict gives no figures, but an error."""
    assert task.simulation is not None
    whole = topology_for(task.topology, task.algorithm)
    options = options_for(task.algorithm, task.options)

    def as_planned(
        topology: Topology, flows: Sequence[Macroflow], _: Options
    ) -> Solution | Sequence[Decision]:
        """After a failure, the algorithm itself is asked again."""
        if (topology.links, topology.switches) == (whole.links, whole.switches):
            return plan.decisions
        return find_algorithm(task.algorithm)(topology, flows, options)

    # Each slot has its own arrival and service times, or the runs would not be independent samples.
    # Every algorithm gets the same ones. Events are written for slot 0.
    flows = [(*flow.identity, float(flow.rate_mbps)) for flow in plan.slot.flows]
    seed = zlib.crc32(repr((options.seed, plan.slot.number, flows)).encode())
    slot, settings = replace(plan.slot, number=0), replace(options, seed=seed, max_moved=None)
    scenario = Scenario(whole, (slot,), task.name, settings, function=as_planned)
    simulation = replace(task.simulation, load=load) if load else task.simulation
    setup = vars(replace(task.setup, backend="simulator"))
    running = run_scenario(scenario, **setup, dynamics=task.dynamics, simulation=simulation)
    result = run_blocking(running).results.slot(0)
    if mismatches := result.row["mismatches"]:
        raise ProcessFailed(f"{task.name}, slot {plan.slot.number}: {mismatches[0]}")
    [row], timed = result.slots, [e for e in result.controllers if e["response_mean_ms"]]
    requests = sum(each["requests"] for each in timed)
    waited_ms = sum(each["requests"] * each["response_mean_ms"] for each in timed)
    figures = {key: row[key] for key in ("loss", "delay_mean_ms", "delay_p99_ms")} | {
        "goodput_mbps": sum(each["goodput_mbps"] for each in result.flows),
        "response_ms": waited_ms / requests if requests else None,
    }
    if "unfinished" in row:
        figures |= _completion(row) | {"unfinished": row["unfinished"]}
        for each in result.sizes:
            size = each["most_bytes"] or 10 * (each["least_bytes"] - 1)
            figures |= {f"{key}{OF_SIZE}{size}": value for key, value in _completion(each).items()}
    if task.dynamics.failures:
        figures["recovery_s"] = row["failure_delivered_again_seconds"]
        figures["accepted_after"] = sum(each.accepted for each in result.last)
    return figures


def _completion(row: Row) -> Row:
    return {
        key: value for key, value in row.items() if key.startswith(("completion_", "slowdown_"))
    }


def load_limit(task: Task, plan: SlotPlan) -> Row:
    """The highest load at which the packets were seen to lose under 0.1%, and its goodput.

    The plan's peak says only where the search begins.
    """
    at = cache(lambda load: simulated_figures(task, plan, load))
    peak = plan.metrics.peak
    guess = min(MOST_LOAD, 1 / peak / LOAD_PRECISION**0.5) if peak else None
    limit = guess and highest(lambda load: (at(load)["loss"] or 0) < TOLERATED_LOSS, guess)
    return {"load_limit": limit or 0.0, "carried_mbps": at(limit)["goodput_mbps"] if limit else 0.0}


def highest(passes: Callable[[float], bool], guess: float) -> float | None:
    """Step away from the guess, ever further, until the answer changes; then bisect."""
    low, high, load, step = 0.0, math.inf, guess, LOAD_PRECISION
    while high > low * LOAD_PRECISION * (1 + 1e-9):
        low, high = (load, high) if passes(load) else (low, load)
        if low >= MOST_LOAD or high <= _LEAST_LOAD:
            break
        if low and high < math.inf:
            load = math.sqrt(low * high)
        else:
            load, step = min(MOST_LOAD, low * step) if low else high / step, step**2
    return low or None
