"""What the planner is told of each slot, and what its flows really send."""

import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from control_plane.planning.model.forecasts import forecast
from control_plane.planning.model.outcomes import Rates
from p4steer.inputs.settings import Forecasting
from traffic.flows.macroflow import Macroflow, Slot
from traffic.flows.workloads import at_load, sending


@dataclass(frozen=True)
class Outlook:
    """A planner sees only `expected`, and may hedge against the `outcomes` of earlier slots.

    `actual` has the same flows as they are sent. It is None if they keep to their forecast.
    """

    expected: Slot
    actual: Slot | None = None
    outcomes: tuple[Rates, ...] = ()


def actual_slots(slots: Sequence[Slot], forecasting: Forecasting, seed: int) -> list[Slot]:
    """The flows as they are sent. The rates depend on the seed, and not on the algorithm."""
    sigma = forecasting.forecast_error

    def actual(flow: Macroflow, number: int) -> Macroflow:
        if flow.actual_mbps:
            return sending(flow, flow.actual_mbps)
        if not sigma:
            return flow
        draw = random.Random(repr((seed, number, *flow.identity, float(flow.rate_mbps))))
        return sending(flow, flow.rate_mbps * draw.lognormvariate(-(sigma**2) / 2, sigma))

    return [Slot(each.number, tuple(actual(e, each.number) for e in each.flows)) for each in slots]


def outlooks(
    slots: Sequence[Slot], forecasting: Forecasting, seed: int, load: float = 1.0
) -> Iterator[Outlook]:
    """Of each slot in turn, with every rate multiplied by `load`."""
    departs = forecasting != Forecasting() or any(f.actual_mbps for e in slots for f in e.flows)
    if not departs:
        yield from (Outlook(at_load(each, load)) for each in slots)
        return
    sent = [at_load(each, load) for each in actual_slots(slots, forecasting, seed)]
    for at, slot in enumerate(slots):
        told = [replace(each, actual_mbps=None) for each in at_load(slot, load).flows]
        flows, outcomes = forecast(forecasting.forecast, told, sent[:at])
        yield Outlook(Slot(slot.number, flows), sent[at], outcomes)
