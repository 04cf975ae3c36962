"""`python -m benchmarks [SECTION ...]`: measure. docs/benchmarks.md has the methods.

The planners' sections generate their cases, unless $CASES names a folder of cases with best known
plans. The manual has no figures from `matrices`, `help` and `setup`.
"""

import os
import platform
import sys

from benchmarks.bottleneck import bottleneck
from benchmarks.connections import cost_of_pinning, many_connections, surge_on_firewalls
from benchmarks.dynamics import idle_second, recovery, setup_times
from benchmarks.forecasts import hedging, series
from benchmarks.live import shaped_link
from benchmarks.overhead import help_imports, saving
from benchmarks.own_p4 import own_programs
from benchmarks.planners import (
    against_best_known,
    lowest_peak,
    many_flows,
    matrices,
    speed,
    time_limits,
)
from benchmarks.questions import days_of_matrices, placement, published_optima
from benchmarks.runs import whole_runs
from benchmarks.scale import large_network
from benchmarks.steering import steering
from benchmarks.switches import switch_speed
from benchmarks.tcp import ecn_against_ns3, tcp_against_ns3
from p4steer_base.errors import unknown

SECTIONS = {
    "quality": against_best_known,
    "peak": lowest_peak,
    "matrices": matrices,
    "hedging": hedging,
    "series": series,
    "steering": steering,
    "firewalls": surge_on_firewalls,
    "pinning": cost_of_pinning,
    "connections": many_connections,
    "planning": speed,
    "flows": many_flows,
    "limit": time_limits,
    "figret": published_optima,
    "days": days_of_matrices,
    "place": placement,
    "runs": whole_runs,
    "switch": switch_speed,
    "own-p4": own_programs,
    "bottleneck": bottleneck,
    "tcp": tcp_against_ns3,
    "ecn": ecn_against_ns3,
    "live": shaped_link,
    "large": large_network,
    "help": help_imports,
    "saving": saving,
    "recovery": recovery,
    "idle": idle_second,
    "setup": setup_times,
}

for name in set(sys.argv[1:]) - SECTIONS.keys():
    sys.exit(unknown("section", name, SECTIONS))
print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
for name in sys.argv[1:] or SECTIONS:
    print(f"\n{name}")
    for line in SECTIONS[name]():
        print(f"  {line}", flush=True)
