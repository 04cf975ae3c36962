"""Every flow's cheapest route at given prices, all at once and with no regard for capacity.

A route is a shortest path to a middlebox and another from it, so one tree to and one from each
middlebox serve all flows with a chain. A flow with none takes the tree to its destination.
"""

import numpy as np
from scipy.sparse import csr_array, hstack

from control_plane.planning.joint.arrays import (
    FAR,
    NONE,
    FlagTable,
    Floats,
    FloatTable,
    Ints,
    IntTable,
    Problem,
)
from control_plane.planning.joint.compiled import compiled

_SWEEP_ORDERS = 4


class CheapestRoutes:
    """Prices are for a Mbit/s of every arc, and then of every switch's middlebox."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._arcs = problem, len(problem.head)
        switches, has_chain = len(problem.master), problem.chain != NONE
        tail = np.repeat(np.arange(switches), np.diff(problem.first_arc))
        self._opposite = np.zeros(self._arcs, np.int32)
        self._opposite[np.lexsort((problem.head, tail))] = np.lexsort((tail, problem.head))
        self._boxes = np.flatnonzero(problem.capable.any(axis=0)).astype(np.int32)
        ends = np.setdiff1d(problem.destination[~has_chain], self._boxes)
        self._roots = np.concatenate([self._boxes, ends]).astype(np.int32)
        column = np.zeros(switches, np.int32)
        column[self._roots] = np.arange(len(self._roots))
        self._turn = column[problem.destination]
        """The root at which each flow leaves one tree for the other."""
        self._orders = _sweep_orders(problem)
        self._onward = self._back = np.zeros((0, 0), np.int32)
        self.work = self._arcs * (len(self._roots) + len(self._boxes))
        """About what one pricing takes, in the search's unit."""
        self.work = self.work // 4 + len(has_chain) * (4 + len(self._boxes) // 16)

    def costs(self, prices: Floats) -> Floats:
        """What each flow pays on its cheapest route."""
        problem, links = self._problem, prices[: self._arcs]
        before, self._onward = _trees(problem, links, self._opposite, self._roots, self._orders)
        after, self._back = _trees(
            problem, links[self._opposite], self._opposite, self._boxes, self._orders
        )
        fees = np.where(problem.capable, prices[self._arcs :], np.inf).take(self._boxes, axis=1)
        return _choose_middleboxes(problem, before, after, fees, self._turn)

    def loads(self) -> csr_array:
        """A row for each flow: its loads on the route that `costs` last found, in order."""
        problem = self._problem
        rows = _walk(problem, self._roots, self._turn, self._onward, self._back, self._opposite)
        return csr_array(rows, shape=(len(self._turn), self._arcs + len(problem.master)))


class CheapestServices:
    """As CheapestRoutes, with further prices for every switch's rules and then every controller.

    A flow may take one route for its rate and another for its rules, which only makes it cheaper.
    """

    def __init__(self, problem: Problem, may_report: FlagTable) -> None:
        self._problem, self._may_report = problem, may_report
        self._routes = CheapestRoutes(problem)
        by_rules = problem._replace(rate=problem.rules, ratio=np.ones(len(problem.rules)))
        self._visits = CheapestRoutes(by_rules)
        self._controller = problem.master[problem.source]
        self.work = 2 * self._routes.work

    def costs(self, prices: Floats) -> Floats:
        problem, switches = self._problem, len(self._problem.master)
        rate, rule, request = np.split(prices, len(problem.head) + switches * np.array([1, 2]))
        self._controller = np.where(self._may_report, request, np.inf).argmin(axis=1)
        costs = self._routes.costs(rate)
        costs += self._visits.costs(np.concatenate([rule[problem.head], np.zeros(switches)]))
        costs += problem.rules * rule[problem.source] + problem.requests * request[self._controller]
        return costs

    def loads(self) -> csr_array:
        problem, switches = self._problem, len(self._problem.master)
        arcs = len(problem.head)
        rules = self._visits.loads()[:, :arcs] @ _one_a_row(np.ones(arcs), problem.head, switches)
        rules += _one_a_row(problem.rules, problem.source, switches)
        requests = _one_a_row(problem.requests, self._controller, self._may_report.shape[1])
        return csr_array(hstack([self._routes.loads(), rules, requests], format="csr"))


