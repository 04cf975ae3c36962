"""Recovery from failures, and flow set-up time, on packets."""

import asyncio
import time
from collections.abc import Iterator
from dataclasses import replace
from statistics import fmean, median

from control_plane.controllers.messages import ControllerSettings
from control_plane.planning.model.plan import Options
from data_plane.backends.catalogue import BACKENDS
from data_plane.simulator.clock import in_virtual_time
from p4steer.experiment.testbed import open_simulation
from p4steer.inputs.scenario import Scenario, load_scenario
from p4steer.inputs.settings import Dynamics
from p4steer.run import run_scenario
from p4steer.studies.sweeps.summary import estimate
from topologies.paper import fattree
from topologies.wiring import Wiring
from traffic.flows.workloads import draw_slots
from traffic.simulation import Simulation

_FAILURES = (
    "link:s4,s11",
    "switch:s4",
    "middlebox:s4",
    "controller:c2",
    "controller:root",
    "freeze:c2",
    "freeze:root",
)
_SEEDS, _SECONDS_A_SLOT = range(10), 8.0
_ALGORITHMS = ("rdmar", "rl_rfrd", "joint")


def recovery() -> Iterator[str]:
    """One failure in the middle of italynet's first drawn slot, with links of 1 ms."""
    scenario = load_scenario("italynet")
    links = tuple(replace(each, delay_ms=1.0) for each in scenario.topology.links)
    scenario = replace(scenario, topology=replace(scenario.topology, links=links))
    for backend in (each.name for each in reversed(BACKENDS.values()) if not each.missing()):
        for what in _FAILURES:
            seconds, lost, planning_s = _recovered(scenario, backend, what)
            planning = f"planning took {1e3 * planning_s:.0f} ms"
            yield f"{backend}, {what}: {1e3 * seconds:.0f} ms, {lost} lost; {planning}"
    topology, short = scenario.topology, Simulation(duration_s=0.2)
    controllers = ["root", *(each.id for each in topology.controllers)]
    every = {
        "link": [f"{each.a},{each.b}" for each in topology.links],
        "switch": list(topology.switch),
        "middlebox": [each.id for each in topology.switches if each.middlebox],
        "controller": controllers,
        "freeze": controllers,
    }
    for kind, names in every.items():
        worst = max((_recovered(scenario, "simulator", f"{kind}:{n}", short)[0], n) for n in names)
        yield f"simulator, slowest of {len(names)}: {kind}:{worst[1]} {1e3 * worst[0]:.0f} ms"


def _recovered(
    scenario: Scenario, backend: str, what: str, simulation: Simulation | None = None
) -> tuple[float, int, float]:
    """The seconds until packets were delivered again, those lost, and the seconds of planning."""
    dynamics = Dynamics(failures=(f"{what}@0",))
    result = asyncio.run(run_scenario(scenario, backend, dynamics=dynamics, simulation=simulation))
    [(_, verdict)] = result.slots
    seen = verdict.seen.disruption
    if not result.passed or seen is None or seen.delivered_again_seconds is None:
        raise SystemExit(f"{what} on {backend}: {verdict.mismatches}")
    lost = verdict.packets.sent - verdict.packets.delivered
    return seen.delivered_again_seconds, lost, seen.planning_seconds


def idle_second() -> Iterator[str]:
    """What the probes that detect failures cost the simulator, with no traffic."""
    spent = asyncio.run(in_virtual_time(_idle_cpu_seconds()))
    yield (
        f"fattree: a virtual second takes {median(spent):.2f} CPU s "
        f"({min(spent):.2f} to {max(spent):.2f})"
    )


async def _idle_cpu_seconds() -> list[float]:
    spent, settings = [], ControllerSettings(detect_failures=True)
    async with open_simulation(Wiring(fattree()), settings=settings):
        for _ in range(5):
            started = time.process_time()
            await asyncio.sleep(1)
            spent.append(time.process_time() - started)
    return spent


def setup_times() -> Iterator[str]:
    """The paper's headline: 20 flows on italynet, at a redirect ratio of 0.2.

    On `embedded`, each request's real overhead is larger than any difference between algorithms.
    """
    measured: dict[str, list[float]] = {}
    modelled: dict[str, list[float]] = {}
    for algorithm in _ALGORITHMS:
        options = Options(redirect_ratio=0.2, simple_paths=True)
        scenario = load_scenario("italynet", algorithm=algorithm, options=options)
        slots = tuple(
            replace(draw_slots(scenario.topology, seed, flows=20)[0], number=seed)
            for seed in _SEEDS
        )
        dynamics = Dynamics(seconds_a_slot=_SECONDS_A_SLOT)
        result = asyncio.run(
            run_scenario(replace(scenario, slots=slots), "embedded", dynamics=dynamics)
        )
        setups = [verdict.seen.setup_time for _, verdict in result.slots if verdict.seen.setup_time]
        if not result.passed:
            raise SystemExit(f"{algorithm} failed its verdict")
        measured[algorithm] = [each.mean_s for each in setups]
        modelled[algorithm] = [
            plan.metrics.response_time_s or float("nan") for plan, _ in result.slots
        ]
        yield (
            f"{algorithm}: mean {_shown([1e3 * each for each in measured[algorithm]], '.3f')} ms, "
            f"99th percentile {1e3 * fmean(each.p99_s for each in setups):.2f} ms; "
            f"modelled {1e3 * fmean(modelled[algorithm]):.3f} ms"
        )
    for algorithm in _ALGORITHMS[1:]:
        ours, model = (
            _shown(
                [
                    ours / theirs - 1
                    for ours, theirs in zip(each[algorithm], each["rdmar"], strict=True)
                ],
                ".1%",
            )
            for each in (measured, modelled)
        )
        yield f"{algorithm} against rdmar: measured {ours}; modelled {model}"


def _shown(samples: list[float], form: str) -> str:
    found = estimate(samples, len(samples))
    return f"{found.mean:{form}} ± {found.ci95:{form}}"
