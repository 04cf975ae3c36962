"""What the user asked to plan or run, read and checked."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from control_plane.planning.plan import Algorithm, Options
from control_plane.planning.planner import check_algorithm
from p4steer.user_algorithm import resolve_algorithm
from topologies.catalogue import load_topology
from topologies.errors import InputError
from topologies.model import Topology
from traffic.file_format import read_flows
from traffic.macroflow import Macroflow, Slot
from traffic.workloads import draw_slots

MAX_DRAWN_SLOTS = 100_000


@dataclass(frozen=True)
class Scenario:
    """`files` are the paths that it was read from, which a run must not overwrite."""

    topology: Topology
    slots: tuple[Slot, ...]
    algorithm: str
    options: Options
    files: tuple[Path, ...] = ()

    @cached_property
    def planner(self) -> str | Algorithm:
        """A built-in algorithm's name, or the user's function."""
        return resolve_algorithm(self.algorithm)

    @property
    def flows(self) -> list[Macroflow]:
        return [flow for slot in self.slots for flow in slot.flows]


def load_scenario(
    topology: str | Path,
    flows: str | Path | None = None,
    *,
    slots: int | None = None,
    algorithm: str = "rl_rfrd",
    options: Options | None = None,
) -> Scenario:
    """The first `slots` slots of a flows file, or all of them; without a file, drawn slots."""
    options = options or Options()
    if slots is not None and not 1 <= slots <= MAX_DRAWN_SLOTS:
        raise InputError(f"the number of slots must be from 1 to {MAX_DRAWN_SLOTS}, not {slots}")
    network = load_topology(topology)
    if flows is None:
        chosen = draw_slots(network, options.seed, slots or 1)
    else:
        chosen = read_flows(Path(flows), network)[:slots]
    files = tuple(Path(name) for name in (topology, flows) if name and Path(name).is_file())
    scenario = Scenario(network, chosen, algorithm, options, files)
    if isinstance(scenario.planner, str):
        check_algorithm(algorithm, network, max(len(slot.flows) for slot in chosen))
    return scenario
