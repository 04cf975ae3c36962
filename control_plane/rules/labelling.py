"""Giving each flow its label and address, so that two plans can be in the switches at once."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from control_plane.errors import ControlError
from control_plane.planning.model.plan import Decision, Route
from control_plane.rules.shares import UNDIVIDED, Division, divide
from p4steer_base.errors import InputError
from traffic.flows.addressing import last_bytes
from traffic.flows.buckets import BUCKETS
from traffic.flows.macroflow import Macroflow
from traffic.flows.match import parse_match

MAX_FLOWS_A_SLOT = 16384
_BUILT_IN_ADDRESSES = "src=10.0.0.0/8 dst=10.0.0.0/8"


@dataclass(frozen=True)
class KeptRoute:
    """A route that the plan no longer has, whose rules stay until no packet takes it.

    `flow` is as those rules have it. `site` numbers the middleboxes of its stateful functions.
    """

    flow: Macroflow
    route: Route
    label: int
    site: int


@dataclass(frozen=True)
class Pins:
    """How a flow's connections are kept on their middleboxes; see p4src/pinning.p4.

    It has so many `cells` at each end, from the `first_cells` on. `sites` has the number of the
    site of each route of its decision. Once it `has_moved`, a cell may overrule a packet's bucket.
    """

    cells: int
    first_cells: tuple[int, int]
    idle_s: float
    sites: tuple[int, ...] = ()
    kept: tuple[KeptRoute, ...] = ()
    has_moved: bool = False


@dataclass(frozen=True)
class LabelledFlow:
    """A flow with its decision, its label inside the network, and its last address byte.

    A newer `generation`'s classifying rule hides an older's. Among one's flows from a switch with
    matches, a higher `rank` hides a lower. `earlier` are the matches that hide part of its own.

    A shared flow has a label for each of its routes, of which its own `label` is one, and a
    `division` of its hash's buckets among them. A flow with `pins` counts as shared even if it has
    one route. Its own label is that of no route, and stays while routes come and go.
    """

    flow: Macroflow
    decision: Decision
    label: int
    last_byte: int
    generation: int = 1
    rank: int = 0
    earlier: tuple[str, ...] = ()
    route_labels: tuple[int, ...] = ()
    division: Division = ()
    pins: Pins | None = None

    @property
    def report_switch(self) -> str:
        """The report switch of its first route."""
        return self.decision.route[self.decision.report_hop]

    @property
    def is_shared(self) -> bool:
        return bool(self.route_labels)

    @property
    def labels(self) -> tuple[int, ...]:
        return self.route_labels or (self.label,)

    @property
    def kept(self) -> tuple[KeptRoute, ...]:
        return self.pins.kept if self.pins else ()

    @property
    def draining(self) -> tuple[KeptRoute, ...]:
        """For each site that gets no new connections, the kept route that its old ones take.

        Any other kept route only has packets that were already on their way.
        """
        planned = self.pins.sites if self.pins else ()
        return (*{e.site: e for e in reversed(self.kept) if e.site not in planned}.values(),)[::-1]

    @property
    def numbers(self) -> set[int]:
        """Every label that it has, and the numbers of its sites, which are drawn like labels."""
        kept = (number for each in self.kept for number in (each.label, each.site))
        return {self.label, *self.labels, *(self.pins.sites if self.pins else ()), *kept}

    @property
    def labelling(self) -> tuple[int, ...]:
        """Its own label, the one that it gives to each bucket, and those of draining routes."""
        draining = (each.label for each in self.draining)
        return self.label, *(self.route_labels[number] for number in self.division), *draining

    @property
    def follows_hash(self) -> bool:
        """Whether each packet takes the route of its bucket. A cell may span several buckets."""
        pins = self.pins
        return not pins or not (pins.has_moved or (pins.cells % BUCKETS and len({*pins.sites}) > 1))

    @property
    def routes(self) -> tuple[Route, ...]:
        """Those of its decision, and then those that drain, with the share 0."""
        return *self.decision.all_routes, *(each.route for each in self.draining)

    @property
    def splits(self) -> list[tuple[int, ...]]:
        """The hops of its functions on each route; none where the whole chain is at one."""
        return [each.function_hops for each in self.decision.all_routes]

    @property
    def branches(self) -> tuple["LabelledFlow", ...]:
        """Each of its routes as an unshared flow, with that route's label."""
        if not self.is_shared:
            return (self,) if self.decision.accepted else ()
        routes = zip(self.decision.all_routes, self.route_labels, strict=True)
        return tuple(self._branch(self.flow, route, label) for route, label in routes)

    @property
    def all_branches(self) -> tuple["LabelledFlow", ...]:
        """Its branches, and one for each route that is kept."""
        return *self.branches, *(self._branch(e.flow, e.route, e.label) for e in self.kept)

    def _branch(self, flow: Macroflow, route: Route, label: int) -> "LabelledFlow":
        decision = Decision.over(flow.id, [route])
        unshared = replace(self, route_labels=(), division=(), pins=None)
        return replace(unshared, flow=flow, decision=decision, label=label)

    def with_same_labels(self, flow: Macroflow, decision: Decision) -> "LabelledFlow | None":
        """The new flow and decision under these labels, or None if the routes' rules differ.

        Rates, shares and the reason of a rejection are in none of those.
        """
        old, new = (
            [way_of(each, len(flow.chain)) for each in d.all_routes]
            for d in (self.decision, decision)
        )
        is_alike = has_same_rules(self.flow, flow) and self.flow.match == flow.match
        if not is_alike or Counter(old) != Counter(new):
            return None
        return replace(
            self,
            flow=flow,
            decision=decision,
            route_labels=tuple(self.labels[old.index(way)] for way in new if self.is_shared),
            division=_division(decision, self),
        )


