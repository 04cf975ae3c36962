"""The outcomes that a plan is hedged against. Each gives every flow a rate that it may send at."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from control_plane.planning.model.plan import Options
from p4steer_base.errors import InputError
from traffic.flows.macroflow import Macroflow

Rates = Mapping[str, float]
"""Mbit/s, by a flow's id. A flow that is left out sends at its forecast."""

DRAWN_OUTCOMES = 128


def multiples(
    flows: Sequence[Macroflow], options: Options, outcomes: Sequence[Rates]
) -> NDArray[np.float64] | None:
    """By outcome and flow, the rate over the forecast. None if there is nothing to hedge against.

    With `options.hedge`, errors are drawn round the `outcomes`, or else round the forecast.
    """
    if not (outcomes or options.hedge):
        return None
    forecast = np.array([flow.rate_mbps for flow in flows])
    rates = np.array([[each.get(f.id, f.rate_mbps) for f in flows] for each in outcomes or [{}]])
    if not (np.isfinite(rates) & (rates >= 0)).all():
        raise InputError("an outcome's rates must be finite numbers from 0 up")
    times: NDArray[np.float64] = rates / np.where(forecast > 0, forecast, np.inf)
    if options.hedge:
        count = len(times) * math.ceil(DRAWN_OUTCOMES / len(times))
        errors = _errors(count, len(flows), options.hedge, options.seed)
        times = np.tile(times, (count // len(times), 1)) * errors
    return times


def _errors(count: int, flows: int, sigma: float, seed: int) -> NDArray[np.float64]:
    """Lognormals of mean 1, as a Latin hypercube: each flow has the same ones in its own order.

    Independent draws would make some flows look riskier than others by chance.
    """
    normal = ndtri((np.arange(count) + 0.5) / count)
    normal /= normal.std()
    errors = np.exp(sigma * (normal - normal[-1]))
    table = np.tile((errors / errors.mean())[:, None], flows)
    return np.random.default_rng(seed % (1 << 63)).permuted(table, axis=0)
