"""The paper's experiments on a user's own network and flows."""

from collections.abc import Sequence

from control_plane.planning.model.plan import Algorithm
from control_plane.planning.planner import ALGORITHMS, check_algorithm
from p4steer.evaluation.design import MODIFIERS, SPLIT_CHAINS, Experiment, levels, split_name
from p4steer.inputs.scenario import Scenario
from p4steer.inputs.user_algorithm import resolve_algorithm
from topologies.errors import InputError, unknown
from traffic.flows.macroflow import Slot
from traffic.flows.workloads import draw_slots, workload_of

DEFAULT_ALGORITHMS = ("rl_rfrd", "rdmar", "mat", "shortest", "joint")
MAX_RUNS = 1000
_DRAWN_SLOTS_A_RUN = 2
_WHOLE_CHAINS_ONLY = ("rl_rfrd", "rdmar", "mat", "shortest")


def check_size(runs: int | None, slots: int | None) -> None:
    for name, count in (("runs", runs), ("slots", slots)):
        if count is not None and not 1 <= count <= MAX_RUNS:
            raise InputError(f"the number of {name} must be from 1 to {MAX_RUNS}, not {count}")


def comparison(
    scenario: Scenario, names: Sequence[str], runs: int, slots: int | None
) -> Experiment:
    """Each slot of given flows is a run. Otherwise run r is drawn with the seed + r."""
    check_size(runs, None)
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
    algorithms = {name: _algorithm(name) for name in names or DEFAULT_ALGORITHMS}
    for algorithm in algorithms.values():
        if isinstance(algorithm, str):
            check_algorithm(algorithm, network, most)
    return Experiment(network, samples, algorithms, options, levels(fewest, most), most)


def _algorithm(name: str) -> str | Algorithm:
    algorithm, modifiers = split_name(name)
    built_in, at, rest = algorithm.partition("@")
    if at and built_in in ALGORITHMS and ".py" not in rest:
        raise InputError(unknown(f"option after {built_in}@", rest, MODIFIERS))
    if SPLIT_CHAINS in modifiers and algorithm in _WHOLE_CHAINS_ONLY:
        raise InputError(f"{name}: {algorithm} never splits a chain; joint, opt and your own can")
    return resolve_algorithm(algorithm)
