"""How much traffic each algorithm carries when the forecast is wrong, measured on packets."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from control_plane.planning.model.plan import Options
from p4steer.inputs.forecasts import actual_slots
from p4steer.inputs.settings import Dynamics, Forecasting
from p4steer.studies.settings import Workers
from p4steer.studies.sweeps.design import LIMIT, Experiment, Point
from p4steer.studies.sweeps.journal import outcomes_of
from p4steer.studies.sweeps.summary import Series, Summary
from p4steer.studies.sweeps.tasks import Task
from topologies.model import Topology
from topologies.paper import fattree, italynet
from traffic.flows.workloads import draw_slots
from traffic.simulation import Simulation

_SEEDS, _WRONG = range(10), Forecasting(forecast_error=0.6)
_ALGORITHMS = ("headroom", "greedy", "ecmp", "rl_rfrd")
# The warm-up and the measured time. Fat-tree carries thirty times as many packets in a second.
_PACES = ((italynet, 0.5, 0.5), (fattree, 0.3, 0.1))
_TOLD = "headroom, told the actual rates"
# Each metric's name in the output, and the factor that it is shown with.
_SHOWN = {
    "carried_mbps": ("Mbit/s", 1),
    "accept_ratio": ("% of flows accepted", 100),
    "replanning_plans": ("new plans", 1),
    "replanning_rule_writes": ("rule writes", 1),
    "replanning_moved": ("% moved", 100),
}


def steering() -> Iterator[str]:
    """The goodput at the highest load that loses under 0.1%, after a warm-up."""
    for network, warm_up_s, duration_s in _PACES:
        topology, pace = network(), Simulation(duration_s=duration_s, warm_up_s=warm_up_s)
        points, tasks = zip(*_tasks(topology, pace), strict=True)
        with TemporaryDirectory() as folder:
            outcomes = outcomes_of(tasks, Path(folder), Workers())
        summary = Summary(zip(points, (each.rows for each in outcomes), strict=True))
        told = Series(topology.name, LIMIT, 0, _TOLD, "carried_mbps")
        for name in dict.fromkeys(each.algorithm for each in points):
            figures = [
                f"{factor * each.mean:.1f} ± {factor * (each.ci95 or 0):.1f} {unit}"
                for metric, (unit, factor) in _SHOWN.items()
                if (each := summary.estimates.get(told._replace(algorithm=name, metric=metric)))
            ]
            if share := summary.change(told._replace(algorithm=name), told):
                low, high = (1 + (end or 0) for end in (share.low, share.high))
                figures.insert(1, f"{1 + share.mean:.1%} of told ({low:.1%} to {high:.1%})")
            yield f"{topology.name}, {name}: {', '.join(figures)}"


def _tasks(topology: Topology, pace: Simulation) -> Iterator[tuple[Point, Task]]:
    """For each seed, every contender meets the same actual rates."""
    algorithms = {e: e for e in _ALGORITHMS}
    for seed in _SEEDS:
        slots = draw_slots(topology, seed, 1)
        flows = len(slots[0].flows)
        fixed = Experiment(topology, [slots], algorithms, Options(seed=seed), [flows], flows)
        fixed = replace(fixed, simulation=pace, finds_limit=True)
        told = replace(
            fixed, runs=[actual_slots(slots, _WRONG, seed)], algorithms={"headroom": "headroom"}
        )
        fixed = replace(fixed, forecasting=_WRONG)
        again = replace(fixed, dynamics=Dynamics(replan_every_s=0.1))
        for name, each in ((_TOLD, told), ("{}, planning again", again), ("{}, fixed", fixed)):
            for point, task in each.tasks():
                if point.sweep == LIMIT:
                    yield Point(topology.name, LIMIT, 0, name.format(point.algorithm), seed), task
