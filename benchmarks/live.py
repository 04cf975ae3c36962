"""TCP through a live network whose links are shaped to 5 Mbit/s."""

import json
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.runs import cost_of
from data_plane.backends.catalogue import EMULATED

_EXAMPLE = Path(__file__).parent.parent / "examples" / "iperf3"
_SERVERS = {"IPv4": "198.51.100.20", "IPv6": "2001:db8:2::20"}


def shaped_link() -> Iterator[str]:
    inputs = f"--topology={_EXAMPLE}/network.yaml", f"--flows={_EXAMPLE}/flows.csv"
    for backend in (each for each in EMULATED.values() if each.in_mininet):
        if lacks := backend.missing() + ["iperf3 is not on PATH"] * (not shutil.which("iperf3")):
            yield f"{backend.name}: not run: {'; '.join(lacks)}"
            continue
        with tempfile.TemporaryDirectory() as folder:
            out = f"--out={folder}"
            cost_of("up", *inputs, f"--backend={backend.name}", out)
            try:
                cost_of("host", out, "server", "--", "iperf3", "--server", "--daemon")
                for version, address in _SERVERS.items():
                    client = "iperf3", "--json", "--time=5", f"--client={address}"
                    end = json.loads(cost_of("host", out, "client", "--", *client).output)["end"]
                    mbps = end["sum_received"]["bits_per_second"] / 1e6
                    yield f"{backend.name}, {version}: iperf3 received {mbps:.2f} Mbit/s"
            finally:
                cost_of("down", out)
