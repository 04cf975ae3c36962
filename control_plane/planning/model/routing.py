"""Cheapest routes through two copies of the network, before and after the middlebox.

An arc from the first copy to the second at a switch is that switch's middlebox. A cheapest path
comes to no switch twice in one copy, which is the rule for a route.
"""

import heapq
import itertools
import math
from collections.abc import Container, Iterator, Mapping

import numpy as np

from control_plane.planning.model.ledger import Ledger, Request, Resource
from control_plane.planning.model.network import Walk

BEFORE, AFTER, _MIDDLEBOX = 0, 1, 2
# An arc in one of the two copies, (copy, arc), or one between them, (_MIDDLEBOX, switch).
Step = tuple[int, int]
Prices = Mapping[Resource, float]

# Of two routes with as many hops, the one that carries the lower rate for longer is cheaper.
_RATE_WEIGHT = 0.01
_MOST_BRANCHES = 200


class Router:
    """Finishes one request's route, within the room that the ledger has at the time of asking."""

    def __init__(self, ledger: Ledger, request: Request, through: int | None = None) -> None:
        """`through` allows only that switch's middlebox."""
        self.ledger, self.request = ledger, request
        network, flow, prefix = ledger.network, request.flow, request.prefix
        self._rates = (flow.rate_mbps, flow.rate_mbps * flow.ratio)
        self._hop_costs = tuple(1 + _RATE_WEIGHT * rate / max(self._rates) for rate in self._rates)
        self._destination = network.number[flow.destination]
        needs_middlebox = bool(flow.chain) and prefix.middlebox_hop is None
        self._first_copy = BEFORE if needs_middlebox else AFTER
        self._middleboxes = set(network.capable(flow.chain)) if needs_middlebox else set()
        if through is not None:
            self._middleboxes &= {through}
        behind = prefix.switches[prefix.middlebox_hop or 0 :]
        closed = [self._entering(self._first_copy, switch) for switch in behind]
        if ledger.simple_paths:
            closed += [self._entering(AFTER, switch) for switch in prefix.switches]
            closed.append((BEFORE, arc) for _, arc in network.leaving[self._destination])
        self._closed = frozenset(itertools.chain(*closed))
        after = network.hops(self._destination) * self._hop_costs[AFTER]
        before = np.full(len(after), np.inf)
        for switch in self._middleboxes:
            through = network.hops(switch) * self._hop_costs[BEFORE] + after[switch]
            np.minimum(before, through, out=before)
        self._least_cost_left = (before.tolist(), after.tolist())

    def steps(self, route: Walk) -> list[Step]:
        """The arcs that `route` takes from the report switch on."""
        arc, turn = self.ledger.network.arc, route.middlebox_hop or 0
        return [
            (AFTER if hop >= turn else BEFORE, arc[route.switches[hop], route.switches[hop + 1]])
            for hop in range(self.request.report_hop, len(route.switches) - 1)
        ]

    def hop_cost(self, route: Walk) -> float:
        return sum(self._hop_costs[copy] for copy, _ in self.steps(route))

    def cheapest(
        self, prices: Prices | None = None, only: Container[Step] | None = None
    ) -> Walk | None:
        """The route that fits and costs least: about 1 a hop, plus `prices` for each unit it takes.

        A path can fit in each copy and still overfill a switch or link that it uses in both. The
        search then tries each way of using that resource once, and gives up after 200.
        """
        queue: list[tuple[float, int, Walk, frozenset[Step]]] = []
        order = itertools.count()

        def explore(closed: frozenset[Step]) -> None:
            if found := self._search(prices or {}, only, closed):
                heapq.heappush(queue, (found[0], next(order), found[1], closed))

        explore(self._closed)
        for _ in range(_MOST_BRANCHES):
            if not queue:
                break
            _, _, route, closed = heapq.heappop(queue)
            match self._conflict(route):
                case None:
                    return route
                case _ if self.ledger.simple_paths and (rivals := self._rivals(route, closed)):
                    # One middlebox at a time, or the ways round each would multiply.
                    explore(closed | rivals)
                    explore(closed | {(_MIDDLEBOX, route.switches[route.middlebox_hop or 0])})
                case ("link", arc):
                    explore(closed | {(BEFORE, arc)})
                    explore(closed | {(AFTER, arc)})
                case ("rules", switch):
                    leaving = self.ledger.network.leaving[switch]
                    explore(closed.union((BEFORE, arc) for _, arc in leaving))
                    explore(closed.union(self._entering(AFTER, switch)))
        return None

    def _rivals(self, route: Walk, closed: frozenset[Step]) -> set[Step]:
        """The middleboxes that are still open, but for the route's own."""
        own = route.switches[route.middlebox_hop or 0]
        return {(_MIDDLEBOX, switch) for switch in self._middleboxes - {own}} - closed

    def _conflict(self, route: Walk) -> Resource | None:
        """A resource that the route must use less of. With simple paths, any switch used twice."""
        if self.ledger.simple_paths:
            for hop, switch in enumerate(route.switches):
                if switch in route.switches[:hop]:
                    return "rules", switch
        return self.ledger.shortage(self.ledger.rest_demand(self.request, route))

    def _entering(self, copy: int, switch: int) -> Iterator[Step]:
        network = self.ledger.network
        return ((copy, network.arc[other, switch]) for other, _ in network.leaving[switch])

    def _search(
        self, prices: Prices, only: Container[Step] | None, closed: frozenset[Step]
    ) -> tuple[float, Walk] | None:
        """A* over (copy, switch). NetworkX would need the two copies built for every request."""
        flow, room, leaving = self.request.flow, self.ledger.room, self.ledger.network.leaving
        start = (self._first_copy, self.request.prefix.switches[-1])
        if room("rules", start[1]) < flow.rules:
            return None
        came_from: dict[tuple[int, int], tuple[int, int]] = {}
        best = {start: 0.0}
        queue = [(0.0, 0.0, start)]

        def reach(node: tuple[int, int], cost: float, previous: tuple[int, int]) -> None:
            left = self._least_cost_left[node[0]][node[1]]
            if left < math.inf and cost < best.get(node, math.inf) - 1e-9:
                best[node], came_from[node] = cost, previous
                heapq.heappush(queue, (round(cost + left, 7), -cost, node))

        while queue:
            _, negative_cost, node = heapq.heappop(queue)
            (copy, switch), cost = node, -negative_cost
            if cost > best[node]:
                continue
            if node == (AFTER, self._destination):
                return cost, self._walk_to(node, came_from)
            rate, hop_cost = self._rates[copy], self._hop_costs[copy]
            may_turn = switch in self._middleboxes and (_MIDDLEBOX, switch) not in closed
            if copy == BEFORE and may_turn and room("middlebox", switch) >= rate:
                reach((AFTER, switch), cost + rate * prices.get(("middlebox", switch), 0), node)
            for neighbour, arc in leaving[switch]:
                if (copy, arc) in closed or (only is not None and (copy, arc) not in only):
                    continue
                if room("link", arc) >= rate and room("rules", neighbour) >= flow.rules:
                    toll = rate * prices.get(("link", arc), 0)
                    toll += flow.rules * prices.get(("rules", neighbour), 0)
                    reach((copy, neighbour), cost + hop_cost + toll, node)
        return None

    def _walk_to(
        self, node: tuple[int, int], came_from: dict[tuple[int, int], tuple[int, int]]
    ) -> Walk:
        nodes = [node]
        while nodes[-1] in came_from:
            nodes.append(came_from[nodes[-1]])
        switches = list(self.request.prefix.switches)
        middlebox_hop = self.request.prefix.middlebox_hop
        for (last_copy, _), (copy, switch) in itertools.pairwise(reversed(nodes)):
            if copy == last_copy:
                switches.append(switch)
            else:
                middlebox_hop = len(switches) - 1
        return Walk(tuple(switches), middlebox_hop)
