"""What the phases of the search share: the problem, the effort that is left, and measures."""

import threading
import time
from functools import cached_property
from typing import NamedTuple

import numpy as np

from control_plane.planning.joint import primitives
from control_plane.planning.joint.arrays import NONE, Floats, Ints, Problem, State, workspace_of
from control_plane.planning.joint.pricing import CheapestRoutes
from control_plane.planning.joint.primitives import WORK
from control_plane.planning.model.plan import TOLERANCE, Options

# Work is counted in arcs looked at. The default is a fixed part, and a part for each flow and arc.
_FIXED_WORK, _WORK_A_FLOW_AND_ARC = 13_000_000, 17
# Past this many, flows are so small that few need moving, and each adds only 1 for each arc.
_MOST_FLOWS_AT_FULL_WORK = 5_000
# What the average flow pays at a bound's prices, in hops.
_MEAN_TOLL = 60.0
# Compiled code comes back after this share of the default, unless it is given another.
_SLICE = 0.03
_SMALL = 100_000

Band = tuple[float, float]
ANY_THETA: Band = (0.0, np.inf)


class Score(NamedTuple):
    """Less is better, in the order of the problem's own ranking."""

    rejected: int
    rejected_requests: float
    objective: float
    hops: int


class Search:
    def __init__(self, problem: Problem, options: Options, started: float) -> None:
        self.problem, self.omega = problem, options.omega
        self.space = workspace_of(problem, options.seed)
        self.arcs, self.flows = len(problem.head), len(problem.source)
        full = min(self.flows, _MOST_FLOWS_AT_FULL_WORK)
        self.default_work = (
            _FIXED_WORK + (_WORK_A_FLOW_AND_ARC * full + self.flows - full) * self.arcs
        )
        self.is_small = self.flows * self.arcs <= _SMALL
        """Whether there is time to route each flow to each controller, just to see."""
        self._started, self._time_limit_s = started, options.time_limit_s
        self.is_timed = bool(options.time_limit_s)
        self.abandoned = threading.Event()
        """Another thread may set this, to have the search end soon."""
        self.placing = 0.0
        """The share of the effort that it took to place every flow once."""
        self.everyone = np.arange(self.flows, dtype=np.int32)
        self.limit_links(1.0)

    @cached_property
    def routes(self) -> CheapestRoutes:
        return CheapestRoutes(self.problem)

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
        return int(self.space.counters[WORK]) / self.default_work

    def has_time_for(self, placings: float) -> bool:
        """Whether a step may begin that takes so many times `placing`, and cannot be cut short."""
        if self.abandoned.is_set():
            return False
        return not self.is_timed or self.spent + placings * self.placing < 1

    def work_from_now(self, share: float = _SLICE) -> int:
        """Where the count of work will stand after a share of the default effort.

        With a time limit that is cut to what half the time left allows, at the speed so far.
        """
        done, more = int(self.space.counters[WORK]), share * self.default_work
        if self._time_limit_s:
            more = min(more, max(self.default_work * _SLICE / 100, done * (1 / self.spent - 1) / 2))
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

    def limit_links(self, utilisation: float) -> None:
        """Set every resource's limit to its capacity, and the links' to a share of theirs."""
        self.space.limit[:] = self.problem.capacity * (1 + TOLERANCE / 4)
        self.space.limit[: self.arcs] *= min(1.0, utilisation)

    def set_tolls(self, prices: Floats, mean_cost: float) -> None:
        """Have routes follow a bound's prices, at which the average flow pays `mean_cost`."""
        if mean_cost > 0:
            count = min(len(prices), len(self.space.toll))
            self.space.toll[:count] = prices[:count] * (_MEAN_TOLL / mean_cost)

    def placed(self, state: State) -> Ints:
        return np.flatnonzero(state.length != NONE).astype(np.int32)

    def waiting(self, state: State) -> Ints:
        return np.flatnonzero(state.length == NONE).astype(np.int32)

    def band(self, state: State) -> Band:
        """The θ that a controller may have without η1 getting worse, where η1 counts."""
        return (float(state.theta.min()), float(state.theta.max())) if self.omega else ANY_THETA

    def eta1(self, state: State, spread: float | None = None) -> float:
        spread = float(np.ptp(state.theta)) if spread is None else spread
        return len(state.theta) * spread / max(1.0, float(state.theta.sum()))

    def eta2(self, state: State) -> float:
        shares = state.load[: self.arcs] / self.problem.capacity[: self.arcs]
        return float(shares.max(initial=0.0))

    def score(self, state: State) -> Score:
        out = state.length == NONE
        objective = self.omega * self.eta1(state) + (1 - self.omega) * self.eta2(state)
        requests, hops = float(self.problem.requests[out].sum()), int(state.length[~out].sum())
        return Score(int(out.sum()), requests, round(objective, 10), hops)
