"""Which slots a sweep plans, and with what: the paper's two experiments, on any network."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from control_plane.planning.model.plan import Algorithm, Options
from p4steer.evaluation.tasks import Task
from topologies.model import Topology
from traffic.flows.macroflow import Slot
from traffic.packets.true_rates import Simulation

REDIRECT_RATIO, FLOWS, LOAD = "redirect_ratio", "flows", "load"
RATE_BLIND, SPLIT_CHAINS = "rate-blind", "split-chains"
MODIFIERS = (RATE_BLIND, SPLIT_CHAINS)
"""Each of these, after an algorithm's name and an @, turns that option on for it alone."""
REDIRECT_RATIOS = (0.0, 0.1, 0.2, 0.4, 1.0)
# These never redirect, so one plan serves for every redirect ratio.
_STATIC = ("rdmar", "mat", "shortest")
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

    Every algorithm and every point so sees the same flows. `opt` is slow, so it joins only the
    sweep over flows; with `opt_time_limit_s`, it also plans only the first slot of each run.

    With a `simulation`, every plan is also run on packets, and the one with the most flows at each
    of the `loads` too.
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

    def tasks(self) -> Iterator[tuple[Point, Task]]:
        settings: list[tuple[str, float, int, float]] = [
            (FLOWS, count, count, self.options.redirect_ratio) for count in self.flow_counts
        ]
        settings += [
            (REDIRECT_RATIO, x, self.flows_when_redirecting, x) for x in self.redirect_ratios
        ]
        settings += [
            (LOAD, x, max(self.flow_counts), self.options.redirect_ratio) for x in self.loads
        ]
        for run, slots in enumerate(self.runs):
            for sweep, x, count, ratio in settings:
                cut = tuple(Slot(slot.number, slot.flows[:count]) for slot in slots)
                for name, algorithm in self.algorithms.items():
                    if algorithm != "opt" or sweep == FLOWS:
                        point = Point(self.topology.name, sweep, x, name, run)
                        task = self._task(cut, name, algorithm, ratio)
                        if self.simulation and sweep == LOAD:
                            task = replace(task, simulation=replace(self.simulation, load=x))
                        main = self._task(cut, name, algorithm, self.options.redirect_ratio)
                        shown = (
                            not run
                            and count == max(self.flow_counts)
                            and (task.options, task.simulation) == (main.options, main.simulation)
                        )
                        yield point, replace(task, shown=shown)

    def _task(
        self, slots: tuple[Slot, ...], name: str, algorithm: str | Algorithm, ratio: float
    ) -> Task:
        options = replace(self.options, redirect_ratio=0.0 if algorithm in _STATIC else ratio)
        if algorithm == "opt" and self.opt_time_limit_s:
            slots, options = slots[:1], replace(options, time_limit_s=self.opt_time_limit_s)
        _, modifiers = split_name(name)
        if SPLIT_CHAINS in modifiers:
            options = replace(options, split_chains=True)
        if RATE_BLIND in modifiers:
            options = replace(options, rate_blind=True, allow_overload=bool(self.simulation))
        return Task(self.topology, slots, name, algorithm, options, simulation=self.simulation)


def split_name(name: str) -> tuple[str, set[str]]:
    """The algorithm, and the modifiers after it. Any other @ may be part of a file's name."""
    modifiers = set()
    while (parts := name.rpartition("@"))[0] and parts[2] in MODIFIERS:
        name = parts[0]
        modifiers.add(parts[2])
    return name, modifiers


def levels(fewest: int, most: int, count: int = _LEVELS) -> list[int]:
    """Up to `count` evenly spaced numbers of flows."""
    return sorted({round(fewest + (most - fewest) * step / (count - 1)) for step in range(count)})
