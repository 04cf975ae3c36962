"""What tests/commands.py forks: the p4steer command, with its slow imports already made."""

import atexit
import os
import sys
from importlib import import_module

from p4steer.cli import main as p4steer

for module in (
    "control_plane.planning.exact.opt",
    "control_plane.planning.joint.planner",
    "control_plane.planning.paper.rl_rfrd",
    "data_plane.simulator.engine",
    "p4steer.studies.sweeps.sweep",
    "p4steer.live.lifecycle",
    "p4steer.run",
):
    import_module(module)


def main():
    """Its first argument is the folder to run in."""
    sys.argv[0] = "p4steer"
    os.chdir(sys.argv.pop(1))
    atexit._clear()
    try:
        p4steer()
    except SystemExit as end:
        atexit._run_exitfuncs()
        sys.stdout.flush()
        os._exit(end.code or 0)
