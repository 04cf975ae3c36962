"""The paper's experiments on a user's own network and flows."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from control_plane.planning.model.plan import Algorithm, Options
from control_plane.planning.planner import check_algorithm, options_for, unused_options
from p4steer.inputs.scenario import Scenario
from p4steer.inputs.settings import Forecasting
from p4steer.inputs.transports import with_transports
from p4steer.inputs.unused import warn_if_none_redirects
from p4steer.inputs.user_algorithm import resolve_algorithm
from p4steer.inputs.variants import split_variant
from p4steer.studies.settings import Sweeping
from p4steer.studies.sweeps.design import Experiment, levels
from p4steer.studies.sweeps.figures import CHARTS
from p4steer.studies.sweeps.ranking import Ranking
from p4steer.studies.sweeps.summary import Summary
from p4steer.studies.sweeps.sweep import Conclusion
from p4steer_base.errors import InputError, warn
from traffic.flows.macroflow import Slot
from traffic.flows.workloads import draw_slots, workload_of
from traffic.simulation import Simulation

DEFAULT_ALGORITHMS = ("rl_rfrd", "rdmar", "mat", "shortest", "ecmp", "greedy", "joint", "headroom")
RUNS = 10
_DRAWN_SLOTS_A_RUN = 2
# Given to a comparison, each of these is for those of its algorithms that take it.
_SELECTIVE = ("objective", "max_routes", "max_moved")


def algorithm_names(texts: Iterable[str]) -> list[str]:
    """Commas separate names, but for those in the name of a file that exists."""
    names = []
    for text in texts:
        pieces = text.split(",")
        while pieces:
            joined = (",".join(pieces[:count]) for count in range(1, len(pieces) + 1))
            files = (each for each in joined if _is_file(re.sub(r"\.py[:@][^/]*$", ".py", each)))
            names.append((name := next(files, pieces[0])).strip())
            del pieces[: name.count(",") + 1]
    return names


def comparison(
    scenario: Scenario,
    names: Sequence[str],
    runs: int,
    slots: int | None,
    forecasting: Forecasting | None = None,
) -> Experiment:
    """Each slot of given flows is a run. Otherwise run r is drawn with the seed + r."""
    network, options = scenario.topology, scenario.options
    algorithms = {
        name: resolve_algorithm(split_variant(name)[0]) for name in names or DEFAULT_ALGORITHMS
    }
    most = max(len(slot.flows) for slot in scenario.slots)
    fewest, most = workload_of(network).flows if scenario.is_drawn else (max(1, most // 5), most)
    for algorithm in algorithms.values():
        if isinstance(algorithm, str):
            check_algorithm(algorithm, network, most)
    own = _own_options(algorithms, options)
    samples: list[Sequence[Slot]] = [[slot] for slot in scenario.slots]
    forecasting = forecasting or Forecasting()
    if scenario.is_drawn:
        count = slots or _DRAWN_SLOTS_A_RUN
        if forecasting.forecast != "known":
            raise InputError(
                f"--forecast {forecasting.forecast} needs a series of your own, since drawn slots "
                "say nothing of each other"
            )
        samples = [draw_slots(network, options.seed + run, count, most) for run in range(runs)]
    elif forecasting.forecast != "known" or any(
        each.get("max_moved") is not None for each in own.values()
    ):
        samples = [scenario.slots]  # Each slot's plan depends on the last.
    warn_if_none_redirects(options, algorithms.values())
    return Experiment(
        network,
        samples,
        algorithms,
        options,
        levels(fewest, most),
        most,
        own=own,
        forecasting=forecasting,
    )


def with_packets(
    experiment: Experiment, sweeping: Sweeping, pace: Simulation, is_drawn: bool
) -> Experiment:
    """With the simulation and its loads, if they are asked for, and each flow's transport."""
    has_capture = bool(experiment.setup.traffic)
    if not (simulation := sweeping.simulation(pace, has_capture)):
        return experiment
    experiment = replace(experiment, simulation=simulation, loads=sweeping.load_levels())
    if has_capture:
        return experiment
    slots = tuple(slot for run in experiment.runs for slot in run)
    everything = Scenario(experiment.topology, slots, "", experiment.options, is_drawn=is_drawn)
    settled = iter(with_transports(everything, simulation).slots)
    return replace(experiment, runs=[[next(settled) for _ in run] for run in experiment.runs])


def which_is_better(experiment: Experiment, summary: Summary) -> Conclusion:
    """The chart that answers comes first."""
    ranking = Ranking(experiment, summary)
    charts = [chart for chart in CHARTS if chart.says_something(summary)]
    charts.sort(key=lambda chart: (chart.stem != ranking.criterion.chart, chart.stem != "peak"))
    return Conclusion(ranking.sentences(), charts)


def _is_file(text: str) -> bool:
    try:
        return Path(text.strip()).is_file()
    except OSError:  # It is too long to be a name.
        return False


def _own_options(
    algorithms: dict[str, str | Algorithm], common: Options
) -> dict[str, dict[str, Any]]:
    """For each algorithm, the options in which it differs from the common ones."""
    own: dict[str, dict[str, Any]] = {name: dict.fromkeys(_SELECTIVE) for name in algorithms}
    for key in (each for each in _SELECTIVE if getattr(common, each) is not None):
        refusals = []
        for name, algorithm in algorithms.items():
            try:
                options_for(algorithm, Options(**{key: getattr(common, key)}))
                own[name][key] = getattr(common, key)
            except InputError as error:
                refusals.append(str(error))
        if len(refusals) == len(algorithms):
            raise InputError(*refusals)
        for refusal in dict.fromkeys(refusals):
            warn(f"{refusal}; it is compared without it")
    for name, algorithm in algorithms.items():
        variant = split_variant(name)[1]
        if unused := unused_options(algorithm, Options(**variant)):
            raise InputError(*(f"{name}: {each}" for each in unused))
        own[name] |= variant
        options_for(algorithm, replace(common, **own[name]))
    for sentence in dict.fromkeys(
        s for e in algorithms.values() for s in unused_options(e, common)
    ):
        warn(sentence)
    return own
