"""Which switches are worth planning with more middleboxes, and what no choice of them can reach.

Relaxing the problem for one set of sites gives prices on links and middleboxes. At any prices the
flows pay at least what their cheapest routes cost, and no resource earns more than the peak times
its price times its capacity. So the prices of one set bound the peak of every other set too (they
are a Benders cut). The search always relaxes the set whose bound is lowest, until none can win.
"""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from control_plane.planning.joint import tuning
from control_plane.planning.joint.core.arrays import Floats, FloatTable, Ints, IntTable
from control_plane.planning.joint.relaxation.peak import RelaxedPeak, relax_peak
from control_plane.planning.model.network import network_of
from control_plane.planning.model.plan import Options
from topologies.model import Middlebox, Topology
from traffic.flows.macroflow import Macroflow

Sites = tuple[int, ...]
"""Numbers of switches, in rising order."""

# Another set is relaxed only if it may gain more than this, and planned only if more than that.
_RELAXING_GAIN, _PLANNING_GAIN = 1.003, 1.015
# Every set gets a bound if there are at most this many sets × flows.
_MOST_TO_ENUMERATE = 2_000_000
# The most sets that are relaxed, and planned: when every set has a bound, and otherwise.
_ALL_SETS_EFFORT, _SMALL_EFFORT, _LARGE_EFFORT = (400, 150), (100, 12), (25, 3)
# Where sets are too many, the search swaps one of so many sites for one of so many others,
_SITES_DROPPED, _SITES_TRIED = 10, 20
# and judges a swap by the prices of so many of the latest sets.
_PRICES_KEPT = 6
# The first set grows in this many steps, each at new prices.
_GREEDY_STEPS = 5
_CELLS_AT_ONCE = 500_000


class Score(NamedTuple):
    """Of all slots: the flows that are rejected, and the highest peak. Less is better."""

    rejected: int
    peak: float

    def may_beat(self, other: "Score", by: float = _PLANNING_GAIN) -> bool:
        return (self.rejected, self.peak * by) < other


def with_middleboxes(topology: Topology, switches: Collection[str], box: Middlebox) -> Topology:
    equipped = (replace(s, middlebox=box) if s.id in switches else s for s in topology.switches)
    return replace(topology, switches=tuple(equipped))


