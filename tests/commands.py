"""Running p4steer as its users do."""

import os
import subprocess
import sys
from pathlib import Path

from topologies.file_format import format_topology

ROOT = Path(__file__).parent.parent
P4STEER = [sys.executable, "-P", "-m", "p4steer"]


def p4steer(*arguments, cwd, stdin="", **environment):
    return subprocess.run(
        [*P4STEER, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | environment,
        capture_output=True,
        input=stdin,
        text=True,
        timeout=300,
    )


def inputs(folder, topology, flows):
    """Write the two files, and give the arguments that name them."""
    (folder / "net.json").write_text(format_topology(topology))
    (folder / "demand.csv").write_text(flows)
    return ["--topology", "net.json", "--flows", "demand.csv"]
