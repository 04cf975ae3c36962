"""Estimating a flow's rate from its counter, and telling a real change from noise."""

import math
from collections import deque
from statistics import fmean

_MOST_SAMPLES = 32
# A difference is real if it is this many standard errors, and at least this share of the rate.
_ERRORS, _LEAST_CHANGE = 4.5, 0.05
# Once it is certain that the rate has changed, a step of so many is taken to be that change.
_LIKELY = 2.0
_LEAST_NOISE, _LEARNING = 0.01, 0.15


class RateEstimate:
    """The mean of the samples since the rate last changed.

    A sample's noise, as a share of the rate, is the largest of three: that of counting packets
    that come at random, the `expected_noise`, and what successive samples have shown. The expected
    noise is that at `forecast_mbps`. A higher rate has more transfers, which vary less.
    """

    def __init__(self, expected_noise: float = 0.0, forecast_mbps: float = math.inf) -> None:
        self._samples = deque[float](maxlen=_MOST_SAMPLES)
        self._expected, self._forecast_mbps, self._learned = expected_noise**2, forecast_mbps, 0.0
        self._packet_mbps, self._last = 0.0, math.nan

    @property
    def is_known(self) -> bool:
        """It is not just after a change, whose sample mixes the old rate with the new."""
        return bool(self._samples)

    @property
    def mbps(self) -> float:
        return fmean(self._samples)

    def error_mbps(self, at_mbps: float = 0.0) -> float:
        """The estimate's standard error, if the true rate is its own or else this higher one."""
        return self._noise_mbps(max(self.mbps, at_mbps)) / math.sqrt(len(self._samples))

    def differs_from(self, mbps: float, error_mbps: float) -> bool:
        return _is_real(self.mbps, mbps, math.hypot(self.error_mbps(mbps), error_mbps))

    def forget_before_change(self) -> None:
        """For a rate that is known to have changed: noise may have hidden when it did."""
        samples = list(self._samples)

        def errors(at: int) -> float:
            old, new = fmean(samples[:at]), fmean(samples[at:])
            noise = self._noise_mbps((old + new) / 2) * math.sqrt(1 / at + 1 / len(samples[at:]))
            return abs(new - old) / noise if noise else 0.0

        if (at := max(range(1, len(samples) - 1), key=errors, default=0)) and errors(at) > _LIKELY:
            self._samples = deque(samples[at:], _MOST_SAMPLES)

    def add(self, mbps: float, packets: int) -> None:
        self._packet_mbps = mbps / packets if packets else self._packet_mbps
        samples = [*self._samples, mbps]
        self._samples.append(mbps)
        for recent in (each for each in (1, 2, 4, 8) if each < len(samples)):
            old, new = fmean(samples[:-recent]), fmean(samples[-recent:])
            noise = self._noise_mbps(max(old, (old + new) / 2))
            if _is_real(old, new, noise * math.sqrt(1 / recent + 1 / (len(samples) - recent))):
                self._samples = deque(samples[len(samples) - recent + 1 :], _MOST_SAMPLES)
                break
        if (level := (mbps + self._last) / 2) > 0:
            # One step is cut off at three standard deviations, so that a surge is not noise.
            step = min(abs(mbps - self._last) / math.sqrt(2), 3 * self._noise_mbps(level)) / level
            self._learned += _LEARNING * (step**2 - self._learned)
        self._last = mbps

    def _noise_mbps(self, mbps: float) -> float:
        expected = self._expected / max(1, mbps / self._forecast_mbps)
        share = max(_LEAST_NOISE**2, expected, self._learned)
        return math.sqrt(max(share * mbps**2, self._packet_mbps * max(mbps, self._packet_mbps)))


def _is_real(one: float, other: float, error: float) -> bool:
    return abs(one - other) > max(_ERRORS * error, _LEAST_CHANGE * min(one, other))
