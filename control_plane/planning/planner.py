"""Running an algorithm, and holding it to the validator."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from importlib import import_module
from inspect import signature
from typing import Literal

from control_plane.planning.model.metrics import Metrics, metrics_of
from control_plane.planning.model.moves import PreviousSlot, moved_share
from control_plane.planning.model.outcomes import Rates
from control_plane.planning.model.plan import Algorithm, Bottlenecks, Decision, Options, Solution
from control_plane.planning.model.rejection import explained
from control_plane.planning.model.validator import PlannedLoads, checked_bound, rate_blind, validate
from control_plane.planning.paper.rl_rfrd import Delegate
from p4steer_base.errors import InputError, unknown
from p4steer_base.phrases import listed, percent
from topologies.model import Topology
from traffic.flows.macroflow import Macroflow, Slot


@dataclass(frozen=True)
class BuiltIn:
    """A function of the algorithm's name in `module`, which is imported only when it is used.

    One that `delegates` has the running local controllers do their part. It can lower any of its
    `objectives`, of which the first is its default. It shares a flow among `routes` unless it is
    told a number, and never if that is None. It `uses` those of the _OPTIONAL options. One that
    uses `hedge` also takes outcomes. One that `redirects` may report a flow past its source.
    """

    module: str
    delegates: bool = False
    one_controller: bool = False
    most_flows_by_links: float = math.inf
    objectives: tuple[Literal["paper", "peak"], ...] = ("paper",)
    routes: int | None = None
    why_unshared: str = "it gives each flow one route"
    limits_moves: bool = False
    uses: tuple[str, ...] = ()
    redirects: bool = True


# Any algorithm may be given these, though few of them act on each.
_OPTIONAL = {
    "split_chains": "--split-chains",
    "time_limit_s": "--time-limit",
    "randomised_rounding": "--randomised-rounding",
    "hedge": "--hedge",
}
_BASELINES = "control_plane.planning.paper.baselines"
_JOINT = "control_plane.planning.joint.planner"
_ROUNDS, _SEARCHES = ("randomised_rounding",), ("split_chains", "time_limit_s")
_HEDGES = (*_SEARCHES, "hedge")

ALGORITHMS = {
    "rl_rfrd": BuiltIn("control_plane.planning.paper.rl_rfrd", delegates=True, uses=_ROUNDS),
    "rdmar": BuiltIn(_BASELINES, delegates=True, uses=_ROUNDS, redirects=False),
    "mat": BuiltIn(_BASELINES, one_controller=True, redirects=False),
    "shortest": BuiltIn(_BASELINES, redirects=False),
    "ecmp": BuiltIn("control_plane.planning.ecmp", routes=8, redirects=False),
    "greedy": BuiltIn("control_plane.planning.greedy", redirects=False),
    "opt": BuiltIn(
        "control_plane.planning.exact.opt",
        most_flows_by_links=100_000,
        objectives=("paper", "peak"),
        why_unshared="its proofs are for whole flows, which make an integer program",
        uses=_SEARCHES,
    ),
    "joint": BuiltIn(
        _JOINT, objectives=("paper", "peak"), routes=1, limits_moves=True, uses=_HEDGES
    ),
    "headroom": BuiltIn(_JOINT, objectives=("peak",), routes=4, limits_moves=True, uses=_HEDGES),
}
# A user's function gets all the options, but not the slot before.
_USERS_OWN = BuiltIn("", objectives=("paper", "peak"), routes=1, uses=tuple(_OPTIONAL))


@dataclass(frozen=True)
class SlotPlan:
    """A valid plan for one slot, with its decisions in the order of the slot's flows.

    `lower_bound`, `proven`, `figures`, `bottlenecks` and `notes` are the algorithm's own claims;
    see Solution.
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
    notes: tuple[str, ...] = ()

    @property
    def as_previous(self) -> PreviousSlot:
        return PreviousSlot(self.slot.flows, self.decisions)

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


def options_for(algorithm: str | Algorithm, options: Options, hedged: bool = False) -> Options:
    """The options with the algorithm's own objective and number of routes where none is given.

    That objective is the peak for a plan that is `hedged` against outcomes, or by `options.hedge`.
    Raises an InputError for an option that has no meaning for the algorithm.
    """
    entry, name = _entry_of(algorithm)

    def refusal(option: str, can: Callable[[BuiltIn], object]) -> str:
        return f"{name} does not take {option}, which is for {_names_of(can)}"

    problems, objective = [], _objective(entry, options, hedged)
    if objective not in entry.objectives:
        problems.append(refusal(f"--objective {objective}", lambda e: _chooses(e, objective)))
    if options.most_routes > 1 and not entry.routes:
        refused = refusal(f"--max-routes {options.max_routes}", lambda e: e.routes)
        problems.append(f"{refused}: {entry.why_unshared}")
    if options.max_moved is not None and not entry.limits_moves:
        problems.append(refusal("--max-moved", lambda e: e.limits_moves))
    if options.allow_overload and not options.rate_blind and entry is not _USERS_OWN:
        problems.append(f"--allow-overload needs --rate-blind: otherwise {name} overfills nothing")
    if problems:
        raise InputError(*problems)
    return replace(options, objective=objective, max_routes=options.max_routes or entry.routes or 1)


