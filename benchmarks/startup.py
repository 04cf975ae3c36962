"""What `p4steer --help` loads."""

import subprocess
import sys
from collections.abc import Iterator

_HEAVY = {"ortools", "numba", "scipy", "scapy", "grpc", "grpclib", "finsy"}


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
