"""Running cases in a process with a cap on time and memory, where a crash is only a failure.

For a longer search: `FUZZ_CASES=2000 .venv/bin/pytest tests/*/test_fuzz.py`.
"""

import faulthandler
import math
import multiprocessing
import os
import resource
import signal
import time
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from unittest import mock

# For one case. Time is the processor's, so a busy machine changes nothing; the clock's time only
# catches a case that waits for ever.
CPU_S, WALL_S, MEMORY_BYTES = 30, 600, 2 << 30


def case_numbers(usual):
    """FUZZ_CASES=N asks for N of each sample, and FUZZ_CASES=A:B for those from A up to B."""
    return range(*map(int, os.environ.get("FUZZ_CASES", str(usual)).split(":")))


class Capped:
    def __init__(self, cpu_s=CPU_S, is_guarded=False):
        """If it `is_guarded`, Python aborts on freeing a buffer that something has written past."""
        self._pool, self._cpu_s = None, cpu_s
        self._environment = {"OPENBLAS_NUM_THREADS": "1", "PYTHONMALLOC": "debug" * is_guarded}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self._pool:
            self._pool.shutdown()

    def outcomes(self, function, sample, numbers):
        """What `function(sample, number)` gives. All that fail are named, and the first raised."""
        found, failures = set(), {}
        for number in numbers:
            try:
                found.add(self.call(function, sample, number))
            except Exception as error:  # noqa: BLE001 - raised below
                failures[number] = error
        for first in failures.values():
            for number, error in failures.items():
                first.add_note(f"case {number} of {sample}: {error!r:.200}")
            raise first
        return found

    def call(self, function, *arguments):
        with mock.patch.dict(os.environ, self._environment):
            self._pool = self._pool or ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
            future = self._pool.submit(_under_caps, self._cpu_s, function, arguments)
        try:
            return future.result()
        except BrokenProcessPool:
            self._pool.shutdown()
            self._pool = None
            raise AssertionError("it crashed or ran out of time; see standard error") from None


def _under_caps(cpu_s, function, arguments):
    faulthandler.enable()
    for number in (signal.SIGXCPU, signal.SIGALRM):
        faulthandler.register(number, chain=True)
    for kind, most in (
        (resource.RLIMIT_CORE, 0),
        (resource.RLIMIT_DATA, MEMORY_BYTES),
        (resource.RLIMIT_CPU, math.ceil(time.process_time() + cpu_s)),
    ):
        resource.setrlimit(kind, (most, resource.getrlimit(kind)[1]))
    signal.alarm(WALL_S)
    try:
        return function(*arguments)
    finally:
        signal.alarm(0)
