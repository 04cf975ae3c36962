"""The relaxation of the peak on its own, for asking what more middleboxes would do."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from control_plane.planning.joint.core.arrays import Floats, Ints, Problem
from control_plane.planning.joint.relaxation.certificates import bound_utilisation
from control_plane.planning.joint.relaxation.pricing import CheapestRoutes
from control_plane.planning.joint.search import Search
from control_plane.planning.model.network import network_of
from control_plane.planning.model.plan import Options
from control_plane.planning.model.rejection import servable
from topologies.model import Topology
from traffic.flows.macroflow import Macroflow


@dataclass(frozen=True)
class RelaxedPeak:
    """No shares give the `flows` that have a route a peak below `least_peak`, which may be above 1.

    The prices of a Mbit/s prove that. The middleboxes' are in the order of the switches.
    """

    least_peak: float
    flows: int
    link_prices: dict[tuple[str, str], float]
    middlebox_prices: Floats


def relax_peak(
    topology: Topology,
    flows: Sequence[Macroflow],
    options: Options | None = None,
    pooled: tuple[Sequence[str], float] | None = None,
    most_rejected: int = 0,
) -> RelaxedPeak:
    """`pooled` has switches whose middleboxes draw on one capacity, and that capacity."""
    network, options = network_of(topology), replace(options or Options(), objective="peak")
    names, routed = network.names, servable(network, flows, options.split_chains)
    links = network.ends_by_tail
    bound, prices = 0.0, np.zeros(len(links) + len(names))
    if (accepted := min(len(routed), len(flows) - most_rejected)) > 0:
        search = Search(network, routed, replace(options, time_limit_s=None), len(routed))
        problem = search.problem
        if pooled:
            members = [search.arcs + network.number[name] for name in pooled[0]]
            problem.capacity[members], problem.capacity[members[0]] = 0.0, pooled[1]
            search.routes = _PooledRoutes(problem, members)
        proof, capacity = bound_utilisation(search, accepted, 0.0), problem.capacity[: len(prices)]
        bound, prices = proof.bound, proof.worth / np.where(capacity > 0, capacity, 1.0)
    link_prices = dict(zip(links, prices.tolist(), strict=False))
    return RelaxedPeak(bound, len(routed), link_prices, prices[len(links) :])


class _PooledRoutes(CheapestRoutes):
    """The first of the `members` has the price and takes the load of them all."""

    def __init__(self, problem: Problem, members: list[int]) -> None:
        super().__init__(problem)
        self._payee = np.arange(len(problem.head) + len(problem.master), dtype=np.int32)
        self._payee[members] = members[0]

    def costs(self, prices: Floats, only: Ints | None = None) -> Floats:
        return super().costs(prices[self._payee], only)

    def loads(self, flows: Ints) -> csr_array:
        rows = super().loads(flows)
        return csr_array((rows.data, self._payee[rows.indices], rows.indptr), rows.shape)
