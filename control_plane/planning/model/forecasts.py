"""Forecasting a slot of a series from the slots before it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean, median_low
from typing import Literal, NamedTuple

from control_plane.planning.model.outcomes import Rates
from traffic.flows.macroflow import Identity, Macroflow, Slot

ForecastMode = Literal["known", "last", "history"]

# With `history`, the outcomes are the last 4 slots, and the last 8, and so on. So a recent slot
# counts several times: traffic drifts, but an old surge may come again.
_WINDOWS = (4, 8, 16, 32, 96)


class Forecast(NamedTuple):
    """The flows as the planner is to see them, and the outcomes to hedge against."""

    flows: tuple[Macroflow, ...]
    outcomes: tuple[Rates, ...] = ()


def forecast(mode: ForecastMode, flows: Sequence[Macroflow], earlier: Sequence[Slot]) -> Forecast:
    """A slot's `flows`, with rates and requests from the `earlier` slots, the oldest first.

    Requests are forecast too, because those of a traffic matrix are made up from its rates.
    A flow that was silent is taken to have sent its forecast, and one with no past is taken for a
    middling one. With no earlier traffic at all, the flows are `known`.
    """
    past = [slot.flows for slot in earlier if slot.flows][-_WINDOWS[-1] :]
    if mode == "known" or not past:
        return Forecast(tuple(flows))
    seen = defaultdict[Identity, dict[int, Macroflow]](dict)
    for age, slot in enumerate(reversed(past)):
        for flow in slot:
            seen[flow.identity][age] = flow
    middling = median_low((flow.rate_mbps, flow.requests) for flow in past[-1])
    windows = _WINDOWS if mode == "history" else (1,)
    ages = [age for window in windows for age in range(min(window, len(past)))]
    expected, outcomes = [], tuple(dict[str, float]() for _ in ages)
    for flow in flows:
        own, (rate_mbps, requests) = seen[flow.identity], middling
        if own:
            sample = [own[age] for age in ages if age in own] or [own[min(own)]]
            rate_mbps = fmean([each.rate_mbps for each in sample])
            requests = round(fmean([each.requests for each in sample]))
        expected.append(replace(flow, rate_mbps=rate_mbps, requests=requests))
        for outcome, age in zip(outcomes, ages, strict=True):
            outcome[flow.id] = own[age].rate_mbps if age in own else rate_mbps
    return Forecast(tuple(expected), outcomes)
