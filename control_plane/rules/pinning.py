"""Labelling a new plan so that connections stay on their stateful middleboxes.

A flow with a stateful function is *pinned*. It keeps its own label and its register cells from plan
to plan, and each of its routes keeps its label. A site that the new plan takes it off *drains*: it
gets no new connections, but keeps a route for its old ones.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

from control_plane.planning.model.ledger import Ledger, Loads
from control_plane.planning.model.network import network_of
from control_plane.planning.model.plan import Decision, Options, Route
from control_plane.planning.sites import Site, is_intact, route_through, site_of
from control_plane.rules.cells import Cells
from control_plane.rules.labelling import (
    KeptRoute,
    LabelledFlow,
    Pins,
    free_labels,
    has_same_rules,
    label_flows,
    way_of,
)
from control_plane.rules.shares import UNDIVIDED
from topologies.model import Topology
from traffic.flows.macroflow import Macroflow

# A switch remembers a connection for this many timeouts, since its clock is not the middlebox's.
_MARGIN = 1.1


class Relabelling:
    """The `flows` of a new plan with their labels, given the plan that is in force.

    The topology is what is `left` after any failures. `idle_s` is the timeout of a function that
    has none of its own; without it, no flow is pinned. The other arguments are as for label_flows.
    """

    def __init__(
        self,
        left: Topology,
        flows: Sequence[Macroflow],
        decisions: Sequence[Decision],
        current: Sequence[LabelledFlow],
        installed: Sequence[LabelledFlow],
        last_label: int,
        options: Options,
        idle_s: float | None,
    ) -> None:
        self.left, self._options = left, options
        self._before = {each.flow.identity: each for each in current}
        self._plain = plain = label_flows(flows, decisions, current, installed, last_label)
        in_force = {each.label for each in current}
        fresh = [each for each in plain if each.label not in in_force]
        self.last_label = fresh[-1].labels[-1] if fresh else last_label
        self._free = free_labels((*installed, *plain), self.last_label)
        pinned = [e for e in plain if idle_s and e.decision.accepted and self._stateful(e.flow)]
        cells = Cells(installed, [each.flow for each in pinned if not self._carried(each.flow)])
        by_id = {each.flow.id: self._pinned(each, cells, idle_s or 0) for each in pinned}
        self.flows = tuple(by_id.get(each.flow.id, each) for each in plain)

    def widened(self, old: LabelledFlow) -> LabelledFlow:
        """A flow in force, with the rules of the routes that it will get. No packet takes those."""
        if not (old.pins and (new := self._by_label.get(old.label))):
            return old
        added = (each for each in routes_of(new) if each.label not in old.numbers)
        return replace(old, pins=replace(old.pins, kept=(*old.kept, *added)))

    def staying(self, new: LabelledFlow) -> Decision | None:
        """A decision that leaves the flow where it is, or on its sites if a route has failed."""
        if not (old := self._before.get(new.flow.identity)):
            return None
        if all(is_intact(self.left, each) for each in old.decision.all_routes):
            return old.decision
        by_site = {each.site: each.route for each in reversed(routes_of(new))}
        shares = Counter[Route]()
        for each in routes_of(old)[: len(old.labels)]:
            if route := each.route if is_intact(self.left, each.route) else by_site.get(each.site):
                shares[replace(route, share=0.0)] += each.route.share  # type: ignore[assignment]
        routes = [replace(route, share=share / shares.total()) for route, share in shares.items()]
        return Decision.over(new.flow.id, routes) if routes else None

    @cached_property
    def overfull(self) -> dict[str, int]:
        """The rules that each switch would need, where kept routes leave its budget too small."""
        if not any(each.pins for each in self.flows):
            return {}
        needed = Counter[str]()
        for branch in (branch for each in self.flows for branch in each.all_branches):
            for switch in branch.decision.route:
                needed[switch] += branch.flow.rules
        return {name: n for name, n in needed.items() if n > self.left.switch[name].rules}

    def within_budgets(self) -> tuple[LabelledFlow, ...]:
        """The flows without the kept routes that do not fit, whose connections then break."""
        return tuple(
            without_routes(e, (k for k in e.kept if self.overfull.keys() & k.route.route))
            for e in self.flows
        )

    @cached_property
    def _by_label(self) -> dict[int, LabelledFlow]:
        return {each.label: each for each in self.flows}

    @cached_property
    def _loads(self) -> Loads:
        intact = (
            (each.flow, each.decision)
            for each in self._plain
            if all(is_intact(self.left, route) for route in each.decision.all_routes)
        )
        return Ledger(network_of(self.left)).with_plan(intact).loads

    def _stateful(self, flow: Macroflow) -> list[str]:
        return [name for name in flow.chain if self.left.function[name].keeps_state]

    def _carried(self, flow: Macroflow) -> LabelledFlow | None:
        """The pinned flow whose connections go on as this one's."""
        old = self._before.get(flow.identity)
        if not (old and old.pins and old.flow.replies == flow.replies):
            return None
        return old if self._stateful(old.flow) == self._stateful(flow) else None

    def _pinned(self, plain: LabelledFlow, cells: Cells, idle_s: float) -> LabelledFlow:
        flow, old = plain.flow, self._carried(plain.flow)
        timeouts = (self.left.function[n].idle_timeout_s or idle_s for n in self._stateful(flow))
        pins: Pins = (old and old.pins) or cells.claim(flow, _MARGIN * max(timeouts))
        had = routes_of(old) if old else ()
        numbers = {site_of(self.left, each.flow, each.route): each.site for each in had}
        reusable = (each for each in had if has_same_rules(each.flow, flow))
        known = {way_of(each.route, len(flow.chain)): each.label for each in reusable}
        labels, sites = [], []
        for route in plain.decision.all_routes:
            labels.append(known.get(way_of(route, len(flow.chain))) or self._new_label())
            site = site_of(self.left, flow, route)
            numbers[site] = numbers.get(site) or self._new_label()
            sites.append(numbers[site])
        rest = [e for e in had if e.label not in labels and is_intact(self.left, e.route)]
        reports = {each.site: each.route.route[each.route.report_hop] for each in reversed(had)}
        kept = tuple(self._kept(flow, rest, numbers, sites, reports))
        division = plain.division or UNDIVIDED
        has_moved = bool(old) and (
            pins.has_moved
            or any(each.site not in sites for each in kept)
            or [sites[n] for n in division] != [pins.sites[n] for n in (old or plain).division]
        )
        return replace(
            plain,
            label=old.label if old else self._new_label(),
            route_labels=tuple(labels),
            division=division,
            pins=replace(pins, sites=tuple(sites), kept=kept, has_moved=has_moved),
        )

    def _kept(
        self,
        flow: Macroflow,
        rest: list[KeptRoute],
        numbers: dict[Site, int],
        planned: list[int],
        reports: dict[int, str],
    ) -> Iterator[KeptRoute]:
        """Site by site, and first the route that its connections take. A lost site has none.

        A detour keeps the site's report switch if it passes that, so its controller's load stays.
        """
        for site, number in numbers.items():
            own = [replace(e, route=replace(e.route, share=0.0)) for e in rest if e.site == number]
            own.sort(key=lambda each: not has_same_rules(each.flow, flow))
            if number in planned or (own and has_same_rules(own[0].flow, flow)):
                yield from own
            elif route := route_through(self.left, flow, site, self._options, self._loads):
                hop = route.route.index(reports[number]) if reports[number] in route.route else 0
                route = replace(route, share=0.0, report_hop=hop)
                yield KeptRoute(flow, route, self._new_label(), number)
                yield from own

    def _new_label(self) -> int:
        self.last_label = next(self._free)
        return self.last_label


def routes_of(each: LabelledFlow) -> tuple[KeptRoute, ...]:
    """A pinned flow's routes with their labels and sites: its decision's, then the kept ones."""
    if not each.pins:
        return ()
    planned = zip(each.decision.all_routes, each.route_labels, each.pins.sites, strict=True)
    return *(KeptRoute(each.flow, *route) for route in planned), *each.kept


def without_routes(each: LabelledFlow, routes: Iterable[KeptRoute]) -> LabelledFlow:
    if not (each.pins and (gone := {route.label for route in routes})):
        return each
    kept = tuple(route for route in each.kept if route.label not in gone)
    return replace(each, pins=replace(each.pins, kept=kept))
