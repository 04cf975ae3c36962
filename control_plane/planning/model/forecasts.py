"""Forecasting a slot of a series from the slots before it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean
from typing import Literal, NamedTuple

import numpy as np

from control_plane.planning.model.outcomes import Rates
from traffic.flows.macroflow import Identity, Macroflow, Slot

ForecastMode = Literal["known", "last", "history"]

HISTORY_SLOTS = 64


class Forecast(NamedTuple):
    """The flows as the planner is to see them, and the outcomes to hedge against."""

    flows: tuple[Macroflow, ...]
    outcomes: tuple[Rates, ...] = ()


def forecast(mode: ForecastMode, flows: Sequence[Macroflow], earlier: Sequence[Slot]) -> Forecast:
    """A slot's `flows`, with rates and requests from the `earlier` slots, the oldest first.

    Requests are forecast too, because those of a traffic matrix are made up from its rates.
    A flow with no past is taken for a middling one of the last slot. With no earlier traffic at
    all, the flows are `known`.
    """
    past = [slot.flows for slot in earlier if slot.flows][-HISTORY_SLOTS:]
    if mode == "known" or not past:
        return Forecast(tuple(flows))
    seen = defaultdict[Identity, dict[int, Macroflow]](dict)
    for number, slot in enumerate(past):
        for flow in slot:
            seen[flow.identity][number] = flow
    middling = sorted(past[-1], key=lambda flow: flow.rate_mbps)[(len(past[-1]) - 1) // 2]
    expected, outcomes = [], defaultdict[int, dict[str, float]](dict)
    for flow in flows:
        own = seen[flow.identity] or {0: middling}
        latest = own[max(own)]
        rates = [latest.rate_mbps]
        if mode == "history":
            usual = fmean([each.rate_mbps for each in own.values()])
            rates = _next_rates([own[n].rate_mbps if n in own else usual for n in range(len(past))])
        expected.append(replace(flow, rate_mbps=fmean(rates), requests=latest.requests))
        for number, rate_mbps in enumerate(rates):
            outcomes[number][flow.id] = rate_mbps
    return Forecast(tuple(expected), tuple(outcomes.values()))


def _next_rates(past: Sequence[float]) -> list[float]:
    """Each rate that followed another, as it would have been had it followed the last.

    Some flows drift and others jump about. How far a flow's rate carries over from one slot to the
    next is fitted by least squares (an AR(1) model), so either kind gets outcomes that suit it.
    """
    before, rates = np.array(past[:-1] or past), np.array(past[1:] or past)
    spread = before - before.mean()
    carry_over = (spread * (rates - rates.mean())).sum() / (np.square(spread).sum() or 1.0)
    shifted = rates + np.clip(carry_over, 0, 1) * (past[-1] - before)
    return [max(0.0, rate) for rate in shifted.tolist()]
