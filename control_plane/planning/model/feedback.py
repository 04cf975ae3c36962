"""Predicting a slot's flows from what was measured of them in the last."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import accumulate
from operator import mul

from traffic.flows.macroflow import Macroflow


@dataclass(frozen=True)
class FlowStatistics:
    """A flow's rate at its first switch, and its bytes before and after its chain.

    `bytes_between` has, for each two functions in a row, what left the one and what entered the
    other. These differ where a full queue between two middleboxes dropped packets.
    """

    flow: Macroflow
    rate_mbps: float
    bytes_before: int
    bytes_after: int
    bytes_between: tuple[tuple[int, int], ...] = ()

    @property
    def bytes_leaving(self) -> tuple[int, ...]:
        """What left each function."""
        return (*(left for left, _ in self.bytes_between), self.bytes_after)

    @property
    def ratios(self) -> tuple[float, ...]:
        """The ratio so far after each function; none unless packets passed them all."""
        entering = (self.bytes_before, *(entered for _, entered in self.bytes_between))
        if not all((*entering, *self.bytes_leaving)):
            return ()
        return tuple(map(float, accumulate(map(Fraction, self.bytes_leaving, entering), mul)))

    @property
    def ratio(self) -> float | None:
        return self.ratios[-1] if self.ratios else None


def predict(
    flows: Sequence[Macroflow], statistics: Sequence[FlowStatistics]
) -> tuple[Macroflow, ...]:
    """A flow will do what it last did. One that is new, or has another chain, is as declared."""
    last = {(each.flow.identity, each.flow.chain): each for each in statistics if each.rate_mbps}
    return tuple(
        replace(
            flow,
            rate_mbps=seen.rate_mbps,
            ratio=seen.ratio or flow.ratio,
            partial_ratios=seen.ratios[:-1] or flow.partial_ratios,
        )
        if (seen := last.get((flow.identity, flow.chain)))
        else flow
        for flow in flows
    )
