"""Which slots a sweep plans, and with what: the paper's two experiments, on any network."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from control_plane.planning.model.plan import Algorithm, Options
from control_plane.planning.planner import redirects
from p4steer.inputs.settings import Dynamics, Forecasting, Setup
from p4steer.studies.sweeps.tasks import Task
from topologies.model import Topology
from traffic.flows.macroflow import Slot
from traffic.simulation import Simulation

REDIRECT_RATIO, FLOWS, LOAD = "redirect_ratio", "flows", "load"
SIZE, OF_SIZE = "transfer_bytes", "_up_to_"
"""An axis that needs no tasks: a metric such as slowdown_p50_up_to_10000 is one of its points."""
LIMIT = "load_limit"
"""Not an axis: its one point is the search for the highest load."""
LOAD_PRECISION = 1.01
"""That search ends within this factor of the highest load."""
REDIRECT_RATIOS = (0.0, 0.1, 0.2, 0.4, 1.0)
_LEVELS = 5


@dataclass(frozen=True)
class Point:
    """Where a task's rows belong. `sweep` names the x axis, and `run` the independent sample."""

    topology: str
    sweep: str
    x: float
    algorithm: str
    run: int


@dataclass(frozen=True)
class Experiment:
    """Each run is a sequence of slots. A point with k flows takes the first k of each slot.

    Every algorithm and every point so sees the same flows. `opt` is slow, so it skips the
    sweep over redirecting; with `opt_time_limit_s`, it also plans only the first slot of each run.

    With a `simulation`, every plan is also run on packets, and the one with the most flows at each
    of the `loads` too. `own` has the options in which an algorithm differs from the others.
    """

    topology: Topology
    runs: Sequence[Sequence[Slot]]
    algorithms: Mapping[str, str | Algorithm]
    options: Options
    flow_counts: Sequence[int]
    flows_when_redirecting: int
    opt_time_limit_s: float | None = None
    redirect_ratios: Sequence[float] = REDIRECT_RATIOS
    simulation: Simulation | None = None
    loads: Sequence[float] = ()
    finds_limit: bool = False
    own: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    setup: Setup = field(default_factory=Setup)
    dynamics: Dynamics = field(default_factory=Dynamics)
    forecasting: Forecasting = field(default_factory=Forecasting)

    def tasks(self) -> Iterator[tuple[Point, Task]]:
        most = max(self.flow_counts)
        settings: list[tuple[str, float, int]] = [
            *((FLOWS, count, count) for count in self.flow_counts),
            *((REDIRECT_RATIO, x, self.flows_when_redirecting) for x in self.redirect_ratios),
            *((LOAD, x, most) for x in self.loads),
            *([(LIMIT, most, most)] if self.finds_limit else []),
        ]
        for run, slots in enumerate(self.runs):
            for sweep, x, count in settings:
                cut = tuple(Slot(slot.number, slot.flows[:count]) for slot in slots)
                for name, algorithm in self.algorithms.items():
                    if algorithm == "opt" and sweep == REDIRECT_RATIO:
                        continue
                    task = main = self._task(cut, name, algorithm, None)
                    if sweep == REDIRECT_RATIO:
                        task = self._task(cut, name, algorithm, x)
                    elif sweep == LOAD and self.simulation:
                        task = replace(main, simulation=replace(self.simulation, load=x))
                    elif sweep == LIMIT:
                        task = replace(main, finds_limit=True)
                    shown = not run and count == most and task == main
                    yield Point(self.topology.name, sweep, x, name, run), replace(task, shown=shown)

    def _task(
        self, slots: tuple[Slot, ...], name: str, algorithm: str | Algorithm, ratio: float | None
    ) -> Task:
        own = self.own.get(name, {})
        options = replace(self.options, **own)
        if not redirects(algorithm):  # So one plan serves for every redirect ratio.
            ratio = 0.0
        if ratio is not None:
            options = replace(options, redirect_ratio=ratio)
        if algorithm == "opt" and self.opt_time_limit_s:
            slots, options = slots[:1], replace(options, time_limit_s=self.opt_time_limit_s)
        if own.get("rate_blind") and self.simulation:
            options = replace(options, allow_overload=True)
        task = Task(self.topology, slots, name, algorithm, options, simulation=self.simulation)
        return replace(task, setup=self.setup, dynamics=self.dynamics, forecasting=self.forecasting)


def levels(fewest: int, most: int) -> list[int]:
    """A few evenly spaced numbers of flows."""
    return sorted({round(fewest + (most - fewest) * n / (_LEVELS - 1)) for n in range(_LEVELS)})
