"""One piece of a sweep: one algorithm on a few slots."""

import hashlib
import time
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path

import control_plane
from control_plane.errors import InvalidPlan
from control_plane.planning.model.plan import Algorithm, Decision, Options
from control_plane.planning.planner import SlotPlan, find_algorithm, plan_slot, topology_for
from p4steer.evaluation.lifetimes import ReleasingMat
from topologies.model import Topology
from traffic.flows.macroflow import Slot
from traffic.packets.true_rates import Simulation

# The source that a task's figures depend on.
_PLANNED_BY = ("control_plane/planning/**/*.py", "p4steer/evaluation/lifetimes.py")
_SIMULATED_BY = (
    *(f"{each}/**/*.py" for each in ("control_plane", "data_plane", "topologies", "traffic")),
    *(f"p4steer/{each}/*.py" for each in ("inputs", "experiment", "checking")),
    "p4steer/run.py",
    "p4steer/evaluation/on_packets.py",
    "p4src/*.p4",
)

Row = dict[str, int | float | None]


@dataclass(frozen=True)
class Outcome:
    """A row of figures for each slot, and the first slot's plan if the task is `shown`."""

    rows: list[Row]
    decisions: tuple[Decision, ...] = ()


@dataclass(frozen=True)
class Task:
    topology: Topology
    slots: tuple[Slot, ...]
    name: str
    algorithm: str | Algorithm
    options: Options
    shown: bool = False
    simulation: Simulation | None = None

    def key(self) -> str:
        """A digest of all that the answer depends on, our own source included."""
        flows = [slot.flows for slot in self.slots]
        parts = (
            _digest(self.topology),
            flows,
            self.algorithm,
            self.options,
            self.shown,
            _source_digest(_PLANNED_BY),
            *((self.simulation, _source_digest(_SIMULATED_BY)) if self.simulation else ()),
        )
        return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


def perform(task: Task) -> Outcome:
    """Plan, validate and perhaps simulate each slot. CPU seconds are of all planning threads."""
    find_algorithm(task.algorithm)  # Loading it is not part of its time.
    rows: list[Row] = []
    shown: tuple[Decision, ...] = ()
    for slot in task.slots:
        started = time.process_time()
        try:
            plan = _plan(task, slot)
        except InvalidPlan as error:
            lines = (f"{task.name}, slot {slot.number}: {line}" for line in str(error).splitlines())
            raise InvalidPlan("\n".join(lines)) from None
        shown = shown or (plan.decisions if task.shown else ())
        claims = {
            "lower_bound": plan.lower_bound,
            "proven": None if plan.proven is None else int(plan.proven),
        }
        times = {"seconds": plan.seconds, "cpu_seconds": time.process_time() - started}
        rows.append(
            asdict(plan.metrics) | claims | {"lp_eta2": plan.figures.get("lp_eta2")} | times
        )
        if task.simulation:
            from p4steer.evaluation.on_packets import simulated_figures  # It is slow to import.

            topology = topology_for(task.topology, task.algorithm)
            rows[-1] |= simulated_figures(topology, plan, task.name, task.options, task.simulation)
    return Outcome(rows, shown)


def _plan(task: Task, slot: Slot) -> SlotPlan:
    if isinstance(task.algorithm, ReleasingMat):
        return task.algorithm.checked_plan(task.topology, slot, task.options)
    return plan_slot(task.topology, slot, task.algorithm, task.options)


@cache
def _digest(topology: Topology) -> str:
    return hashlib.sha256(repr(topology).encode()).hexdigest()


@cache
def _source_digest(patterns: tuple[str, ...]) -> str:
    root = Path(control_plane.__file__).parents[1]
    files = sorted(file for pattern in patterns for file in root.glob(pattern))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
