"""What `p4steer --help` loads, and how long a run takes that has next to nothing to do."""

import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.release import CHECKOUT, RELEASED, unpack_release
from data_plane.backends.catalogue import BACKENDS, SIMULATOR

_HEAVY = {"ortools", "numba", "scipy", "scapy", "grpc", "grpclib", "finsy"}
_REPEATS = 5
_MIDDLEBOX = {"capacity_mbps": 100, "functions": ["zip"]}
_LINE = {
    "name": "line",
    "functions": {"zip": {"kind": "compress", "ratio": 0.5}},
    "controllers": [{"id": "c0", "capacity": 1600}],
    "switches": [
        {"id": "a", "controller": "c0", "rules": 100},
        {"id": "b", "controller": "c0", "rules": 100, "middlebox": _MIDDLEBOX},
        {"id": "c", "controller": "c0", "rules": 100},
    ],
    "links": [{"a": a, "b": b, "capacity_mbps": 100} for a, b in ("ab", "bc")],
}
_FLOWS = "id,source,destination,rate_mbps,requests,chain\nf,a,c,20,10,zip\n"


def help_imports() -> Iterator[str]:
    for title, arguments in (
        ("p4steer --help", ["-m", "p4steer", "--help"]),
        ("a run's imports", ["-c", "import p4steer.run"]),
    ):
        command = [sys.executable, "-P", "-X", "importtime", *arguments]
        log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
        modules = [line.split("|")[-1].strip() for line in log.splitlines()[1:]]
        heavy = sorted(_HEAVY.intersection(name.split(".")[0] for name in modules))
        yield (
            f"{title}: {len(modules):,} modules; "
            f"of the solvers, scapy and gRPC: {', '.join(heavy) or 'none'}"
        )


def small_run() -> Iterator[str]:
    """One flow through three switches, with this code and the released code in turn."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "line.json").write_text(json.dumps(_LINE))
        (folder / "flows.csv").write_text(_FLOWS)
        if problem := unpack_release(released := folder / "released"):
            yield f"{RELEASED}: not run: {problem}"
        for backend in BACKENDS.values():
            if lacks := backend.missing():
                yield f"{backend.name}: not run: {'; '.join(lacks)}"
                continue
            # The release has no simulator.
            trees = [CHECKOUT] if problem or backend is SIMULATOR else [CHECKOUT, released]
            rounds = [
                [_timed_run(tree, backend.name, folder) for tree in trees]
                for _ in range(1 + _REPEATS)
            ][1:]  # The first fills the caches.
            (wall_s, cpu_s), *before = (
                [statistics.median(each) for each in zip(*runs, strict=True)]
                for runs in zip(*rounds, strict=True)
            )
            yield f"{backend.name}: {wall_s:.2f} s, with {cpu_s:.2f} s of CPU" + "".join(
                f"; {RELEASED}: {wall:.2f} s and {cpu:.2f} s; "
                f"ratios {wall_s / wall:.2f} and {cpu_s / cpu:.2f}"
                for wall, cpu in before
            )


def _timed_run(tree: Path, backend: str, folder: Path) -> tuple[float, float]:
    """Seconds from the command's start to its exit, and CPU seconds of all its processes."""
    command = [sys.executable, "-P", "-m", "p4steer", "run", "--backend", backend]
    command += ["--topology", "line.json", "--flows", "flows.csv"]
    # Both trees get their bytecode cached, as an installed copy has.
    environment = os.environ | {"PYTHONPATH": str(tree), "PYTHONDONTWRITEBYTECODE": ""}
    started_s, cpu_s = time.perf_counter(), _children_cpu_s()
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"the run of {tree} failed:\n{done.stderr or done.stdout}")
    return time.perf_counter() - started_s, _children_cpu_s() - cpu_s


def _children_cpu_s() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
