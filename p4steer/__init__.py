"""A P4 testbed for traffic-aware middlebox steering. docs/running.md describes these names."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from control_plane.errors import InvalidPlan
    from control_plane.planning.model.plan import Decision, Options
    from control_plane.planning.model.validator import fits
    from control_plane.planning.planner import plan_slot
    from p4steer.inputs.dynamics import Dynamics
    from p4steer.inputs.scenario import load_scenario
    from p4steer.run import run_scenario
    from topologies.errors import InputError
    from topologies.model import Topology
    from traffic.flows.macroflow import Macroflow, Slot
    from traffic.packets.true_rates import Simulation

__all__ = [
    "Decision",
    "Dynamics",
    "InputError",
    "InvalidPlan",
    "Macroflow",
    "Options",
    "Simulation",
    "Slot",
    "Topology",
    "fits",
    "load_scenario",
    "plan_slot",
    "run_scenario",
]

# Each name is imported at its first use, so that the command line starts without the solver.
_HOMES = {
    "Decision": "control_plane.planning.model.plan",
    "Dynamics": "p4steer.inputs.dynamics",
    "InputError": "topologies.errors",
    "InvalidPlan": "control_plane.errors",
    "Macroflow": "traffic.flows.macroflow",
    "Options": "control_plane.planning.model.plan",
    "Simulation": "traffic.packets.true_rates",
    "Slot": "traffic.flows.macroflow",
    "Topology": "topologies.model",
    "fits": "control_plane.planning.model.validator",
    "load_scenario": "p4steer.inputs.scenario",
    "plan_slot": "control_plane.planning.planner",
    "run_scenario": "p4steer.run",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'p4steer' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
