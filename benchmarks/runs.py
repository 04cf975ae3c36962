"""Whole runs, from the start of the command to its exit."""

import json
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import psutil

from data_plane.backends.catalogue import EMULATED, SIMULATOR

_SAMPLE_S = 0.25


@dataclass(frozen=True)
class Cost:
    seconds: float
    peak_bytes: int
    output: str


def cost_of(*arguments: str) -> Cost:
    """Run p4steer. Memory is the resident size summed over all its processes."""
    with (
        tempfile.TemporaryDirectory() as folder,
        tempfile.TemporaryFile("w+") as output,
        tempfile.TemporaryFile("w+") as errors,
    ):
        started, peak = time.perf_counter(), 0
        command = [sys.executable, "-P", "-m", "p4steer", *arguments]
        process = psutil.Popen(command, cwd=folder, stdout=output, stderr=errors)
        while True:
            try:
                status = process.wait(_SAMPLE_S)
                break
            except psutil.TimeoutExpired:
                peak = max(peak, _resident_bytes(process))
        output.seek(0)
        errors.seek(0)
        if status:
            raise SystemExit(
                f"p4steer {' '.join(arguments)} failed:\n{errors.read() or output.read()}"
            )
        return Cost(time.perf_counter() - started, peak, output.read())


def _resident_bytes(process: psutil.Process) -> int:
    total = 0
    for each in (process, *process.children(recursive=True)):
        with suppress(psutil.Error):
            total += each.memory_info().rss
    return total


def whole_runs() -> Iterator[str]:
    """One drawn slot with the seed 0, on each backend that is present."""
    for topology in ("italynet", "fattree"):
        for backend in (SIMULATOR, *reversed(EMULATED.values())):
            if lacks := backend.missing():
                yield f"{topology} on {backend.name}: not run: {'; '.join(lacks)}"
                continue
            cost = cost_of("run", "--topology", topology, "--backend", backend.name, "--json")
            packets = json.loads(cost.output)["slots"][0]["measured"]["packets"]["sent"]
            yield (
                f"{topology} on {backend.name}: {packets:,} packets, {cost.seconds:.1f} s, "
                f"{cost.peak_bytes / 1e9:.2f} GB"
            )
