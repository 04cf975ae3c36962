"""A controller that takes its time, as the response time of the paper assumes."""

import asyncio
import random

from traffic.packets.distribution import Histogram


class RequestQueue:
    """One queue with exponential service: for Poisson requests, the M/M/1 of 1 / (α − θ)."""

    def __init__(self, requests_a_second: float, seed: int = 0) -> None:
        self._rate, self._seed, self._busy_until = requests_a_second, seed, 0.0
        self._draw, self._now = random.Random(), asyncio.get_running_loop().time
        self.response_ms = Histogram()

    def delay_s(self, request: str) -> float:
        """Queue a request, and say when it is done. It costs the same at any controller."""
        self._draw.seed(f"{self._seed}/{request}")
        now, service_s = self._now(), self._draw.expovariate(self._rate)
        self._busy_until = max(now, self._busy_until) + service_s
        self.response_ms.add(1e3 * (self._busy_until - now))
        return self._busy_until - now
