"""What a run costs apart from its packets: its imports, and saving its results."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from typing import Any

import networkx as nx

from p4steer import Topology, simulate

_HEAVY = {"ortools", "numba", "scipy", "scapy", "grpc", "grpclib", "finsy"}
_SLOTS = (100, 1000)


def help_imports() -> Iterator[str]:
    """`p4steer --help` should load no solver, scapy or gRPC."""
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


def saving() -> Iterator[str]:
    """Slots of ten flows and 10 ms on the simulator, with and without a results folder."""
    topology = Topology.from_networkx(_ring())
    for count in _SLOTS:
        flows = [
            {"slot": slot, "source": each, "destination": (each + 3) % 10, "rate_mbps": 1}
            for slot in range(count)
            for each in range(10)
        ]
        settings: dict[str, Any] = {"algorithm": "shortest", "duration_s": 0.01}
        simulate(topology, flows[:10], **settings)  # It loads the compiled code.
        with tempfile.TemporaryDirectory() as folder:
            started = time.process_time()
            results = simulate(topology, flows, out=folder, **settings)
            whole_s = time.process_time() - started
        results.files()
        yield (
            f"{count:,} slots: {whole_s:.1f} CPU s with saving, {1e3 * whole_s / count:.1f} ms a "
            f"slot; one whole save takes {time.process_time() - started - whole_s:.2f} s"
        )


def _ring() -> "nx.Graph[int]":
    graph: nx.Graph[int] = nx.cycle_graph(10)
    nx.set_edge_attributes(graph, 100, "capacity_mbps")
    return graph
