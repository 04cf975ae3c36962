"""The paper's claims under other assumptions than ours, changed one at a time."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from statistics import fmean

from control_plane.planning.model.plan import Algorithm
from control_plane.planning.planner import topology_for
from p4steer.results.tables import as_csv
from p4steer.studies.display import Tables
from p4steer.studies.paper.claims import (
    HEADLINE_FLOWS,
    Claim,
    figure_claims,
    finding_of,
)
from p4steer.studies.paper.experiments import NETWORKS, OPTIONS
from p4steer.studies.paper.lifetimes import ReleasingMat, SlotBySlot
from p4steer.studies.paper.verdict_grid import Column, Grid, draw_grids
from p4steer.studies.settings import Workers
from p4steer.studies.sweeps.design import FLOWS, Point
from p4steer.studies.sweeps.figures import in_each_format
from p4steer.studies.sweeps.journal import outcomes_of
from p4steer.studies.sweeps.summary import Series, Summary
from p4steer.studies.sweeps.sweep import slot_rows, sweep_folder
from p4steer.studies.sweeps.tasks import Row, Task
from topologies.model import Topology
from traffic.flows.macroflow import Slot
from traffic.flows.workloads import draw_slots, workload_of
from traffic.simulation import Simulation

DEFAULT = "default"
RATE = "rate"
CONTROLLER_LOAD = "controller_load"
RULE_BUDGET = "rule_budget"
LIFETIME = "lifetime"
LEVELS: dict[str, tuple[float, ...]] = {
    DEFAULT: (1,),
    RATE: (0.25, 2, 4, 8),
    CONTROLLER_LOAD: (0.1, 0.4, 0.7, 1),
    RULE_BUDGET: (0.125, 0.25, 0.5, 4),
    LIFETIME: (2, 4, 8),
}
_HEADINGS = {
    DEFAULT: ("", "default"),
    RATE: ("Rates", "×{:g}"),
    CONTROLLER_LOAD: ("Controller\nload", "{:.0%}"),
    RULE_BUDGET: ("Rule\nbudgets", "×{:g}"),
    LIFETIME: ("Slots that\na flow lasts", "{:g}"),
}
RUNS = 20
# A slot of the fat-tree takes ten times as long to plan, and three times as long to simulate.
SLOTS_A_RUN = {"italynet": 3, "fattree": 1}
RUNS_A_SIMULATED_RUN = {"italynet": 2, "fattree": 4}
_ALGORITHMS = ("rl_rfrd", "rdmar", "mat")
# Each reading of MAT's releasing resources is tried in every setting.
RELEASING = {"mat@holding-10": ReleasingMat(10), "mat@holding-0": ReleasingMat(0)}


@dataclass(frozen=True)
class Setting:
    """One assumption at one level, and the others at their defaults.

    A rate or a rule budget is a multiple of the default. A controller load is the requests of 20
    average flows over all controllers' capacity. A lifetime is in slots.
    """

    assumption: str
    level: float

    @property
    def is_simulated(self) -> bool:
        """The other assumptions reach a controller only through the requests that it gets."""
        return self.assumption in (DEFAULT, CONTROLLER_LOAD)

    def level_of(self, assumption: str) -> float:
        return self.level if assumption == self.assumption else 1

    def network(self, topology: Topology) -> Topology:
        """Slower controllers stand in for more requests, which would take longer to simulate."""
        if self.assumption == CONTROLLER_LOAD:
            requests = HEADLINE_FLOWS * fmean(workload_of(topology).requests)
            capacity = round(requests / len(topology.controllers) / self.level)
            controllers = tuple(replace(each, capacity=capacity) for each in topology.controllers)
            return replace(topology, controllers=controllers)
        share = self.level_of(RULE_BUDGET)
        switches = tuple(replace(s, rules=round(s.rules * share)) for s in topology.switches)
        return replace(topology, switches=switches)

    def slots(self, topology: Topology, run: int, slots: int) -> tuple[Slot, ...]:
        """Each has the flows that arrived in one lifetime, oldest first."""
        present, times = HEADLINE_FLOWS * round(self.level_of(LIFETIME)), self.level_of(RATE)
        return tuple(
            Slot(slot.number, tuple(replace(f, rate_mbps=f.rate_mbps * times) for f in slot.flows))
            for slot in draw_slots(topology, run, slots, present)
        )


SETTINGS = tuple(Setting(name, level) for name, levels in LEVELS.items() for level in levels)
# The default, and for each assumption a level at which some flows do not fit.
QUICK_SETTINGS = tuple(map(Setting, LEVELS, (1, 8, 1, 0.125, 4)))


@dataclass(frozen=True)
class Study:
    """Run r has the seed r in every setting. With a `simulation`, Figure 6 is also measured."""

    networks: Sequence[str]
    runs: int
    slots: int | None = None
    simulation: Simulation | None = None
    settings: Sequence[Setting] = SETTINGS

    def tasks(self) -> Iterator[tuple[Setting, Point, Task]]:
        """Run by run, so that an interrupted sweep can be finished with fewer runs."""
        topologies = {
            (name, setting): setting.network(NETWORKS[name]())
            for name in self.networks
            for setting in self.settings
        }
        for run in range(self.runs):
            for (name, setting), topology in topologies.items():
                slots = setting.slots(topology, run, self.slots or SLOTS_A_RUN[name])
                is_turn = setting.is_simulated and run % RUNS_A_SIMULATED_RUN[name] == 0
                for algorithm in (*_ALGORITHMS, *RELEASING):
                    point = Point(name, FLOWS, HEADLINE_FLOWS, algorithm, run)
                    task = _task(topology, slots, algorithm)
                    if self.simulation and is_turn and algorithm in _ALGORITHMS:
                        yield (
                            setting,
                            point,
                            replace(task, slots=slots[:1], simulation=self.simulation),
                        )
                        task = replace(task, slots=slots[1:])
                    if task.slots:
                        yield setting, point, task


def claims_of(network: str) -> list[Claim]:
    """The figures' claims at 20 flows, and those about MAT's routes again for each releasing."""
    claims = [replace(claim, flows=HEADLINE_FLOWS) for claim in figure_claims(network)]
    return claims + [
        replace(claim, algorithm=name, text=claim.text.replace("mat", name, 1))
        for name in RELEASING
        for claim in claims
        if claim.algorithm == "mat" and claim.figure != "6"
    ]


def _task(topology: Topology, slots: tuple[Slot, ...], name: str) -> Task:
    """`mat` places one flow at a time, so it need not know in which slot a flow arrived."""
    options = OPTIONS if name == "rl_rfrd" else replace(OPTIONS, redirect_ratio=0.0)
    algorithm: str | Algorithm = name
    if name in RELEASING:
        topology, algorithm = topology_for(topology, "mat"), RELEASING[name]
    elif name != "mat" and len(slots[0].flows) > HEADLINE_FLOWS:
        algorithm = SlotBySlot(HEADLINE_FLOWS)
    return Task(topology, slots, name, algorithm, options)


def sweep_assumptions(study: Study, out: Path, workers: Workers) -> Tables:
    """Do the tasks that `out`'s journal lacks, then write the tables and the figure there."""
    planned = list(study.tasks())
    with (folder := sweep_folder(out)).locked():
        outcomes = outcomes_of([task for *_, task in planned], out, workers)
        results, slots = defaultdict[Setting, list[tuple[Point, list[Row]]]](list), []
        for (setting, point, task), outcome in zip(planned, outcomes, strict=True):
            results[setting].append((point, outcome.rows))
            slots += [asdict(setting) | row for row in slot_rows(point, task, outcome)]
        summaries = {setting: Summary(rows) for setting, rows in results.items()}
        grids = [_grid(network, summaries) for network in study.networks]
        claims = [
            asdict(setting) | finding.row
            for grid in grids
            for found in grid.rows.values()
            for setting, finding in zip(summaries, found, strict=True)
            if finding
        ]
        tables = {"assumptions.csv": as_csv(claims), "assumptions_slots.csv": as_csv(slots)}
        folder.save({**tables, **in_each_format(draw_grids(grids), "assumptions")})
    return {f"{e.title}: the number of settings with each verdict": e.counts() for e in grids}


def _grid(network: str, summaries: Mapping[Setting, Summary]) -> Grid:
    rows = {
        claim: [finding_of(claim, network, summary) for summary in summaries.values()]
        for claim in claims_of(network)
    }
    columns, accepted = [], Series(network, FLOWS, HEADLINE_FLOWS, "rl_rfrd", "accept_ratio")
    for setting, summary in summaries.items():
        group, form = _HEADINGS[setting.assumption]
        columns.append(Column(group, form.format(setting.level), summary.estimates[accepted].mean))
    return Grid(network, columns, {claim: found for claim, found in rows.items() if any(found)})
