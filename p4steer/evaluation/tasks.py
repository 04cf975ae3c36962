"""One piece of a sweep: one algorithm on a few slots."""

import hashlib
import time
from dataclasses import asdict, dataclass, field
from functools import cache
from pathlib import Path

import control_plane
from control_plane.errors import InvalidPlan
from control_plane.planning.model.metrics import paper_objective
from control_plane.planning.model.plan import Algorithm, Decision, Options
from control_plane.planning.planner import SlotPlan, find_algorithm, plan_slot
from p4steer.evaluation.lifetimes import ReleasingMat
from p4steer.inputs.settings import Dynamics, Setup
from p4steer_base.errors import InputError
from p4steer_base.settings import Default
from topologies.model import Topology
from traffic.flows.macroflow import Slot
from traffic.simulation import Simulation

# The source that a task's figures depend on.
_PLANNED_BY = ("control_plane/planning/**/*.py", "p4steer/evaluation/lifetimes.py")
_SIMULATED_BY = (
    *(f"{each}/**/*.py" for each in ("control_plane", "data_plane", "topologies", "traffic")),
    *(f"p4steer/{each}/**/*.py" for each in ("inputs", "experiment", "checking", "results")),
    "p4steer_base/*.py",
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
    setup: Setup = field(default_factory=Setup)
    dynamics: Dynamics = field(default_factory=Dynamics)
    finds_limit: bool = False

    def key(self) -> str:
        """A digest of all that the answer depends on, our own source included."""
        flows = [slot.flows for slot in self.slots]
        parts = (
            _digest(self.topology),
            flows,
            self.algorithm,
            self.options,
            self.shown,
            source_digest(_PLANNED_BY),
            *(self._on_packets() if self.simulation else ()),
        )
        return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]

    def _on_packets(self) -> tuple[object, ...]:
        functions = self.topology.functions
        programs = (
            Path(e.folder or "", p.rpartition(":")[0])
            for e in functions
            for p in (e.python, e.undo)
            if p
        )
        sizes = {
            f.transfer_bytes
            for e in self.slots
            for f in e.flows
            if isinstance(f.transfer_bytes, str)
        }
        files = [_file_digest(each) for each in (self.setup.traffic, *programs) if each]
        files += (_file_digest(Path(each)) for each in sorted(sizes))
        is_whole_capture = self.simulation and isinstance(self.simulation.duration_s, Default)
        settings = self.simulation, is_whole_capture, self.dynamics, self.finds_limit
        return *settings, files, source_digest(_SIMULATED_BY)


def perform(task: Task) -> Outcome:
    """Plan, validate and perhaps simulate each slot. CPU seconds are of all planning threads."""
    find_algorithm(task.algorithm)  # Loading it is not part of its time.
    rows: list[Row] = []
    shown: tuple[Decision, ...] = ()
    plan = None
    for slot in task.slots:
        started = time.process_time()
        try:
            plan = _plan(task, slot, plan)
        except InvalidPlan as error:
            lines = (f"{task.name}, slot {slot.number}: {line}" for line in str(error).splitlines())
            raise InvalidPlan("\n".join(lines)) from None
        shown = shown or (plan.decisions if task.shown else ())
        claims = {
            "lower_bound": plan.lower_bound,
            "proven": None if plan.proven is None else int(plan.proven),
        }
        times = {"seconds": plan.seconds, "cpu_seconds": time.process_time() - started}
        more = {"rules": sum(plan.loads.rules.values()), "lp_eta2": plan.figures.get("lp_eta2")}
        # Algorithms may lower different objectives, and a column must hold one.
        more["paper_objective"] = paper_objective(
            plan.metrics.eta1, plan.metrics.eta2, task.options
        )
        rows.append(asdict(plan.metrics) | claims | more | times)
        if task.simulation:
            from p4steer.evaluation import on_packets  # It is slow to import.

            measure = on_packets.load_limit if task.finds_limit else on_packets.simulated_figures
            rows[-1] |= measure(task, plan)
    return Outcome(rows, shown)


def _plan(task: Task, slot: Slot, previous: SlotPlan | None) -> SlotPlan:
    if isinstance(task.algorithm, ReleasingMat):
        return task.algorithm.checked_plan(task.topology, slot, task.options)
    return plan_slot(task.topology, slot, task.algorithm, task.options, previous)


@cache
def _file_digest(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


@cache
def _digest(topology: Topology) -> str:
    return hashlib.sha256(repr(topology).encode()).hexdigest()


@cache
def source_digest(patterns: tuple[str, ...]) -> str:
    root = Path(control_plane.__file__).parents[1]
    files = sorted(file for pattern in patterns for file in root.glob(pattern))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
