"""`python -m benchmarks [SECTION ...]`: measure. docs/benchmarks.md has the methods."""

import os
import platform
import sys

from benchmarks.bottleneck import bottleneck
from benchmarks.dynamics import recovery, setup_times
from benchmarks.live import shaped_link
from benchmarks.planners import against_best_known, many_flows, speed, time_limits
from benchmarks.runs import whole_runs
from benchmarks.scale import large_network
from benchmarks.startup import help_imports, small_run
from benchmarks.switches import switch_speed
from topologies.errors import unknown

SECTIONS = {
    "quality": against_best_known,
    "planning": speed,
    "flows": many_flows,
    "limit": time_limits,
    "runs": whole_runs,
    "switch": switch_speed,
    "bottleneck": bottleneck,
    "live": shaped_link,
    "large": large_network,
    "help": help_imports,
    "startup": small_run,
    "recovery": recovery,
    "setup": setup_times,
}

for name in set(sys.argv[1:]) - SECTIONS.keys():
    sys.exit(unknown("section", name, SECTIONS))
print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
for name in sys.argv[1:] or SECTIONS:
    print(f"\n{name}")
    for line in SECTIONS[name]():
        print(f"  {line}", flush=True)
