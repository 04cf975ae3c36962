"""A P4 testbed for traffic-aware middlebox steering. docs/python.md describes these names."""

from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from control_plane.errors import AlgorithmFailed as AlgorithmFailed
    from control_plane.errors import InvalidPlan as InvalidPlan
    from control_plane.planning.model.plan import Decision as Decision
    from control_plane.planning.model.plan import Options as Options
    from control_plane.planning.model.plan import Route as Route
    from data_plane.errors import CallbackFailed as CallbackFailed
    from data_plane.errors import Runaway as Runaway
    from p4steer.inputs.scenario import load_scenario as load_scenario
    from p4steer.inputs.settings import Dynamics as Dynamics
    from p4steer.inputs.settings import Forecasting as Forecasting
    from p4steer.inputs.user_algorithm import State as State
    from p4steer.library import fits as fits
    from p4steer.library import plan as plan
    from p4steer.library import plan_slot as plan_slot
    from p4steer.library import simulate as simulate
    from p4steer.own_p4.network import P4Network as P4Network
    from p4steer.run import run_scenario as run_scenario
    from p4steer.studies.questions.library import place as place
    from p4steer.studies.questions.library import whatif as whatif
    from p4steer.views.results import Results as Results
    from p4steer.views.saved_results import read_results as read_results
    from p4steer_base.errors import InputError as InputError
    from topologies.model import Topology as Topology
    from traffic.flows.macroflow import Macroflow as Macroflow
    from traffic.flows.macroflow import Slot as Slot
    from traffic.simulation import Simulation as Simulation

__version__ = "0.2.0"

# Each name is imported at its first use, so that the command line starts without the solver.
_EXPORTS = {
    "control_plane.errors": "AlgorithmFailed InvalidPlan",
    "control_plane.planning.model.plan": "Decision Options Route",
    "data_plane.errors": "CallbackFailed Runaway",
    "p4steer.inputs.scenario": "load_scenario",
    "p4steer.inputs.settings": "Dynamics Forecasting",
    "p4steer.inputs.user_algorithm": "State",
    "p4steer.library": "fits plan plan_slot simulate",
    "p4steer.views.results": "Results",
    "p4steer.views.saved_results": "read_results",
    "p4steer.own_p4.network": "P4Network",
    "p4steer.studies.questions.library": "place whatif",
    "p4steer.run": "run_scenario",
    "p4steer_base.errors": "InputError",
    "topologies.model": "Topology",
    "traffic.flows.macroflow": "Macroflow Slot",
    "traffic.simulation": "Simulation",
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names.split()}
__all__ = sorted(_HOMES)
_PACKAGES = ("control_plane", "data_plane", "p4src", "topologies", "traffic")


def _refuse_shadows() -> None:
    """Python looks beside a script first, so a user's traffic.py would hide our `traffic`."""
    ours = Path(__file__).resolve().parent.parent
    for name in _PACKAGES:
        found = spec.origin if (spec := find_spec(name)) else None
        if found and Path(found).resolve() != ours / name / "__init__.py":
            raise ImportError(
                f"{found} hides p4steer's own package {name!r}; give it another name", path=found
            )


_refuse_shadows()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'p4steer' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