def has_same_rules(one: Macroflow, other: Macroflow) -> bool:
    """Whether a route's rules are the same for both."""
    ours, theirs = ((f.chain, f.ratio, f.frame_bytes, f.replies) for f in (one, other))
    return ours == theirs


def way_of(route: Route, functions: int) -> tuple[tuple[str, ...], int, tuple[int, ...]]:
    """All of a route that its rules depend on."""
    return route.route, route.report_hop, route.hops_of_functions(functions)


def _division(decision: Decision, old: LabelledFlow | None) -> Division:
    if len(decision.routes) < 2:
        return ()
    if old is None:
        return divide(decision.routes)
    return divide(decision.routes, old.decision.all_routes, old.division or UNDIVIDED)


def label_flows(
    flows: Sequence[Macroflow],
    decisions: Sequence[Decision],
    current: Sequence[LabelledFlow] = (),
    installed: Sequence[LabelledFlow] = (),
    last_label: int = 0,
) -> list[LabelledFlow]:
    """A flow of `current` keeps its address, and if its routes are the same, its labels too.

    Any other gets the next labels after `last_label` that nothing `installed` has. Labels go round
    in this way because a stray packet, or a switch that is out of reach, may still have an old one.
    Where a switch has matches, their order must hold, so its flows keep their labels only if all of
    them can.
    """
    _check_count(flows, decisions)
    before = {each.flow.identity: each for each in current}
    last_byte = last_bytes(flows, {identity: each.last_byte for identity, each in before.items()})
    free = free_labels(installed, last_label)
    generation = 1 + max((each.generation for each in installed), default=0)
    ranks, earlier = _ranks(flows), earlier_matches(flows)
    kept = {
        flow.id: same
        for flow, decision in zip(flows, decisions, strict=True)
        if (old := before.get(flow.identity))
        and old.rank == ranks[flow.id]
        and (same := old.with_same_labels(flow, decision))
    }
    reordered = {flow.source for flow in flows if ranks[flow.id] and flow.id not in kept}

    def labelled_anew(flow: Macroflow, decision: Decision) -> LabelledFlow:
        division = _division(decision, before.get(flow.identity))
        route_labels = tuple(next(free) for _ in decision.routes) if division else ()
        return LabelledFlow(
            flow,
            decision,
            route_labels[0] if route_labels else next(free),
            last_byte[flow.id],
            generation,
            ranks[flow.id],
            earlier[flow.id],
            route_labels,
            division,
        )

    return [
        kept[flow.id]
        if flow.id in kept and flow.source not in reordered
        else labelled_anew(flow, decision)
        for flow, decision in zip(flows, decisions, strict=True)
    ]


def _check_count(flows: Sequence[Macroflow], decisions: Sequence[Decision]) -> None:
    so_far = itertools.accumulate(len(each.routes) or 1 for each in decisions)
    for flow, labels in zip(flows, so_far, strict=True):
        if labels > MAX_FLOWS_A_SLOT:
            shared = ", where each route of a shared flow counts as one"
            raise InputError(
                f"{flow.place}: a run can have {MAX_FLOWS_A_SLOT} flows in a slot"
                + shared * any(each.routes for each in decisions)
            )


def free_labels(installed: Iterable[LabelledFlow], last: int) -> Iterator[int]:
    taken = {number for each in installed for number in each.numbers}
    turn = itertools.chain(range(last + 1, 2 * MAX_FLOWS_A_SLOT), range(1, last + 1))
    yield from (label for label in turn if label not in taken)
    raise ControlError("the plans that are in the switches have used up all labels")


def earlier_matches(flows: Sequence[Macroflow]) -> dict[str, tuple[str, ...]]:
    """For each flow, the matches of earlier rows from its switch that may overlap its own."""
    so_far: dict[str, list[str]] = defaultdict(list)
    found = dict.fromkeys((flow.id for flow in flows), tuple[str, ...]())
    for flow in flows:
        own = parse_match(flow.match or _BUILT_IN_ADDRESSES)
        found[flow.id] = tuple(m for m in so_far[flow.source] if parse_match(m).may_overlap(own))
        so_far[flow.source] += [flow.match] if flow.match else []
    return found


def _ranks(flows: Sequence[Macroflow]) -> dict[str, int]:
    """From 1 for a switch's last row up. Addresses alone never overlap, and all have the rank 0."""
    ranked, later = {flow.source for flow in flows if flow.match}, Counter[str]()
    ranks = {}
    for flow in reversed(flows):
        later[flow.source] += flow.source in ranked
        ranks[flow.id] = later[flow.source]
    return ranks


def tombstones(old: Sequence[LabelledFlow], new: Sequence[LabelledFlow]) -> list[LabelledFlow]:
    """Drop rules that close the flows which end, and leave their own rules to count them out."""
    staying = {each.flow.identity for each in new}
    return [
        replace(
            each,
            flow=replace(each.flow, replies="shortest"),
            decision=Decision(each.flow.id, reason="ended"),
            generation=each.generation + 1,
            rank=0,
            route_labels=(),
            division=(),
            pins=None,
        )
        for each in old
        if each.flow.identity not in staying
    ]
