"""What every planning algorithm takes and gives."""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal

from p4steer_base.errors import InputError
from p4steer_base.settings import check_types, setting
from topologies.model import Topology
from traffic.flows.macroflow import Macroflow

# A load may pass its capacity by this share, so that rounding cannot reject an exact fit.
TOLERANCE = 1e-9
# An objective this close to a lower bound counts as meeting it.
PROOF_TOLERANCE = 1e-6
MOST_ROUTES = 8
# A switch picks a route by 8 bits of a hash, so it installs multiples of 1 / 256 exactly.
SHARE_STEPS = 256


@dataclass(frozen=True)
class Options:
    """The settings of the problem and of the search.

    `omega` (ω) weighs controller imbalance against link utilisation in (13). `stretch` (ϖ) bounds
    the detour to a report switch. `redirect_ratio` is the largest share of flows to redirect.
    """

    omega: float = setting(0.5, text="The weight of controller imbalance against link utilisation.")
    stretch: float = setting(0.5, text="How much longer the way through a report switch may be.")
    redirect_ratio: float = setting(1.0, text="The largest share of a slot's flows to redirect.")
    seed: int = setting(0, text="Seeds the drawn flows, the payloads and any random search.")
    time_limit_s: float | None = setting(
        None,
        flag="--time-limit",
        text="Seconds a slot for joint (default: fixed work) or opt (10).",
    )
    simple_paths: bool = setting(False, text="Let no route come to a switch twice.")
    randomised_rounding: bool = setting(False, text="Have L_RD draw routes by their LP shares.")
    rate_blind: bool = setting(False, text="Plan as if no middlebox changed a rate.")
    allow_overload: bool = setting(
        False, text="Keep a rate-blind plan, or your own, even if it overfills links."
    )
    split_chains: bool = setting(
        False, text="Let joint, opt or your own use several middleboxes a flow."
    )
    objective: Literal["paper", "peak"] | None = setting(
        None, text="What joint and opt lower: the paper's objective (the default), or the peak."
    )
    max_routes: int | None = setting(
        None, text="Share a flow among up to this many routes. Default: 1; headroom 4, ecmp 8."
    )
    max_moved: float | None = setting(
        None, text="The largest share of traffic that joint or headroom reroutes between slots."
    )
    hedge: float | None = setting(
        None,
        metavar="SIGMA",
        text="Have joint or headroom lower the mean peak when rates are off by lognormals.",
    )

    def __post_init__(self) -> None:
        check_types(self)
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
        if self.max_routes is not None and not 1 <= self.max_routes <= MOST_ROUTES:
            problems.append(f"--max-routes takes 1 to {MOST_ROUTES}, not {self.max_routes}")
        if self.max_moved is not None and not 0 <= self.max_moved <= 1:
            problems.append(f"--max-moved takes a share from 0 to 1, not {self.max_moved:g}")
        if self.hedge is not None and not 0 <= self.hedge < math.inf:
            problems.append(f"--hedge takes a finite number from 0 up, not {self.hedge:g}")
        if problems:
            raise InputError(*problems)

    @property
    def lowers_peak(self) -> bool:
        return self.objective == "peak"

    @property
    def most_routes(self) -> int:
        """How many routes a flow may be shared among."""
        return self.max_routes or 1

    def most_redirected(self, flows: int) -> int:
        """How many of a slot's `flows` may be redirected."""
        return math.floor(self.redirect_ratio * flows + TOLERANCE)


class _Hops:
    """Where along a route a chain runs."""

    middlebox_hop: int | None
    function_hops: tuple[int, ...]

    def __post_init__(self) -> None:
        if self.middlebox_hop is None and len(self.function_hops):
            object.__setattr__(self, "middlebox_hop", self.function_hops[0])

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
class Route(_Hops):
    """One way for a flow, with its `share` of the rate and the requests. See Decision for hops."""

    share: float
    route: tuple[str, ...]
    middlebox_hop: int | None = None
    report_hop: int = 0
    function_hops: tuple[int, ...] = ()


@dataclass(frozen=True)
class Decision(_Hops):
    """What becomes of one macroflow: a route, or the reason that it has none.

    Hops index the route from 0. `middlebox_hop` is None for an empty chain, and a `report_hop` of 0
    means that the flow is not redirected.

    A split chain has `function_hops`: one hop for each function, never decreasing. The first is its
    `middlebox_hop`, which may then be left out. Without them, the whole chain is at that hop.

    A shared flow has `routes`, which are kept with the largest share first. Its own route and hops
    are those of the first, and may be left out.
    """

    id: str
    route: tuple[str, ...] = ()
    middlebox_hop: int | None = None
    report_hop: int = 0
    reason: str = ""
    function_hops: tuple[int, ...] = ()
    routes: tuple[Route, ...] = ()

    def __post_init__(self) -> None:
        if self.routes:
            routes = tuple(sorted(self.routes, key=lambda each: -each.share))
            object.__setattr__(self, "routes", routes)
            if not self.route:
                for name in ("route", "middlebox_hop", "report_hop", "function_hops"):
                    object.__setattr__(self, name, getattr(routes[0], name))
        super().__post_init__()

    @staticmethod
    def over(flow_id: str, routes: Sequence[Route]) -> "Decision":
        """A flow on these routes. With only one, it is not a shared flow."""
        if len(routes) > 1:
            return Decision(flow_id, routes=tuple(routes))
        [only] = routes
        hops = (only.middlebox_hop, only.report_hop)
        return Decision(flow_id, only.route, *hops, function_hops=only.function_hops)

    @property
    def accepted(self) -> bool:
        return bool(self.route)

    @property
    def is_redirected(self) -> bool:
        """Whether any of its routes reports elsewhere than at the source."""
        return self.accepted and any(each.report_hop for each in self.routes or (self,))

    @property
    def all_routes(self) -> tuple[Route, ...]:
        """None for a rejected flow, and one with the share 1 for a flow that is not shared."""
        if self.routes or not self.route:
            return self.routes
        return (Route(1.0, self.route, self.middlebox_hop, self.report_hop, self.function_hops),)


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
    an η2 below `least_eta2`, or a peak below `least_peak`. Each has its limits, the largest share
    first. Only the figure that the objective lowers is bounded: the other keeps its default.
    """

    most_accepted: int
    least_eta2: float = 0.0
    acceptance_limits: tuple[Limit, ...] = ()
    eta2_limits: tuple[Limit, ...] = ()
    least_peak: float | None = None
    peak_limits: tuple[Limit, ...] = ()


@dataclass(frozen=True)
class Solution:
    """Decisions, with what the algorithm knows about them.

    No plan that accepts as many flows and requests has an objective below `lower_bound`. `proven`
    says that no plan accepts more either, and that the objective meets the bound. `notes` are
    sentences for the user, such as why more traffic was moved than `max_moved` allows.
    """

    decisions: tuple[Decision, ...]
    lower_bound: float | None = None
    proven: bool | None = None
    figures: dict[str, float] = field(default_factory=dict)
    bottlenecks: Bottlenecks | None = None
    notes: tuple[str, ...] = ()


Algorithm = Callable[[Topology, Sequence[Macroflow], Options], Solution | Sequence[Decision]]
