"""What one plan's packets do on the simulator, as figures of a sweep."""

import asyncio
import zlib
from collections.abc import Sequence
from dataclasses import replace

from control_plane.planning.model.plan import Decision, Options
from control_plane.planning.planner import SlotPlan
from data_plane.child import ProcessFailed
from p4steer.inputs.scenario import Scenario
from p4steer.run import run_scenario
from topologies.model import Topology
from traffic.packets.true_rates import Simulation


def simulated_figures(
    topology: Topology, plan: SlotPlan, name: str, options: Options, simulation: Simulation
) -> dict[str, float | None]:
    """Of the accepted flows. A slot that fails its verdict gives no figures, but an error."""

    def as_planned(*_: object) -> Sequence[Decision]:
        return plan.decisions

    # Each slot has its own arrival and service times, or the runs would not be independent samples.
    # Every algorithm gets the same ones.
    options = replace(options, seed=zlib.crc32(repr((options.seed, plan.slot)).encode()))
    scenario = Scenario(topology, (plan.slot,), name, options, function=as_planned)
    [(_, verdict)] = asyncio.run(run_scenario(scenario, "simulator", simulation=simulation)).slots
    if not verdict.passed:
        raise ProcessFailed(f"{name}, slot {plan.slot.number}: {verdict.mismatches[0]}")
    assert verdict.seen.simulated is not None
    delay, sent = verdict.seen.simulated.delay_ms, verdict.packets.sent
    responses = [(e.requests, e.response_ms.mean) for e in verdict.controllers if e.response_ms]
    requests = sum(count for count, _ in responses)
    return {
        "loss": verdict.dropped / sent if sent else None,
        "goodput_mbps": sum(verdict.seen.goodput_mbps(each.id) for each in verdict.flows),
        "delay_mean_ms": delay.mean if delay else None,
        "delay_p99_ms": delay.p99 if delay else None,
        "response_ms": sum(n * mean for n, mean in responses) / requests if requests else None,
    }