class SiteSearch:
    """For `count` copies of `box` among the `candidates`, under the flows of each of some `slots`.

    `on_step` hears how many sets have been relaxed, and how many may be.
    """

    def __init__(
        self,
        topology: Topology,
        slots: Sequence[Sequence[Macroflow]],
        candidates: Sequence[str],
        box: Middlebox,
        count: int,
        options: Options,
        on_step: Callable[[int, int], object],
    ) -> None:
        self._topology, self._slots, self._box = topology, slots, box
        self._count, self._options, self._on_step = count, options, on_step
        self._network = network_of(topology)
        self._candidates = sorted(self._network.number[name] for name in candidates)
        self._cuts: list[list[_Cut]] = []
        self._relaxed: dict[Sites, Score] = {}
        flows = max(20, *map(len, slots))
        self._has_all_sets = math.comb(len(candidates), count) * flows <= _MOST_TO_ENUMERATE
        effort = _ALL_SETS_EFFORT if self._has_all_sets else _SMALL_EFFORT
        is_small = flows * len(self._network.arcs) <= tuning.SMALL
        self._most_relaxed, self._most_planned = effort if is_small else _LARGE_EFFORT
        # A cut sends a chain to one middlebox, so for split chains it is only an estimate.
        self._cuts_are_bounds = not options.split_chains or all(
            len(flow.chain) < 2 for slot in slots for flow in slot
        )
        self._pool: dict[Sites, Score] = {}

    def first_choice(self) -> tuple[str, ...]:
        """The sites with the lowest relaxed peak that the search finds."""
        sites: Sites = ()
        for step in range(self._count):
            if not step % math.ceil(self._count / _GREEDY_STEPS):
                self._relax(sites)
            sites = self._ranked(self._with_one_more(sites))[0]
        self._relax(sites)
        if self._has_all_sets:
            self._pool = self._estimated(list(combinations(self._candidates, self._count)))
        centre = None
        while True:
            best = min(self._relaxed, key=self._relaxed.__getitem__)
            if not self._has_all_sets and best != centre:
                centre, self._pool = best, self._estimated(self._swaps(best))
            if not self._relax_rival(self._relaxed[best], _RELAXING_GAIN):
                return self._names(best)

    def rivals(self, planned: Score) -> dict[tuple[str, ...], Score]:
        """The sets that may beat a `planned` score, each with its bound, the lowest first."""
        if not self._cuts_are_bounds:
            self._pool = dict.fromkeys(sorted(self._pool, key=self._pool.__getitem__), Score(0, 0))
        while self._relax_rival(planned, _PLANNING_GAIN, updates_pool=self._cuts_are_bounds):
            pass
        hopeful = sorted((s, sites) for sites, s in self._relaxed.items() if s.may_beat(planned))
        return {self._names(sites): score for score, sites in hopeful[: self._most_planned]}

    def least_peak(self, rejected: int) -> float:
        """No sites give a lower peak with a plan that rejects at most so many flows.

        One bound lets the new capacity spread over all candidates. Where each set has its own, the
        lowest of those holds too, but only for plans that accept every flow that has a route.
        """
        names = self._names(self._candidates)
        everywhere = with_middleboxes(self._topology, set(names), self._box)
        pooled = (names, self._count * self._box.capacity_mbps)
        least = max(
            relax_peak(everywhere, flows, self._options, pooled, rejected).least_peak
            for flows in self._slots
        )
        lowest = min((self._pool | self._relaxed).values())
        is_bound = self._cuts_are_bounds or not self._pool
        if self._has_all_sets and is_bound and lowest.rejected == rejected:
            return max(least, lowest.peak)
        return least

    def _relax_rival(self, score: Score, gain: float, updates_pool: bool = True) -> bool:
        """Relax the set of the pool that is most likely to beat the score, if any may."""
        sites = min(self._pool, key=self._pool.__getitem__, default=None)
        if sites is None or len(self._relaxed) >= self._most_relaxed:
            return False
        if not self._pool[sites].may_beat(score, gain):
            return False
        self._relax(sites)
        known = self._pool.pop(sites)
        if self._cuts_are_bounds and known.rejected == self._relaxed[sites].rejected:
            self._relaxed[sites] = max(known, self._relaxed[sites])
        if updates_pool:
            newest = self._estimated(list(self._pool), latest=1)
            self._pool = {each: max(old, newest[each]) for each, old in self._pool.items()}
        return True

    def _relax(self, sites: Sites) -> None:
        self._on_step(len(self._relaxed), self._most_relaxed)
        topology = with_middleboxes(self._topology, set(self._names(sites)), self._box)
        found = [(flows, relax_peak(topology, flows, self._options)) for flows in self._slots]
        cuts = [_Cut(self._topology, flows, self._box, sites, each) for flows, each in found]
        self._cuts = [*self._cuts[1 - _PRICES_KEPT :], cuts]
        if len(sites) == self._count:
            stranded = sum(len(flows) - each.flows for flows, each in found)
            self._relaxed[sites] = Score(stranded, max(each.least_peak for _, each in found))

    def _estimated(self, sets: Sequence[Sites], latest: int = _PRICES_KEPT) -> dict[Sites, Score]:
        """The bounds that the `latest` prices give to those of the sets that are not relaxed."""
        if not (sets := [each for each in sets if each not in self._relaxed]):
            return {}
        table, peaks = np.array(sets, np.int32), np.zeros(len(sets))
        for cuts in self._cuts[-latest:]:
            stranded, bounds = zip(*(cut.bounds(table) for cut in cuts), strict=True)
            peaks = np.max([peaks, *bounds], axis=0)
        scores = map(Score, np.sum(stranded, axis=0).tolist(), peaks.tolist())
        return dict(zip(sets, scores, strict=True))

    def _ranked(self, sets: Sequence[Sites]) -> list[Sites]:
        scores = self._estimated(sets)
        return sorted(scores, key=scores.__getitem__)

    def _with_one_more(self, sites: Sites) -> list[Sites]:
        """With each of the candidates that the latest prices favour."""
        others = np.array([each for each in self._candidates if each not in sites], np.int32)
        gains = sum(cut.gains(sites, others) for cut in self._cuts[-1])
        best = others[np.argsort(-np.asarray(gains), kind="stable")[:_SITES_TRIED]]
        return [tuple(sorted((*sites, each))) for each in best.tolist()]

    def _swaps(self, sites: Sites) -> list[Sites]:
        fewer = self._ranked(list(combinations(sites, len(sites) - 1)))[:_SITES_DROPPED]
        return [each for kept in fewer for each in self._with_one_more(kept)]

    def _names(self, sites: Sequence[int]) -> tuple[str, ...]:
        return tuple(self._network.names[each] for each in sites)


