"""What the user asked to plan or run, read and checked."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from control_plane.planning.model.outcomes import Rates
from control_plane.planning.model.plan import Algorithm, Options
from control_plane.planning.planner import (
    check_algorithm,
    options_for,
    topology_for,
    unused_options,
)
from p4steer.inputs.forecasts import Outlook, outlooks
from p4steer.inputs.settings import DEFAULT_ALGORITHM, DEFAULT_DEMANDS, Forecasting, Inputs
from p4steer.inputs.unused import warn_if_none_draws, warn_if_none_redirects
from p4steer.inputs.user_algorithm import Checked, resolve_algorithm
from p4steer.inputs.variants import apply_variant
from p4steer_base.errors import InputError, warn
from p4steer_base.settings import Default
from topologies.catalogue import is_demand_file, load_source, read_demand_file, topology_from
from topologies.imports.completion import complete
from topologies.imports.sketch import Demand, Sketch
from topologies.model import Topology
from topologies.unit_flags import CapacityUnit, RateUnit
from traffic.flows.file_format import read_flows
from traffic.flows.macroflow import Macroflow, Slot
from traffic.flows.matrices import Matrix, busiest, read_series
from traffic.flows.objects import flows_from, with_ratios
from traffic.flows.workloads import draw_slots, slot_of_demands, slots_of_series

if TYPE_CHECKING:
    from networkx import Graph
    from pandas import DataFrame

TopologyLike: TypeAlias = "Topology | Graph[Any] | Mapping[str, Any] | str | Path"
FlowsLike: TypeAlias = "DataFrame | Iterable[Macroflow | Slot | Mapping[str, Any]] | str | Path"


class Replanner(NamedTuple):
    """A built-in algorithm, with the options and the outcomes that it plans by."""

    name: str
    options: Options
    outcomes: tuple[Rates, ...]


@dataclass(frozen=True)
class Scenario:
    """`files` are the paths that it was read from, which a run must not overwrite.

    With a `function` to plan by, `algorithm` is only its name. Any `replanner` makes the plans
    that follow a slot's first, after a failure or for measured rates. It `is_seeded` if the seed
    decided any of its topology or flows.
    """

    topology: Topology
    slots: tuple[Slot, ...]
    algorithm: str
    options: Options
    files: tuple[Path, ...] = ()
    is_drawn: bool = False
    function: Algorithm | None = None
    forecasting: Forecasting = field(default_factory=Forecasting)
    replanner: Replanner | None = None
    is_seeded: bool = False

    def __post_init__(self) -> None:
        slots = (replace(each, flows=with_ratios(each.flows, self.topology)) for each in self.slots)
        object.__setattr__(self, "slots", tuple(slots))
        if (mode := self.forecasting.forecast) != "known" and len(self.slots) < 2:
            raise InputError(
                f"--forecast {mode} takes a slot's forecast from earlier slots, and there is only "
                "one; give a series of traffic matrices, or flows in several slots"
            )

    def outlooks(self, load: float = 1.0) -> Iterator[Outlook]:
        """What the planner is told of each slot, and what is sent in it."""
        return outlooks(self.slots, self.forecasting, self.options.seed, load)

    def check_seed(self, planners: Iterable[tuple[str | Algorithm, Options]] = ()) -> None:
        """Warn if --seed has no effect, for a command that makes up no packets.

        The `planners` are by default its own algorithm, with its options.
        """
        if not (self.is_seeded or self.forecasting.forecast_error):
            warn_if_none_draws(self.options, planners or [(self.planner, self.options)])

    @cached_property
    def planner(self) -> str | Algorithm:
        """A built-in algorithm's name, or the user's function."""
        return self.function or resolve_algorithm(self.algorithm)

    @cached_property
    def planned_topology(self) -> Topology:
        """The network as the algorithm has it."""
        return topology_for(self.topology, self.planner)

    @property
    def flows(self) -> list[Macroflow]:
        return [flow for slot in self.slots for flow in slot.flows]


def load_scenario(
    topology: TopologyLike,
    flows: "FlowsLike | None" = None,
    *,
    slots: int | None = None,
    demands: int = DEFAULT_DEMANDS,
    capacity_unit: str | None = None,
    rate_unit: str | None = None,
    no_chains: bool = False,
    algorithm: str | Algorithm = DEFAULT_ALGORITHM,
    options: Options | None = None,
    forecasting: Forecasting | None = None,
) -> Scenario:
    """The checked input of a run, with its `topology`, `slots` and `options`.

    It has the first `slots` slots of the flows, or all of them; without any flows, drawn slots.
    Where the input has a demand matrix, its `demands` largest make the one slot. A series of
    matrices makes a slot of each.
    """
    given = Inputs("", None, "", slots, demands, rate_unit=rate_unit, no_chains=no_chains)
    slots, unit = given.slots, RateUnit(given.rate_unit)
    name, function, options = _algorithm(algorithm, options or Options())
    network_file, flows_file = (e if isinstance(e, str | Path) else None for e in (topology, flows))
    with CapacityUnit(Inputs("", capacity_unit=capacity_unit).capacity_unit) as bare:
        source = (
            topology_from(topology, bare)
            if network_file is None
            else load_source(network_file, bare)
        )
    is_in_memory = flows is not None and flows_file is None
    series = _series(source, Path(flows_file), given, unit) if flows_file else []
    offered = busiest(series)
    if not (series or is_in_memory):
        offered = _demands(source, flows_file, given.demands, unit)
    network = complete(source, offered, options.seed) if isinstance(source, Sketch) else source
    if no_chains and not offered:
        raise InputError(
            "--no-chains is for traffic matrices and other demands, and there are none"
        )
    drawn_on = _without_middleboxes(network) if no_chains else network
    is_drawn = not (is_in_memory or offered or flows_file)
    is_seeded = is_drawn or isinstance(source, Sketch)
    if is_in_memory:
        chosen = flows_from(flows, network, unit)[:slots]
    elif series:
        chosen = slots_of_series(drawn_on, series, options.seed)
        if any(flow.chain for slot in chosen for flow in slot.flows):
            warn(f"{flows_file}: each pair of switches gets a drawn chain; --no-chains gives none")
            is_seeded = True
    elif offered:
        chosen, is_seeded = (slot_of_demands(drawn_on, offered, options.seed),), True
    elif flows_file:
        chosen = read_flows(Path(flows_file), network, unit)[:slots]
    else:
        chosen = draw_slots(network, options.seed, slots or 1)
    if unit.mbps and not unit.is_used:
        raise InputError("--rate-unit is for --flows whose rates state no unit of their own")
    if not (offered or isinstance(given.demands, Default)):
        warn("--demands has no effect: it is for matrices and other demands, and there are none")
    if slots and len(chosen) < slots:
        warn(f"--slots asks for {slots}, and the flows have only {len(chosen)}")
    if isinstance(planner := function or resolve_algorithm(name), str):
        check_algorithm(planner, network, max(len(slot.flows) for slot in chosen))
    for sentence in unused_options(planner, options):
        warn(sentence)
    warn_if_none_redirects(options, [planner])
    files = tuple(Path(e) for e in (network_file, flows_file) if e and Path(e).is_file())
    forecasting = forecasting or Forecasting()
    options = options_for(planner, options, hedged=forecasting.forecast != "known")
    return Scenario(
        network, chosen, name, options, files, is_drawn, function, forecasting, is_seeded=is_seeded
    )


def _algorithm(algorithm: object, options: Options) -> tuple[str, Algorithm | None, Options]:
    """Its name, its function if it was given as one, and the options with those after its name."""
    if not isinstance(options, Options):
        raise InputError(f"options must be a p4steer.Options, not {options!r:.60}")
    if isinstance(algorithm, str | Path):
        name, options = apply_variant(str(algorithm), options)
        return name, None, options
    if not callable(algorithm):
        raise InputError(f"algorithm must be a name or a function, not {algorithm!r:.60}")
    return (function := Checked(algorithm)).name, function, options


def _without_middleboxes(network: Topology) -> Topology:
    return replace(network, switches=tuple(replace(e, middlebox=None) for e in network.switches))


def _switches(source: Topology | Sketch) -> list[str]:
    return list(source.positions if isinstance(source, Sketch) else source.switch)


def _series(source: Topology | Sketch, flows: Path, given: Inputs, unit: RateUnit) -> list[Matrix]:
    """The matrices in `flows`, if it is a series. With --demands, only the busiest pairs."""
    unit.is_required = flows.is_dir()
    series = read_series(flows, _switches(source), unit, given.slots) or []
    if isinstance(given.demands, Default) or len(pairs := busiest(series)) <= given.demands:
        return series
    kept = {demand.ends for demand in pairs[: given.demands]}
    fewer = [[demand for demand in matrix if demand.ends in kept] for matrix in series]
    _warn_of_rest(len(kept), len(pairs), list(chain(*fewer)), list(chain(*series)))
    return fewer


def _demands(
    source: Topology | Sketch, flows: str | Path | None, most: int, unit: RateUnit
) -> list[Demand]:
    """The largest demands of the flows file if it holds demands, or else of the network's file."""
    demands = source.demands if isinstance(source, Sketch) and not flows else []
    if flows and is_demand_file(Path(flows)):
        demands = read_demand_file(Path(flows), _switches(source), unit)
        if not demands:
            raise InputError(f"{flows}: has no demands above 0")
    largest = sorted(demands, key=lambda demand: -demand.rate_mbps)[:most]
    if len(largest) < len(demands):
        _warn_of_rest(len(largest), len(demands), largest, demands)
    return largest


def _warn_of_rest(count: int, of: int, taken: list[Demand], offered: list[Demand]) -> None:
    share = sum(each.rate_mbps for each in taken) / sum(each.rate_mbps for each in offered)
    warn(
        f"taking the {count} largest of {of} demands, {share:.0%} of the traffic; "
        "--demands takes more"
    )
