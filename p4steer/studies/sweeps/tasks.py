"""One piece of a sweep: one algorithm on a few slots."""

import hashlib
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from control_plane.planning.model.plan import Algorithm, Decision, Options
from p4steer.inputs.settings import Dynamics, Forecasting, Setup
from p4steer.inputs.user_algorithm import UserAlgorithm
from p4steer.studies.source import file_digest, module_digest, source_digest
from p4steer_base.settings import Default
from topologies.model import Topology
from traffic.flows.macroflow import Slot
from traffic.simulation import Simulation
from traffic.transfers.sizes import size_files

Row = dict[str, int | float | None]


@dataclass(frozen=True)
class Outcome:
    """A row of figures for each slot, and the first slot's plan if the task is `shown`."""

    rows: list[Row]
    decisions: tuple[Decision, ...] = ()


@dataclass(frozen=True)
class Task:
    """A task that is `shown` has its plan in the report. `finds_limit` seeks the highest load."""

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
    forecasting: Forecasting = field(default_factory=Forecasting)

    def key(self) -> str:
        """A digest of all that the outcome depends on, our own source included."""
        parts: list[object] = [source_digest(), _digest(self.topology), self.options, self.shown]
        parts += [self.algorithm, self.forecasting, self.slots]
        if isinstance(self.algorithm, UserAlgorithm):
            parts.append(module_digest(Path(self.algorithm.path)))
        if self.simulation:
            is_whole_capture = isinstance(self.simulation.duration_s, Default)
            parts += [self.simulation, is_whole_capture, self.dynamics, self.finds_limit]
            parts += self._file_digests()
        return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]

    def _file_digests(self) -> list[str]:
        """Of what a simulation reads: a capture, transfer sizes, and middleboxes' Python."""
        sizes = size_files(flow.transfer_bytes for slot in self.slots for flow in slot.flows)
        files = [self.setup.traffic, *sizes]
        programs = (
            Path(function.folder or "", name.rpartition(":")[0])
            for function in self.topology.functions
            for name in filter(None, (function.python, function.undo))
        )
        return [*map(file_digest, filter(None, files)), *map(module_digest, programs)]


@cache
def _digest(topology: Topology) -> str:
    return hashlib.sha256(repr(topology).encode()).hexdigest()