def unused_options(algorithm: str | Algorithm, options: Options) -> list[str]:
    """A sentence for each option that is given and allowed, but does not change the plan."""
    entry, name = _entry_of(algorithm)
    unused = [
        f"{flag} has no effect on {name}; it is for {_names_of(partial(_uses, option))}"
        for option, flag in _OPTIONAL.items()
        if getattr(options, option) and option not in entry.uses
    ]
    lowers_peak = _objective(entry, options) == "peak"
    if lowers_peak and options.omega != Options.omega and entry is not _USERS_OWN:
        unused.append(f"--omega has no effect on {name} while it lowers the peak")
    return unused


def redirects(algorithm: str | Algorithm) -> bool:
    return _entry_of(algorithm)[0].redirects


def _entry_of(algorithm: str | Algorithm) -> tuple[BuiltIn, str]:
    if isinstance(algorithm, str) and algorithm in ALGORITHMS:
        return ALGORITHMS[algorithm], algorithm
    return _USERS_OWN, "your own algorithm"


def _objective(entry: BuiltIn, options: Options, hedged: bool = False) -> Literal["paper", "peak"]:
    hedges = (hedged or options.hedge) and "hedge" in entry.uses and entry is not _USERS_OWN
    return options.objective or ("peak" if hedges else entry.objectives[0])


def _chooses(entry: BuiltIn, objective: str) -> bool:
    return objective in entry.objectives and "peak" in entry.objectives


def _uses(option: str, entry: BuiltIn) -> bool:
    return option in entry.uses


def _names_of(test: Callable[[BuiltIn], object]) -> str:
    return listed((name for name, entry in ALGORITHMS.items() if test(entry)), len(ALGORITHMS))


def topology_for(topology: Topology, algorithm: str | Algorithm) -> Topology:
    """The network that an algorithm runs on. `mat` has only the largest local controller."""
    if not _entry_of(algorithm)[0].one_controller:
        return topology
    only = max(topology.controllers, key=lambda controller: controller.capacity)
    switches = tuple(replace(switch, controller=only.id) for switch in topology.switches)
    return replace(topology, controllers=(only,), switches=switches)


def plan_slot(
    topology: Topology,
    slot: Slot,
    algorithm: str | Algorithm = "rl_rfrd",
    options: Options | None = None,
    previous: SlotPlan | PreviousSlot | None = None,
    outcomes: Sequence[Rates] = (),
) -> SlotPlan:
    """Plan one slot. Raises InvalidPlan if the algorithm breaks a rule of the problem.

    The plan of the slot before, `previous`, is what `metrics.moved` and `max_moved` count from.
    `joint` and `headroom` lower their mean over the `outcomes`; other algorithms ignore those.
    """
    if isinstance(algorithm, str):
        check_algorithm(algorithm, topology, len(slot.flows))
    topology = topology_for(topology, algorithm)
    options = options_for(algorithm, options or Options(), hedged=bool(outcomes))
    before = previous.as_previous if isinstance(previous, SlotPlan) else previous
    function = find_algorithm(algorithm)
    solution, seconds = solve(topology, slot.flows, function, options, before, outcomes)
    return checked_plan(topology, slot, solution, options, seconds, before)


def solve(
    topology: Topology,
    flows: Sequence[Macroflow],
    algorithm: Callable[..., Solution | Sequence[Decision]],
    options: Options,
    previous: PreviousSlot | None = None,
    outcomes: Sequence[Rates] = (),
) -> tuple[Solution, float]:
    """The algorithm's answer, not yet validated, and the seconds that it took.

    The `options` are those that `options_for` gives, here and in `checked_plan`. The `outcomes` go
    only to an algorithm that has a parameter of that name.
    """
    if outcomes and "outcomes" in signature(algorithm).parameters:
        algorithm = partial(algorithm, outcomes=outcomes)
    if previous and options.max_moved is not None:
        algorithm = partial(algorithm, previous=previous)
    started = time.perf_counter()
    seen = rate_blind(flows) if options.rate_blind else flows
    solution = _as_solution(algorithm(topology, seen, options))
    if options.rate_blind:
        validate(topology, seen, solution.decisions, options)
        blind = solution.decisions
        solution = Solution(
            blind if options.allow_overload else _at_true_rates(topology, flows, blind, options),
            notes=solution.notes,
        )
    return solution, time.perf_counter() - started


def checked_plan(
    topology: Topology,
    slot: Slot,
    answer: Solution | Sequence[Decision],
    options: Options,
    seconds: float = 0.0,
    previous: PreviousSlot | None = None,
) -> SlotPlan:
    """Validate an algorithm's answer, and work out its loads and metrics."""
    solution = _as_solution(answer)
    loads = validate(topology, slot.flows, solution.decisions, options)
    decision_of = {decision.id: decision for decision in solution.decisions}
    ordered = tuple(decision_of[flow.id] for flow in slot.flows)
    metrics = metrics_of(topology, ordered, loads, options)
    if previous:
        metrics = replace(metrics, moved=moved_share(slot.flows, ordered, previous))
    bound = solution.lower_bound
    if bound is not None:
        bound = checked_bound(bound, metrics.objective)
    notes, most = solution.notes, options.max_moved
    if options.rate_blind and most is not None and (metrics.moved or 0) > most + 1e-9 and not notes:
        notes = (
            f"{percent(metrics.moved or 0)} of the traffic moved, over --max-moved {most:g}: "
            "flows that had stayed were rejected at their true rates",
        )
    claims = (bound, solution.proven, solution.figures, solution.bottlenecks, notes)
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
