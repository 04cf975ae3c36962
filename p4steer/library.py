"""p4steer from Python. These are plain functions, and work in a notebook as in a script."""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any, TypeVar

from control_plane.planning import planner
from control_plane.planning.model import validator
from control_plane.planning.model.plan import Algorithm, Decision, Options
from p4steer.inputs.scenario import FlowsLike, Scenario, TopologyLike, load_scenario
from p4steer.inputs.settings import (
    DEFAULT_ALGORITHM,
    Dynamics,
    Forecasting,
    Inputs,
    Saving,
    Setup,
    WhatIf,
)
from p4steer.inputs.user_algorithm import resolve_algorithm
from p4steer.inputs.variants import apply_variant
from p4steer.planning import plan_scenario
from p4steer.views.results import Results
from p4steer_base.errors import InputError, unknown
from p4steer_base.running import run_blocking
from p4steer_base.settings import flag_of
from topologies.model import Topology
from traffic.flows.macroflow import Macroflow, Slot
from traffic.flows.objects import with_ratios
from traffic.simulation import Simulation

Function = TypeVar("Function", bound=Callable[..., Any])

_POSITIONAL = ("topology", "flows", "algorithm")


def lists_settings(*groups: Any) -> Callable[[Function], Function]:
    """Add each keyword and its help to a function's docstring."""

    def add(function: Function) -> Function:
        declared = (e for group in groups for e in fields(group) if e.name not in _POSITIONAL)
        lines = (f"\n    {each.name}: {each.metadata['text']}" for each in declared)
        function.__doc__ = f"{function.__doc__}\n    The settings are:\n{''.join(lines)}"
        return function

    return add


@lists_settings(Inputs, Forecasting, WhatIf, Saving, Options)
def plan(
    topology: TopologyLike,
    flows: "FlowsLike | None" = None,
    *,
    algorithm: str | Algorithm = DEFAULT_ALGORITHM,
    **settings: Any,
) -> Results:
    """Plan each slot, and send nothing. Raises InputError for bad input.

    `topology` is a Topology, a NetworkX graph, a dict, a name or a path. `flows` is a DataFrame, a
    list of dicts or Macroflows, or a path; without it, flows are drawn. `algorithm` is a name or
    your own function.
    """
    scenario, (what_if, saving, _) = scenario_and_settings(
        topology, flows, algorithm, settings, WhatIf, Saving, Forecasting
    )
    return plan_scenario(scenario, what_if, saving.out)


@lists_settings(Inputs, Forecasting, Setup, Simulation, Dynamics, Options)
def simulate(
    topology: TopologyLike,
    flows: "FlowsLike | None" = None,
    *,
    algorithm: str | Algorithm = DEFAULT_ALGORITHM,
    **settings: Any,
) -> Results:
    """Plan each slot as `plan` does, and send its packets on the simulator.

    Nothing is saved without `out`. With `backend`, the packets go through an emulated network.
    """
    from p4steer.run import run_scenario  # Planning alone needs none of what this imports.

    settings = {"backend": "simulator"} | settings
    scenario, (setup, simulation, dynamics, _) = scenario_and_settings(
        topology, flows, algorithm, settings, Setup, Simulation, Dynamics, Forecasting
    )
    running = run_scenario(scenario, **vars(setup), dynamics=dynamics, simulation=simulation)
    return run_blocking(running).results


def plan_slot(
    topology: Topology,
    slot: Slot,
    algorithm: str | Algorithm = DEFAULT_ALGORITHM,
    options: Options | None = None,
    previous: planner.SlotPlan | None = None,
) -> planner.SlotPlan:
    """One slot's plan as objects: its `decisions`, `loads` and `metrics`. Raises InvalidPlan."""
    if isinstance(algorithm, str):
        name, options = apply_variant(algorithm, options or Options())
        algorithm = resolve_algorithm(name)
    slot = replace(slot, flows=with_ratios(slot.flows, topology))
    return planner.plan_slot(topology, slot, algorithm, options, previous)


def fits(
    topology: Topology, flows: Sequence[Macroflow], decisions: Sequence[Decision], options: Options
) -> bool:
    """Whether `decisions`, which may leave flows out, break no rule."""
    return validator.fits(topology, with_ratios(flows, topology), decisions, options)


def scenario_and_settings(
    topology: TopologyLike,
    flows: "FlowsLike | None",
    algorithm: str | Algorithm,
    keywords: dict[str, Any],
    *groups: Any,
) -> tuple[Scenario, list[Any]]:
    """The scenario, and one object for each of these dataclasses of settings."""
    given = _by_group(keywords, Inputs, Options, *groups)
    made = [group(**given[group]) for group in groups]
    more = {"options": Options(**given[Options]), "algorithm": algorithm, **given[Inputs]}
    forecasting = Forecasting(**given.get(Forecasting, {}))
    return load_scenario(topology, flows, forecasting=forecasting, **more), made


def settings_of(keywords: dict[str, Any], *groups: Any) -> list[Any]:
    """One object for each of these dataclasses of settings."""
    return [group(**given) for group, given in _by_group(keywords, *groups).items()]


def _by_group(keywords: dict[str, Any], *groups: Any) -> dict[Any, dict[str, Any]]:
    """A keyword is a field's name or its flag's. An object may be given whole, as `options=`."""
    given: dict[Any, dict[str, Any]] = {group: {} for group in groups}
    homes = {
        keyword: (group, each.name)
        for group in given
        for each in fields(group)
        for keyword in (flag_of(each)[2:].replace("-", "_"), each.name)
    }
    wholes = {group.__name__.lower(): group for group in groups if group is not Inputs}
    for keyword, value in keywords.items():
        if keyword in homes:
            given[homes[keyword][0]][homes[keyword][1]] = value
        elif keyword not in wholes:
            raise InputError(unknown("setting", keyword, homes))
        elif isinstance(value, group := wholes[keyword]):
            given[group] = vars(value) | given[group]
        elif value is not None:
            raise InputError(f"{keyword} must be a p4steer.{group.__name__}, not {value!r:.60}")
    return given
