"""Giving each flow a range of the register cells that remember connections, at both its ends."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

from control_plane.errors import ControlError
from control_plane.rules.labelling import LabelledFlow, Pins
from traffic.flows.buckets import BUCKETS
from traffic.flows.macroflow import Macroflow

CELLS = 65536
"""Those of one switch, as in p4src/sizes.p4."""
# With so many cells for each live connection, few new ones land in a cell that is in use.
_CELLS_A_CONNECTION, _FEWEST_WANTED = 16, 4096


class Cells:
    """The free cells. Newcomers get at most half of them, so that later flows find some too.

    A range never moves or grows, since its connections would be forgotten.
    """

    def __init__(self, installed: Iterable[LabelledFlow], newcomers: Sequence[Macroflow]) -> None:
        self._taken = defaultdict[str, set[tuple[int, int]]](set)
        for each in installed:
            if pins := each.pins:
                for switch, first in zip(_ends(each.flow), pins.first_cells, strict=True):
                    self._taken[switch].add((first, first + pins.cells))
        self._share = {
            switch: max(1, sum(map(len, self._gaps(switch))) // (2 * count))
            for switch, count in Counter(end for e in newcomers for end in _ends(e)).items()
        }

    def claim(self, flow: Macroflow, idle_s: float) -> Pins:
        wanted = max(_FEWEST_WANTED, math.ceil(_CELLS_A_CONNECTION * flow.requests * (idle_s + 1)))
        count = min(wanted, *(self._most(switch) for switch in _ends(flow)))
        if not count:
            raise ControlError(f"flow {flow.id}: other flows have all the register cells at an end")
        count -= count % BUCKETS if count > BUCKETS else 0  # So that a cell has one bucket.
        here, there = (self._take(switch, count) for switch in _ends(flow))
        return Pins(count, (here, there), idle_s)

    def _most(self, switch: str) -> int:
        return min(self._share[switch], max(map(len, self._gaps(switch))))

    def _take(self, switch: str, count: int) -> int:
        first = next(each.start for each in self._gaps(switch) if len(each) >= count)
        self._taken[switch].add((first, first + count))
        return first

    def _gaps(self, switch: str) -> list[range]:
        edges = [0, *(edge for each in sorted(self._taken[switch]) for edge in each), CELLS]
        return list(map(range, edges[::2], edges[1::2]))


def _ends(flow: Macroflow) -> tuple[str, str]:
    return flow.source, flow.destination
