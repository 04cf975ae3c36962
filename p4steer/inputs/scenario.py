"""What the user asked to plan or run, read and checked."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from control_plane.planning.model.plan import Algorithm, Options
from control_plane.planning.planner import check_algorithm
from p4steer.inputs.defaults import DEFAULT_ALGORITHM, DEFAULT_DEMANDS
from p4steer.inputs.user_algorithm import resolve_algorithm
from topologies.catalogue import load_source, read_demands
from topologies.errors import InputError, warn
from topologies.imports.completion import complete
from topologies.imports.sketch import Demand, Sketch
from topologies.model import Topology
from traffic.flows.file_format import read_flows
from traffic.flows.macroflow import Macroflow, Slot
from traffic.flows.workloads import draw_slots, slot_of_demands

MAX_DRAWN_SLOTS = 100_000


@dataclass(frozen=True)
class Scenario:
    """`files` are the paths that it was read from, which a run must not overwrite.

    With a `function` to plan by, `algorithm` is only its name.
    """

    topology: Topology
    slots: tuple[Slot, ...]
    algorithm: str
    options: Options
    files: tuple[Path, ...] = ()
    is_drawn: bool = False
    function: Algorithm | None = None

    @cached_property
    def planner(self) -> str | Algorithm:
        """A built-in algorithm's name, or the user's function."""
        return self.function or resolve_algorithm(self.algorithm)

    @property
    def flows(self) -> list[Macroflow]:
        return [flow for slot in self.slots for flow in slot.flows]


def load_scenario(
    topology: str | Path,
    flows: str | Path | None = None,
    *,
    slots: int | None = None,
    demands: int = DEFAULT_DEMANDS,
    algorithm: str = DEFAULT_ALGORITHM,
    options: Options | None = None,
) -> Scenario:
    """The first `slots` slots of a flows file, or all of them; without a file, drawn slots.

    Where the input has a demand matrix, its `demands` largest make the one slot.
    """
    options = options or Options()
    if slots is not None and not 1 <= slots <= MAX_DRAWN_SLOTS:
        raise InputError(f"the number of slots must be from 1 to {MAX_DRAWN_SLOTS}, not {slots}")
    if demands < 1:
        raise InputError(f"the number of demands must be at least 1, not {demands}")
    source = load_source(topology)
    offered = _demands(source, flows, demands)
    network = complete(source, offered, options.seed) if isinstance(source, Sketch) else source
    if offered:
        chosen: tuple[Slot, ...] = (slot_of_demands(network, offered, options.seed),)
    elif flows:
        chosen = read_flows(Path(flows), network)[:slots]
    else:
        chosen = draw_slots(network, options.seed, slots or 1)
    files = tuple(Path(name) for name in (topology, flows) if name and Path(name).is_file())
    scenario = Scenario(network, chosen, algorithm, options, files, is_drawn=not (offered or flows))
    if isinstance(scenario.planner, str):
        check_algorithm(algorithm, network, max(len(slot.flows) for slot in chosen))
    return scenario


def _demands(source: Topology | Sketch, flows: str | Path | None, most: int) -> list[Demand]:
    """The largest demands of the flows file if it holds demands, or else of the network's file."""
    if flows:
        switches = source.positions if isinstance(source, Sketch) else source.switch
        demands = read_demands(Path(flows), list(switches)) or []
    else:
        demands = source.demands if isinstance(source, Sketch) else []
    largest = sorted(demands, key=lambda demand: -demand.rate_mbps)[:most]
    if len(largest) < len(demands):
        share = sum(each.rate_mbps for each in largest) / sum(each.rate_mbps for each in demands)
        warn(
            f"taking the {most} largest of {len(demands)} demands, {share:.0%} of the traffic; "
            "--demands takes more"
        )
    return largest
