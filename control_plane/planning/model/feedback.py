"""Predicting a slot's flows from what was measured of them in the last."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from traffic.flows.macroflow import Macroflow


@dataclass(frozen=True)
class FlowStatistics:
    """A flow's rate at its first switch, and its bytes before and after its middlebox."""

    flow: Macroflow
    rate_mbps: float
    bytes_before: int
    bytes_after: int

    @property
    def ratio(self) -> float | None:
        return (
            self.bytes_after / self.bytes_before if self.bytes_before and self.bytes_after else None
        )


def predict(
    flows: Sequence[Macroflow], statistics: Sequence[FlowStatistics]
) -> tuple[Macroflow, ...]:
    """A flow will do what it last did. One that is new, or has another chain, is as declared."""
    last = {(each.flow.identity, each.flow.chain): each for each in statistics if each.rate_mbps}
    return tuple(
        replace(flow, rate_mbps=seen.rate_mbps, ratio=seen.ratio or flow.ratio)
        if (seen := last.get((flow.identity, flow.chain)))
        else flow
        for flow in flows
    )
