"""Running an algorithm by name, and holding it to the validator."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

from control_plane.planning.metrics import Metrics, metrics_of
from control_plane.planning.plan import Algorithm, Decision, Options
from control_plane.planning.rl_rfrd import rl_rfrd
from control_plane.planning.validator import PlannedLoads, validate
from topologies.errors import InputError, unknown
from topologies.model import Topology
from traffic.macroflow import Slot

ALGORITHMS: dict[str, Algorithm] = {"rl_rfrd": rl_rfrd}


@dataclass(frozen=True)
class SlotPlan:
    """A valid plan for one slot, with its decisions in the order of the slot's flows."""

    slot: Slot
    decisions: tuple[Decision, ...]
    loads: PlannedLoads
    metrics: Metrics
    seconds: float


def find_algorithm(name: str) -> Algorithm:
    if name not in ALGORITHMS:
        raise InputError(unknown("algorithm", name, ALGORITHMS))
    return ALGORITHMS[name]


def plan_slot(
    topology: Topology,
    slot: Slot,
    algorithm: str | Algorithm = "rl_rfrd",
    options: Options | None = None,
) -> SlotPlan:
    """Plan one slot. Raises InvalidPlan if the algorithm breaks a rule of the problem."""
    run = find_algorithm(algorithm) if isinstance(algorithm, str) else algorithm
    options = options or Options()
    started = time.perf_counter()
    decisions = run(topology, slot.flows, options)
    return checked_plan(topology, slot, decisions, options, time.perf_counter() - started)


def checked_plan(
    topology: Topology,
    slot: Slot,
    decisions: Sequence[Decision],
    options: Options,
    seconds: float = 0.0,
) -> SlotPlan:
    """Validate decisions that were made elsewhere, and work out their loads and metrics."""
    decision_of = {decision.id: decision for decision in decisions}
    loads = validate(topology, slot.flows, decisions, options)
    ordered = tuple(decision_of[flow.id] for flow in slot.flows)
    return SlotPlan(slot, ordered, loads, metrics_of(topology, ordered, loads, options), seconds)