class _Cut:
    """What one slot's flows pay for a Mbit/s, at the prices of the relaxation with `own` sites.

    Tables have a row for each site or set, and a column for each flow.
    """

    def __init__(
        self,
        topology: Topology,
        flows: Sequence[Macroflow],
        box: Middlebox,
        own: Sites,
        relaxed: RelaxedPeak,
    ) -> None:
        network, self._capacity_mbps = network_of(topology), box.capacity_mbps
        self._fees, self._peak, self._own = relaxed.middlebox_prices, relaxed.least_peak, own
        tolls = np.array([relaxed.link_prices[ends] for ends in topology.capacity_mbps])
        self._fares = network.distances(tolls)
        self._worth = float(tolls @ network.link_mbps + self._fees @ network.middlebox_mbps)
        ends = np.array([network.ends(flow) for flow in flows], np.int32)
        self._sources, self._destinations = ends.reshape(-1, 2).T
        self._rates = np.array([flow.rate_mbps for flow in flows])
        self._ratios = np.array([flow.ratio for flow in flows])
        self._is_served = np.array([bool(f.chain) and box.serves(f.chain) for f in flows], bool)
        self._without = self._fares[self._sources, self._destinations]
        """What each pays with no new middlebox."""
        chains = np.fromiter((flow.chain_text for flow in flows), object)
        for chain in dict.fromkeys(flow.chain for flow in flows if flow.chain):
            boxes, some = np.array(network.capable(chain), np.int32), chains == ">".join(chain)
            paid = self._through(boxes, some) + self._fees[boxes, None]
            self._without[some] = paid.min(axis=0, initial=np.inf)
        self._with_own = self._cheapest(own)

    def bounds(self, sets: IntTable) -> tuple[Ints, Floats]:
        """For each set, the flows that have no route, and the least peak with all the others."""
        sites, rows = np.unique(sets, return_inverse=True)
        fares, is_own = self._through_new(sites), np.isin(sites, self._own)
        stranded, peaks = np.zeros(len(sets), np.int32), np.zeros(len(sets))
        beside_own = np.where(is_own, self._fees[sites], self._fair_fees(fares, self._with_own))
        for fees in (beside_own, self._fair_fees(fares, self._without)):
            table = fares + fees[:, None]
            for part in self._slices(len(sets)):
                chosen = rows.reshape(sets.shape)[part]
                paid = np.tile(self._without, (len(chosen), 1))
                for column in chosen.T:
                    np.minimum(paid, table[column], out=paid)
                stranded[part] = (is_stranded := np.isinf(paid)).sum(axis=1)
                paid[is_stranded] = 0.0
                worth = self._worth + self._capacity_mbps * fees[chosen].sum(axis=1)
                peaks[part] = np.maximum(peaks[part], paid @ self._rates / worth.clip(1e-300))
        return stranded, peaks

    def gains(self, sites: Sites, others: Ints) -> Floats:
        """What one more middlebox at each of the `others` saves, with the traffic it has room for.

        A flow that would have no route without it counts as a very dear one.
        """
        now, gains = self._cheapest(sites), np.zeros(len(others))
        dear = 1e3 * (now[np.isfinite(now)].max(initial=0.0) + 1)
        now = now.clip(max=dear)
        for part in self._slices(len(others)):
            fares = self._through_new(others[part])
            fees = self._fair_fees(fares, now)
            saved = (now - fares - fees[:, None]).clip(0) @ self._rates
            gains[part] = saved + fees * self._peak * self._capacity_mbps
        return gains

    def _cheapest(self, sites: Sites) -> Floats:
        numbers = np.array(sites, np.int32)
        fares = self._through_new(numbers)
        fair = self._fair_fees(fares, self._without)
        fees = np.where(np.isin(numbers, self._own), self._fees[numbers], fair)
        paid: Floats = np.vstack([self._without, fares + fees[:, None]]).min(axis=0)
        return paid

    def _fair_fees(self, fares: FloatTable, otherwise: Floats) -> Floats:
        """For each site, the fee at which it draws just the traffic that fills it to the peak."""
        savings = (np.where(np.isfinite(otherwise), otherwise, 0.0) - fares).clip(0)
        savings = np.column_stack([savings, np.zeros(len(fares))])
        order = np.argsort(-savings, axis=1)
        drawn = np.append(self._rates, np.inf)[order].cumsum(axis=1)
        last = (drawn >= self._peak * self._capacity_mbps).argmax(axis=1)
        rows = np.arange(len(fares))
        fees: Floats = savings[rows, order[rows, last]]
        return fees

    def _through_new(self, sites: Ints) -> FloatTable:
        return np.where(self._is_served, self._through(sites, slice(None)), np.inf)

    def _through(self, switches: Ints, flows: "slice | Ints") -> FloatTable:
        """The links' part of the fare by way of each switch."""
        there = self._fares[np.ix_(self._sources[flows], switches)].T
        onward = self._fares[np.ix_(switches, self._destinations[flows])]
        fares: FloatTable = there + self._ratios[flows] * onward
        return fares

    def _slices(self, rows: int) -> list[slice]:
        step = max(1, _CELLS_AT_ONCE // max(1, len(self._rates)))
        return [slice(first, first + step) for first in range(0, rows, step)]
