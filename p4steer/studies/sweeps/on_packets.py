"""What one plan's packets do on the simulator, as figures of a sweep."""

import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

from control_plane.planning.model.plan import Decision, Options, Solution
from control_plane.planning.planner import SlotPlan, find_algorithm, options_for, topology_for
from data_plane.child import ProcessFailed
from p4steer.inputs.forecasts import Outlook
from p4steer.inputs.scenario import Replanner, Scenario
from p4steer.inputs.surges import surges_of
from p4steer.results.tables import SlotResult
from p4steer.run import run_scenario
from p4steer.studies.sweeps.design import LOAD_PRECISION, OF_SIZE
from p4steer.studies.sweeps.tasks import Row, Task
from p4steer_base.running import run_blocking
from topologies.model import Topology
from traffic.flows.macroflow import Macroflow, Slot
from traffic.simulation import MOST_LOAD

TOLERATED_LOSS = 0.001
_LEAST_LOAD = 0.01  # The highest load is not looked for below this.


@dataclass(frozen=True, eq=False)
class _AsPlanned:
    """Gives the `plan` that was made. After a failure, or for other rates, it plans anew."""

    whole: Topology
    plan: SlotPlan
    algorithm: Callable[..., Solution | Sequence[Decision]]

    @property
    def takes_state(self) -> bool:
        return getattr(self.algorithm, "takes_state", False)

    def __call__(
        self, topology: Topology, flows: Sequence[Macroflow], options: Options, **state: object
    ) -> Solution | Sequence[Decision]:
        is_whole = (topology.links, topology.switches) == (self.whole.links, self.whole.switches)
        rates = [[each.rate_mbps for each in some] for some in (flows, self.plan.slot.flows)]
        if is_whole and rates[0] == rates[1] and not state:
            return self.plan.decisions
        return self.algorithm(topology, flows, options, **state)


def simulated_figures(
    task: Task, plan: SlotPlan, outlook: Outlook, load: float | None = None
) -> Row:
    """Of the accepted flows. A slot that fails its verdict gives no figures, but an error."""
    assert task.simulation is not None
    whole = topology_for(task.topology, task.algorithm)
    options = options_for(task.algorithm, task.options)
    as_planned = _AsPlanned(whole, plan, find_algorithm(task.algorithm))
    # Each slot has its own arrival and service times, or the runs would not be independent samples.
    # Every algorithm gets the same ones. Events are written for slot 0.
    flows = [(*flow.identity, float(flow.rate_mbps)) for flow in plan.slot.flows]
    seed = zlib.crc32(repr((options.seed, plan.slot.number, flows)).encode())
    slot, settings = replace(plan.slot, number=0), replace(options, seed=seed, max_moved=None)
    if actual := outlook.actual:
        pairs = zip(slot.flows, actual.flows, strict=True)
        slot = Slot(0, tuple(replace(flow, actual_mbps=sent.rate_mbps) for flow, sent in pairs))
    scenario = Scenario(whole, (slot,), task.name, settings, function=as_planned)
    if isinstance(task.algorithm, str) and (options.max_moved is not None or outlook.outcomes):
        # The root gives the routes in force and the outcomes only to a built-in algorithm.
        own = options_for(task.algorithm, task.options, hedged=bool(outlook.outcomes))
        scenario = replace(scenario, replanner=Replanner(task.algorithm, own, outlook.outcomes))
    simulation = replace(task.simulation, load=load) if load else task.simulation
    setup = vars(replace(task.setup, backend="simulator"))
    # A point with fewer flows, or one slot of a series, may lack a flow that surges.
    dynamics = replace(task.dynamics, surges=surges_of(slot.flows, task.dynamics.surges))
    running = run_scenario(scenario, **setup, dynamics=dynamics, simulation=simulation)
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
    figures |= {key: value for key, value in row.items() if key.startswith("replanning_")}
    figures["lasting_loss"] = _lasting_loss(result)
    if task.dynamics.failures:
        figures["recovery_s"] = row["failure_delivered_again_seconds"]
        figures["accepted_after"] = sum(each.accepted for each in result.last)
    return figures


def _lasting_loss(slot: SlotResult) -> float:
    """The loss, or more if a queue was still filling: what came to it beyond its capacity."""
    queues = (*slot.links, *slot.middleboxes)
    excess = sum(max(0, each["offered_mbps"] - each["capacity_mbps"]) for each in queues)
    sent = sum(each["sent_mbps"] for each in slot.flows if each["accepted"])
    return float(max(slot.row["loss"] or 0, excess / sent if sent else 0))


def _completion(row: Row) -> Row:
    return {
        key: value for key, value in row.items() if key.startswith(("completion_", "slowdown_"))
    }


def load_limit(task: Task, plan: SlotPlan, outlook: Outlook) -> Row:
    """The highest load at which the packets were seen to lose under 0.1%, and its goodput.

    The plan's peak says only where the search begins.
    """
    at = cache(lambda load: simulated_figures(task, plan, outlook, load))
    replans = task.dynamics.replan_every_s
    peak = (not replans and plan.metrics.actual_peak) or plan.metrics.peak
    is_rough = replans or any(len(each.all_routes) > 1 for each in plan.decisions if each.accepted)
    step = LOAD_PRECISION ** (8 if is_rough else 1)

    def passes(load: float) -> bool:
        return (at(load)["lasting_loss"] or 0) < TOLERATED_LOSS

    limit = peak and highest(passes, min(MOST_LOAD, 1 / peak / LOAD_PRECISION**0.5), step)
    if not limit:
        return {"load_limit": 0.0, "carried_mbps": 0.0}
    costs = {key: value for key, value in at(limit).items() if key.startswith("replanning_")}
    return {"load_limit": limit, "carried_mbps": at(limit)["goodput_mbps"], **costs}


def highest(
    passes: Callable[[float], bool], guess: float, step: float = LOAD_PRECISION
) -> float | None:
    """Step away from the guess, ever further, until the answer changes; then bisect."""
    low, high, load = 0.0, math.inf, guess
    while high > low * LOAD_PRECISION * (1 + 1e-9):
        low, high = (load, high) if passes(load) else (low, load)
        if low >= MOST_LOAD or high <= _LEAST_LOAD:
            break
        if low and high < math.inf:
            load = math.sqrt(low * high)
        else:
            load, step = min(MOST_LOAD, low * step) if low else high / step, step**2
    return low or None
