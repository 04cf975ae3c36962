"""What the phases of the search share: the problem, the effort that is left, and measures."""

import copy
import math
import threading
import time
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from control_plane.planning.joint import tuning
from control_plane.planning.joint.core import primitives
from control_plane.planning.joint.core.arrays import (
    NONE,
    FlagTable,
    Floats,
    FloatTable,
    Ints,
    Problem,
    State,
    problem_of,
    workspace_of,
)
from control_plane.planning.joint.core.paths import SOFT
from control_plane.planning.joint.core.primitives import WORK, charge_all, total_length
from control_plane.planning.joint.local_search import annealer, operators
from control_plane.planning.joint.relaxation.pricing import CheapestRoutes
from control_plane.planning.model.bounds import report_detours
from control_plane.planning.model.network import IndexedTopology
from control_plane.planning.model.plan import TOLERANCE, Options
from traffic.flows.macroflow import Macroflow

Band = tuple[float, float]
ANY_THETA: Band = (0.0, np.inf)


class Score(NamedTuple):
    """Less is better, in the order of the problem's own ranking."""

    rejected: int
    rejected_requests: float
    objective: float
    length: float


class Search:
    """For the `macroflows` that could be served out of a slot of `slot_flows`.

    A hedged search has `times`. The effort of a time limit counts from when it `started`.
    """

    def __init__(
        self,
        network: IndexedTopology,
        macroflows: Sequence[Macroflow],
        options: Options,
        slot_flows: int,
        started: float = 0.0,
        times: FloatTable | None = None,
    ) -> None:
        self.network, self.macroflows, self.options = network, macroflows, options
        self.slot_flows, self.is_hedged = slot_flows, times is not None
        problem = problem_of(network, macroflows, options, slot_flows, self.is_hedged)
        self.times = np.ones((1, len(problem.source))) if times is None else times
        """By outcome and flow, the rate over the forecast, which is the only outcome by default."""
        self.omega = 0.0 if problem.lowers_peak else options.omega
        self.most_routes = options.most_routes
        self.arcs = len(problem.head)
        self.scaled = self.arcs + problem.lowers_peak * len(problem.master)
        """The utilisation is that of the first so many resources: η2, or else the peak."""
        self.ceiling = 0.0
        """A utilisation below this is no better than this one."""
        self._take(problem, options.seed)
        full = min(self.flows, tuning.MOST_FLOWS_AT_FULL_WORK)
        self.default_work = (
            tuning.FIXED_WORK + (tuning.WORK_A_FLOW_AND_ARC * full + self.flows - full) * self.arcs
        )
        size = min(1.0, self.flows * self.arcs / tuning.TINY)
        self.effort = max(tuning.LEAST_EFFORT, size * size)
        """The share of the default work that the search takes in all."""
        self.is_small = self.flows * self.arcs <= tuning.SMALL
        """Whether there is time to route each flow to each controller, just to see."""
        self._started, self._time_limit_s = started, options.time_limit_s
        self.is_timed = bool(options.time_limit_s)
        self.abandoned = threading.Event()
        """Another thread may set this, to have the search end soon."""
        self.placing = 0.0
        """The share of the effort that it took to place every flow once."""

    def _take(self, problem: Problem, seed: int) -> None:
        self.problem, self.flows = problem, len(problem.source)
        self.space = workspace_of(problem, seed)
        self.mean_requests = float(problem.requests.sum()) / self.flows
        self.everyone = np.arange(self.flows, dtype=np.int32)
        self.limit_utilisation(1.0)

    def for_parts(self, problem: Problem, share: float) -> "Search":
        """A search of its own for these parts, with a share of the work, or of the time left."""
        other = copy.copy(self)
        other._take(problem, primitives.below(self.space.counters, 1 << 31))
        other.default_work, other.ceiling = int(self.default_work * share), 0.0
        if self._time_limit_s:
            other._started = time.perf_counter()
            other._time_limit_s = max(1e-9, self._time_limit_s * (1 - self.spent) * share)
            other.placing = self.placing * self._time_limit_s / other._time_limit_s
        return other

    def unhedged(self) -> "Search":
        """This search, with the forecast as its only outcome."""
        other = copy.copy(self)
        other.is_hedged, other.times = False, np.ones((1, self.flows))
        return other

    @cached_property
    def routes(self) -> CheapestRoutes:
        return CheapestRoutes(self.problem)

    @cached_property
    def detours(self) -> FloatTable:
        """For each macroflow and controller, the fewest extra hops to report there, or infinity."""
        return report_detours(self.network, self.macroflows, self.options)

    def may_report(self) -> FlagTable:
        """By flow and controller, within the stretch and the redirect ratio."""
        allowed: FlagTable = np.isfinite(self.detours) & (self.problem.most_redirected > 0)
        allowed[self.everyone, self.problem.master[self.problem.source]] = True
        return allowed

    def needs_alone(self) -> Floats:
        """The least utilisation that each flow causes on one route in an empty network."""
        return self.routes.needs_alone(self.network.widths)

    def reserve(self, seconds: float) -> None:
        """Keep so much of a time limit for what comes after the search."""
        if self._time_limit_s:
            self._time_limit_s = max(self._time_limit_s - seconds, 1e-9)

    @property
    def spent(self) -> float:
        """The share of the effort that is gone: of the time limit if there is one, else of work."""
        if self.abandoned.is_set():
            return np.inf
        if self._time_limit_s:
            return (time.perf_counter() - self._started) / self._time_limit_s
        return int(self.space.counters[WORK]) / (self.default_work * self.effort)

    @property
    def seconds_left(self) -> float:
        if self.abandoned.is_set():
            return 0.0
        return max(0.0, 1 - self.spent) * self._time_limit_s if self._time_limit_s else np.inf

    def has_time_for(self, placings: float) -> bool:
        """Whether a step may begin that takes so many times `placing`, and cannot be cut short."""
        if self.abandoned.is_set():
            return False
        return not self.is_timed or self.spent + placings * self.placing < 1

    def work_from_now(self, share: float = tuning.SLICE) -> int:
        """Where the count of work will stand after a share of the default effort.

        With a time limit that is cut to what half the time left allows, at the speed so far.
        """
        done, more = int(self.space.counters[WORK]), share * self.default_work
        if self._time_limit_s:
            more = min(
                more, max(self.default_work * tuning.SLICE / 100, done * (1 / self.spent - 1) / 2)
            )
        return int(done + more)

    def uniform(self) -> float:
        return primitives.uniform(self.space.counters)

    def shuffled(self, flows: Ints) -> Ints:
        order = flows.astype(np.int32)
        primitives.shuffle(self.space.counters, order)
        return order

    def copy(self, state: State) -> State:
        """Counts as work, with the Python around it, so that no loop can run for free."""
        self.space.counters[WORK] += 1500 + state.arcs.size // 32
        return state.copy()

    def anneal(self, start: Ints, costs: Floats, steps: int, heat: float) -> tuple[Ints, float]:
        """A controller for each flow, and their spread; see annealer.py."""
        return annealer.anneal(self.problem, start, costs, self.space.counters, steps, heat)

    def reassign(self, state: State, controllers: Ints) -> int:
        """Route each flow past its new controller. Gives a flow that has no such route, or NONE."""
        return operators.reassign(self.problem, state, self.space, controllers)

    def repair(
        self,
        state: State,
        band: Band,
        sweeps: int,
        share: float = tuning.SLICE,
        blame: Floats | None = None,
        mode: int = SOFT,
    ) -> bool:
        """Get under the limits within a `share` of the work, or say no; see operators.py."""
        until, blame = self.work_from_now(share), np.zeros(self.flows) if blame is None else blame
        return operators.repair(self.problem, state, self.space, band, sweeps, until, blame, mode)

    def limit_utilisation(self, utilisation: float) -> None:
        """Set every resource's limit to its capacity, and the scaled ones' to a share of theirs."""
        self.space.limit[:] = self.problem.capacity * (1 + TOLERANCE / 4)
        self.space.limit[: self.scaled] *= min(1.0, utilisation)

    def set_tolls(self, prices: Floats, mean_cost: float) -> None:
        """Have routes follow a bound's prices, at which the average flow pays `mean_cost`."""
        if mean_cost > 0:
            count = min(len(prices), len(self.space.toll))
            self.space.toll[:count] = prices[:count] * (tuning.MEAN_TOLL / mean_cost)

    def placed(self, state: State) -> Ints:
        return np.flatnonzero(state.length != NONE).astype(np.int32)

    def waiting(self, state: State) -> Ints:
        return np.flatnonzero(state.length == NONE).astype(np.int32)

    def band(self, state: State) -> Band:
        """The θ that a controller may have without η1 getting worse, or else the fullest one."""
        if self.problem.lowers_peak and self.ceiling:
            return 0.0, self.fullest_controller(state)
        return (float(state.theta.min()), float(state.theta.max())) if self.omega else ANY_THETA

    def eta1(self, state: State, spread: float | None = None) -> float:
        spread = float(np.ptp(state.theta)) if spread is None else spread
        return len(state.theta) * spread / max(1.0, float(state.theta.sum()))

    def fullest_controller(self, state: State) -> float:
        return float((state.theta * self.problem.controller_scale).max())

    def utilisation(self, state: State) -> float:
        load, capacity = state.load[: self.scaled], self.problem.capacity[: self.scaled]
        return float((load / np.where(capacity > 0, capacity, np.inf)).max(initial=0.0))

    def by_outcome(self, problem: Problem, state: State) -> FloatTable:
        """For a plan with any parts, the utilisation of each scaled resource in each outcome."""
        loads, state = np.zeros((len(self.times), self.scaled)), state.with_own_loads()
        for load, times in zip(loads, self.times, strict=True):
            charge_all(problem._replace(rate=problem.rate * times[problem.owner]), state)
            load[:] = state.load[: self.scaled]
        capacity = self.problem.capacity[: self.scaled]
        return loads / np.where(capacity > 0, capacity, np.inf)

    def objective(self, eta1: float, utilisation: float) -> float:
        return self.omega * eta1 + (1 - self.omega) * utilisation

    def score(self, state: State) -> Score:
        utilisation = max(self.utilisation(state), self.ceiling * (1 + TOLERANCE))
        return self._score(self.problem, state, utilisation)

    def score_of(self, problem: Problem, state: State) -> Score:
        """Of a plan with any parts, over all outcomes, and with no regard for the ceiling."""
        peaks = self.by_outcome(problem, state).max(axis=1, initial=0.0)
        return self._score(problem, state, math.fsum(peaks) / len(peaks))

    def _score(self, problem: Problem, state: State, utilisation: float) -> Score:
        out = state.length == NONE
        objective = self.objective(self.eta1(state), utilisation)
        requests, length = float(problem.requests[out].sum()), total_length(problem, state)
        return Score(int(out.sum()), requests, round(objective, 10), length)
