"""A controller that takes its time, as the response time of the paper assumes."""

import random
import time


class Server:
    """One queue with exponential service: for Poisson requests, the M/M/1 of 1 / (α − θ)."""

    def __init__(self, requests_a_second: float) -> None:
        self._rate, self._busy_until = requests_a_second, 0.0

    def delay_s(self, request: str) -> float:
        """Queue a request, and say when it is done. It costs the same at any controller."""
        now = time.monotonic()
        self._busy_until = max(now, self._busy_until) + random.Random(request).expovariate(
            self._rate
        )
        return self._busy_until - now
