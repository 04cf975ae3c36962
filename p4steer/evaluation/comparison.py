"""The paper's experiments on a user's own network and flows."""

from collections.abc import Sequence

from control_plane.planning.planner import check_algorithm
from p4steer.evaluation.design import RATE_BLIND, Experiment, levels
from p4steer.inputs.scenario import Scenario
from p4steer.inputs.user_algorithm import resolve_algorithm
from topologies.errors import InputError
from traffic.flows.macroflow import Slot
from traffic.flows.workloads import draw_slots, workload_of

DEFAULT_ALGORITHMS = ("rl_rfrd", "rdmar", "mat", "shortest", "joint")
MAX_RUNS = 1000
_DRAWN_SLOTS_A_RUN = 2


def comparison(
    scenario: Scenario, names: Sequence[str], runs: int, slots: int | None
) -> Experiment:
    """Each slot of given flows is a run. Otherwise run r is drawn with the seed + r."""
    if not 1 <= runs <= MAX_RUNS:
        raise InputError(f"the number of runs must be from 1 to {MAX_RUNS}, not {runs}")
    network, options = scenario.topology, scenario.options
    samples: list[Sequence[Slot]]
    if not scenario.is_drawn:
        samples = [[slot] for slot in scenario.slots]
        most = max(len(slot.flows) for slot in scenario.slots)
        fewest = max(1, most // 5)
    else:
        fewest, most = workload_of(network).flows
        count = slots or _DRAWN_SLOTS_A_RUN
        samples = [draw_slots(network, options.seed + run, count, most) for run in range(runs)]
    algorithms = {
        name: resolve_algorithm(name.removesuffix(RATE_BLIND))
        for name in names or DEFAULT_ALGORITHMS
    }
    for algorithm in algorithms.values():
        if isinstance(algorithm, str):
            check_algorithm(algorithm, network, most)
    return Experiment(network, samples, algorithms, options, levels(fewest, most), most)