def _one_a_row(values: Floats, columns: Ints, width: int) -> csr_array:
    return csr_array((values, columns, np.arange(len(values) + 1)), (len(values), width))


def _sweep_orders(problem: Problem) -> IntTable:
    """The switches by their distance from each of a few that lie far apart, and in reverse."""
    hops, orders = problem.hops, []
    nearest = hops[0]
    for _ in range(_SWEEP_ORDERS):
        start = np.argmax(np.where(nearest < FAR, nearest, 0))
        order = np.argsort(hops[start], kind="stable")
        orders += [order, order[::-1]]
        nearest = np.minimum(nearest, hops[start])
    return np.array(orders, np.int32)


@compiled
def _trees(
    problem: Problem, lengths: Floats, opposite: Ints, roots: Ints, orders: IntTable
) -> tuple[FloatTable, IntTable]:
    """From each switch to each root, the distance and the first arc.

    This is Bellman-Ford for all roots at once, whose inner loop becomes vector instructions.
    """
    distance = np.full((len(problem.master), len(roots)), np.inf)
    first = np.full(distance.shape, NONE, np.int32)
    is_news = np.zeros(len(problem.master), np.bool_)
    for column in range(len(roots)):
        distance[roots[column], column], is_news[roots[column]] = 0.0, True
    sweep = 0
    while is_news.any():
        for switch in orders[sweep % len(orders)]:
            if not is_news[switch]:
                continue
            is_news[switch] = False
            for leaving in range(problem.first_arc[switch], problem.first_arc[switch + 1]):
                neighbour, arc = problem.head[leaving], opposite[leaving]
                length, shortened = lengths[arc], False
                near, far, way = distance[switch], distance[neighbour], first[neighbour]
                for column in range(len(near)):
                    through, old, old_way = near[column] + length, far[column], way[column]
                    is_shorter = through < old
                    far[column] = min(through, old)
                    way[column] = old_way ^ ((old_way ^ arc) & -np.int32(is_shorter))
                    shortened |= is_shorter
                is_news[neighbour] |= shortened
        sweep += 1
    return distance, first


@compiled
def _choose_middleboxes(
    problem: Problem, before: FloatTable, after: FloatTable, fees: FloatTable, turn: Ints
) -> Floats:
    """Set `turn` for each flow with a chain, and give every flow's cost."""
    costs = np.zeros(len(turn))
    for flow in range(len(turn)):
        source, destination = problem.source[flow], problem.destination[flow]
        chain, ratio = problem.chain[flow], problem.ratio[flow]
        least, best = np.inf, turn[flow]
        if chain == NONE:
            least = before[source, best]
        else:
            for box in range(fees.shape[1]):
                cost = before[source, box] + fees[chain, box] + ratio * after[destination, box]
                if cost < least:
                    least, best = cost, box
        costs[flow], turn[flow] = least * problem.rate[flow], best
    return costs


@compiled
def _walk(
    problem: Problem, roots: Ints, turn: Ints, onward: IntTable, back: IntTable, opposite: Ints
) -> tuple[Floats, Ints, Ints]:
    """Each flow's loads along its two trees, as a sparse table's values, columns and row starts."""
    longest = 2 * len(problem.master)
    loads, used = np.zeros(longest), np.zeros(longest, np.int32)
    starts, at = np.zeros(len(turn) + 1, np.int32), 0
    for flow in range(len(turn)):
        if at + longest > len(used):
            loads, used = np.concatenate((loads, loads)), np.concatenate((used, used))
        rate, column = problem.rate[flow], turn[flow]
        arc = onward[problem.source[flow], column]
        while arc != NONE:
            loads[at], used[at], at = rate, arc, at + 1
            arc = onward[problem.head[arc], column]
        if problem.chain[flow] != NONE:
            loads[at], used[at], at = rate, len(problem.head) + roots[column], at + 1
            arc, turned = back[problem.destination[flow], column], at
            while arc != NONE:
                loads[at], used[at], at = rate * problem.ratio[flow], opposite[arc], at + 1
                arc = back[problem.head[arc], column]
            for hop in range((at - turned) // 2):  # That tree was walked from the destination.
                used[turned + hop], used[at - 1 - hop] = used[at - 1 - hop], used[turned + hop]
        starts[flow + 1] = at
    return loads[:at], used[:at], starts
