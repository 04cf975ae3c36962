"""Running an algorithm, and holding it to the validator."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from importlib import import_module

from control_plane.planning.model.metrics import Metrics, metrics_of
from control_plane.planning.model.plan import Algorithm, Bottlenecks, Decision, Options, Solution
from control_plane.planning.model.rejection import explained
from control_plane.planning.model.validator import PlannedLoads, rate_blind, validate
from control_plane.planning.paper.rl_rfrd import Delegate
from topologies.errors import InputError, unknown
from topologies.model import Topology
from traffic.flows.macroflow import Macroflow, Slot


@dataclass(frozen=True)
class BuiltIn:
    """A function of the algorithm's name in `module`, which is imported only when it is used.

    One that `delegates` has the running local controllers do their part.
    """

    module: str
    delegates: bool = False
    one_controller: bool = False
    most_flows_by_links: float = math.inf


ALGORITHMS = {
    "rl_rfrd": BuiltIn("control_plane.planning.paper.rl_rfrd", delegates=True),
    "rdmar": BuiltIn("control_plane.planning.paper.baselines", delegates=True),
    "mat": BuiltIn("control_plane.planning.paper.baselines", one_controller=True),
    "shortest": BuiltIn("control_plane.planning.paper.baselines"),
    "opt": BuiltIn("control_plane.planning.exact.opt", most_flows_by_links=100_000),
    "joint": BuiltIn("control_plane.planning.joint.planner"),
}


@dataclass(frozen=True)
class SlotPlan:
    """A valid plan for one slot, with its decisions in the order of the slot's flows.

    `lower_bound`, `proven`, `figures` and `bottlenecks` are the algorithm's own claims; see
    Solution.
    """

    slot: Slot
    decisions: tuple[Decision, ...]
    loads: PlannedLoads
    metrics: Metrics
    seconds: float
    lower_bound: float | None = None
    proven: bool | None = None
    figures: dict[str, float] = field(default_factory=dict)
    bottlenecks: Bottlenecks | None = None

    @property
    def gap(self) -> float | None:
        """How far above the lower bound the objective is, as a share of the objective."""
        if self.lower_bound is None:
            return None
        return (
            max(0.0, 1 - self.lower_bound / self.metrics.objective)
            if self.metrics.objective
            else 0.0
        )


def find_algorithm(algorithm: str | Algorithm, delegate: Delegate | None = None) -> Algorithm:
    if not isinstance(algorithm, str):
        return algorithm
    entry = ALGORITHMS[algorithm]
    function: Callable[..., Solution] = getattr(import_module(entry.module), algorithm)
    return partial(function, delegate=delegate) if entry.delegates else function


def check_algorithm(name: str, topology: Topology, flows: int) -> None:
    """Raise an InputError if there is no such algorithm, or a slot is too large for it."""
    if name not in ALGORITHMS:
        raise InputError(unknown("algorithm", name, ALGORITHMS))
    if flows * len(topology.links) > (most := ALGORITHMS[name].most_flows_by_links):
        raise InputError(
            f"{name} takes at most {most:,} flows × links, and a slot has "
            f"{flows} × {len(topology.links)}; use joint"
        )


def topology_for(topology: Topology, algorithm: str | Algorithm) -> Topology:
    """The network that an algorithm runs on. `mat` has only the largest local controller."""
    if not (
        isinstance(algorithm, str)
        and algorithm in ALGORITHMS
        and ALGORITHMS[algorithm].one_controller
    ):
        return topology
    only = max(topology.controllers, key=lambda controller: controller.capacity)
    switches = tuple(replace(switch, controller=only.id) for switch in topology.switches)
    return replace(topology, controllers=(only,), switches=switches)


def plan_slot(
    topology: Topology,
    slot: Slot,
    algorithm: str | Algorithm = "rl_rfrd",
    options: Options | None = None,
) -> SlotPlan:
    """Plan one slot. Raises InvalidPlan if the algorithm breaks a rule of the problem."""
    if isinstance(algorithm, str):
        check_algorithm(algorithm, topology, len(slot.flows))
    topology, options = topology_for(topology, algorithm), options or Options()
    solution, seconds = solve(topology, slot.flows, find_algorithm(algorithm), options)
    return checked_plan(topology, slot, solution, options, seconds)


def solve(
    topology: Topology, flows: Sequence[Macroflow], algorithm: Algorithm, options: Options
) -> tuple[Solution, float]:
    """The algorithm's answer, not yet validated, and the seconds that it took."""
    started = time.perf_counter()
    seen = rate_blind(flows) if options.rate_blind else flows
    solution = _as_solution(algorithm(topology, seen, options))
    if options.rate_blind:
        validate(topology, seen, solution.decisions, options)
        blind = solution.decisions
        solution = Solution(
            blind if options.allow_overload else _at_true_rates(topology, flows, blind, options)
        )
    return solution, time.perf_counter() - started


def checked_plan(
    topology: Topology,
    slot: Slot,
    answer: Solution | Sequence[Decision],
    options: Options,
    seconds: float = 0.0,
) -> SlotPlan:
    """Validate an algorithm's answer, and work out its loads and metrics."""
    solution = _as_solution(answer)
    loads = validate(topology, slot.flows, solution.decisions, options)
    decision_of = {decision.id: decision for decision in solution.decisions}
    ordered = tuple(decision_of[flow.id] for flow in slot.flows)
    metrics = metrics_of(topology, ordered, loads, options)
    bound = solution.lower_bound
    # A bound that is met can come out above the objective in the last digits.
    if bound is not None and metrics.objective < bound <= metrics.objective + 1e-9:
        bound = metrics.objective
    claims = (bound, solution.proven, solution.figures, solution.bottlenecks)
    return SlotPlan(slot, ordered, loads, metrics, seconds, *claims)


def _as_solution(answer: Solution | Sequence[Decision]) -> Solution:
    return answer if isinstance(answer, Solution) else Solution(tuple(answer))


def _at_true_rates(
    topology: Topology, flows: Sequence[Macroflow], blind: Sequence[Decision], options: Options
) -> tuple[Decision, ...]:
    """Keep the blind routes. A flow that then overfills a link is rejected, in the slot's order."""
    blind_of = {decision.id: decision for decision in blind}
    placed = [blind_of[flow.id] for flow in flows if blind_of[flow.id].accepted]
    return tuple(
        Decision(decision.id, reason="at its true rate it overfills a link of its rate-blind route")
        if blind_of[decision.id].accepted and not decision.accepted
        else blind_of[decision.id]
        for decision in explained(topology, flows, placed, options)
    )
