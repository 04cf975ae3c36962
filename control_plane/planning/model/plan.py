"""What every planning algorithm takes and gives."""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal

from topologies.errors import InputError
from topologies.model import Topology
from traffic.flows.macroflow import Macroflow

# A load may pass its capacity by this share, so that rounding cannot reject an exact fit.
TOLERANCE = 1e-9
# An objective this close to a lower bound counts as meeting it.
PROOF_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Options:
    """The settings of the problem and of the search.

    `omega` (ω) weighs controller imbalance against link utilisation in (13). `stretch` (ϖ) bounds
    the detour to a report switch. `redirect_ratio` is the largest share of flows to redirect.
    """

    omega: float = 0.5
    stretch: float = 0.5
    redirect_ratio: float = 1.0
    seed: int = 0
    time_limit_s: float | None = None
    simple_paths: bool = False
    """No route may come to a switch twice, as (18) and (19) demand."""
    randomised_rounding: bool = False
    """L_RD draws each route with its LP share as the probability."""
    rate_blind: bool = False
    """Plan as if no middlebox changed a rate. The plan is still judged by the true rates."""
    allow_overload: bool = False
    """Keep a rate-blind plan as its planner believed it, also where it overfills a link."""
    split_chains: bool = False
    """The functions of a chain may run, in their order, on different middleboxes."""

    def __post_init__(self) -> None:
        problems = [
            f"{name} must be between 0 and 1, not {value:g}"
            for name, value in (("omega", self.omega), ("the redirect ratio", self.redirect_ratio))
            if not 0 <= value <= 1
        ]
        if not 0 <= self.stretch < math.inf:
            problems.append(f"the stretch must be a finite number from 0 up, not {self.stretch:g}")
        if self.time_limit_s is not None and not 0 < self.time_limit_s < math.inf:
            problems.append(
                f"the time limit must be a finite number above 0, not {self.time_limit_s:g}"
            )
        if self.allow_overload and not self.rate_blind:
            problems.append("--allow-overload needs --rate-blind: no other plan overfills a link")
        if problems:
            raise InputError(*problems)

    def most_redirected(self, flows: int) -> int:
        """How many of a slot's `flows` may be redirected."""
        return math.floor(self.redirect_ratio * flows + TOLERANCE)


@dataclass(frozen=True)
class Decision:
    """What becomes of one macroflow: a route, or the reason that it has none.

    Hops index the route from 0. `middlebox_hop` is None for an empty chain, and a `report_hop` of 0
    means that the flow is not redirected.

    A split chain has `function_hops`: one hop for each function, never decreasing. The first is its
    `middlebox_hop`, which may then be left out. Without them, the whole chain is at that hop.
    """

    id: str
    route: tuple[str, ...] = ()
    middlebox_hop: int | None = None
    report_hop: int = 0
    reason: str = ""
    function_hops: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        if self.middlebox_hop is None and len(self.function_hops):
            object.__setattr__(self, "middlebox_hop", self.function_hops[0])

    @property
    def accepted(self) -> bool:
        return bool(self.route)

    def is_processed_after(self, hop: int) -> bool:
        """Whether the flow has been through its chain when it leaves `hop`."""
        return self.middlebox_hop is not None and hop >= self.middlebox_hops[-1]

    @property
    def middlebox_hops(self) -> tuple[int, ...]:
        """The hops at which a middlebox works on the flow, each once."""
        return tuple(dict.fromkeys(self.hops_of_functions(1)))

    def hops_of_functions(self, count: int) -> tuple[int, ...]:
        """The hop of each function of a chain of `count`, whether it is split or not."""
        whole = () if self.middlebox_hop is None else (self.middlebox_hop,) * count
        return self.function_hops or whole

    def functions_done(self, count: int, hop: int) -> int:
        """How many of its chain's `count` functions the flow has had when it leaves `hop`."""
        return bisect_right(self.hops_of_functions(count), hop)


@dataclass(frozen=True)
class Limit:
    """Something that holds a plan back, with its share of the proof.

    `at` is a link's two ends in the direction of the traffic, or else the one switch, controller or
    flow.
    """

    kind: Literal["link", "middlebox", "rules", "controller", "flow"]
    at: tuple[str, ...]
    share: float


@dataclass(frozen=True)
class Bottlenecks:
    """What no plan can do, and why.

    No plan accepts more than `most_accepted` flows, and none that accepts as many as this one has
    an η2 below `least_eta2`. Each has its limits, the largest share first.
    """

    most_accepted: int
    least_eta2: float = 0.0
    acceptance_limits: tuple[Limit, ...] = ()
    eta2_limits: tuple[Limit, ...] = ()


@dataclass(frozen=True)
class Solution:
    """Decisions, with what the algorithm knows about them.

    No plan that accepts as many flows and requests has an objective below `lower_bound`. `proven`
    says that no plan accepts more either, and that the objective meets the bound.
    """

    decisions: tuple[Decision, ...]
    lower_bound: float | None = None
    proven: bool | None = None
    figures: dict[str, float] = field(default_factory=dict)
    bottlenecks: Bottlenecks | None = None


Algorithm = Callable[[Topology, Sequence[Macroflow], Options], Solution | Sequence[Decision]]
