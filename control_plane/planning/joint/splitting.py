"""A plan in which each flow may be split over several routes, and the prices that balance it.

This is the exponential method of multipliers. A resource's price grows with its load, flows shift
to their cheapest route until prices level out, and then what is still over its limit gets dearer.
The plan tends to the LP's optimum, and the prices to its duals.
"""

import numpy as np
from scipy.sparse import csr_array, vstack

from control_plane.planning.joint.arrays import Floats, Ints
from control_plane.planning.joint.compiled import compiled

# A load of 1 / _STEEPNESS of the limit multiplies a price by about e.
_STEEPNESS = 5.0
_SWEEPS = 3
_GAIN = 0.5
# So that an idle resource's price can rise again in time, it keeps this share of the mean worth,
# divided by the steps so far.
_LEAST_WORTH = 0.05


class SplitPlan:
    """Starts with each flow on its row of `routes`, a table of its load on each resource."""

    def __init__(self, routes: csr_array, prices: Floats) -> None:
        self.prices, self._flows = prices, routes.shape[0]
        self._routes, self._owner = routes, np.arange(self._flows)
        self.share = np.ones(self._flows)
        self._steps, self.limits = 0, np.ones(len(prices))
        self.load = self._load()

    def improve(self, routes: csr_array, limits: Floats) -> None:
        """Offer each flow one more route, and move the plan and the prices towards `limits`."""
        self._steps += 1
        self._add(routes)
        excess = np.clip(_GAIN * _STEEPNESS * (self.load / limits - 1), -1, 1)
        worth = self.prices * limits * (2 + excess) / (2 - excess)
        least = _LEAST_WORTH / self._steps / len(worth)
        self.prices = np.maximum(worth / total(worth), least) / limits
        self.limits = limits
        rows, first = self.table()
        for _ in range(_SWEEPS):
            _shift(rows, first, self.share, self.prices, _STEEPNESS / limits)
        self.load = self._load()

    def table(self) -> tuple[tuple[Floats, Ints, Ints], Ints]:
        """The routes' loads, resources and row starts, and each flow's first row."""
        table = self._routes
        rows = table.data, table.indices.astype(np.int32), table.indptr.astype(np.int32)
        return rows, np.searchsorted(self._owner, np.arange(self._flows + 1)).astype(np.int32)

    def _add(self, routes: csr_array) -> None:
        """Routes that carry nothing are dropped. A flow's rows stay next to each other."""
        owner = np.concatenate([self._owner, np.arange(self._flows)])
        share = np.concatenate([self.share, np.zeros(self._flows)])
        kept = np.concatenate([np.flatnonzero(self.share), np.arange(len(self._owner), len(owner))])
        kept = kept[np.argsort(owner[kept], kind="stable")]
        self._routes = vstack([self._routes, routes], format="csr")[kept]
        self._owner, self.share = owner[kept], share[kept]

    def _load(self) -> Floats:
        table = self._routes
        amounts = table.data * np.repeat(self.share, np.diff(table.indptr))
        return np.bincount(table.indices, amounts, table.shape[1]).astype(float)


def total(values: Floats) -> float:
    """A sum in a fixed order, which every machine rounds alike."""
    return float(np.cumsum(values)[-1]) if len(values) else 0.0


@compiled
def _shift(
    rows: tuple[Floats, Ints, Ints], first: Ints, share: Floats, prices: Floats, slope: Floats
) -> None:
    """Move each flow from its dearer routes to its cheapest, by one Newton step each.

    A flow's routes are the rows first[flow] to first[flow + 1]. A unit of load raises a resource's
    price by the share `slope`.
    """
    amount, resource, start = rows
    change = np.zeros(len(prices))
    for flow in range(len(first) - 1):
        cheapest, least, dearest = 0, np.inf, 0.0
        for route in range(first[flow], first[flow + 1]):
            cost = 0.0
            for at in range(start[route], start[route + 1]):
                cost += amount[at] * prices[resource[at]]
            if cost < least:
                cheapest, least = route, cost
            if share[route]:
                dearest = max(dearest, cost)
        if dearest <= least:
            continue
        for route in range(first[flow], first[flow + 1]):
            if route == cheapest or not share[route]:
                continue
            pair = np.int64(route), np.int64(cheapest)
            for row in pair:
                for at in range(start[row], start[row + 1]):
                    change[resource[at]] += amount[at] if row == cheapest else -amount[at]
            saving = curvature = steepest = 0.0
            for row in pair:
                for at in range(start[row], start[row + 1]):
                    used = resource[at]
                    fee = (amount[at] if row == cheapest else -amount[at]) * prices[used]
                    saving -= fee
                    curvature += fee * change[used] * slope[used]
                    steepest = max(steepest, abs(change[used]) * slope[used])
            moved = 0.0
            if saving > 0 and curvature > 0:
                moved = min(share[route], saving / curvature, 1 / steepest)
            share[route] -= moved
            share[cheapest] += moved
            for row in pair:
                for at in range(start[row], start[row + 1]):
                    used = resource[at]
                    rise, change[used] = moved * change[used] * slope[used], 0.0
                    prices[used] *= (2 + rise) / (2 - rise)  # Close to e ** rise.
