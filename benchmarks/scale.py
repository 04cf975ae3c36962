"""The simulator's speed and memory on a large network, beside its speed on a line.

A compiled hop costs several times as much among so many tables and queues. With UDP, about a third
of the time is Python: packet-ins, table writes and reading counters.
"""

import asyncio
import multiprocessing
import resource
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

from benchmarks.line import Line
from control_plane.planning.model.plan import Options
from control_plane.planning.planner import plan_slot
from data_plane.simulator.clock import in_virtual_time
from p4steer.checking.verdict import Verdict, judge
from p4steer.experiment.measurement import measure
from p4steer.experiment.testbed import open_simulation
from p4steer.experiment.workloads.true_rates import TrueRates
from p4steer.inputs.settings import DEFAULT_ALGORITHM, Dynamics
from topologies.paper import fattree
from topologies.wiring import Wiring
from traffic.flows.macroflow import Transport
from traffic.flows.workloads import draw_slots
from traffic.simulation import Simulation

_FLOWS, _SECONDS = 400, 1.0
_LINE, _LINE_S = Line(5, 10_000, 0.5), 4.0


def large_network() -> Iterator[str]:
    """Each transport has a process of its own, so that its peak memory is its own."""
    rates, spawning = [], multiprocessing.get_context("spawn")
    for transport in ("udp", "tcp"):
        with ProcessPoolExecutor(1, spawning) as pool:
            rate, text = pool.submit(_beside_the_line, transport).result()
        rates.append(rate)
        yield text
    yield f"TCP over UDP: {rates[1] / rates[0]:.2f} x the packet-hops a CPU second"


def _beside_the_line(transport: Transport) -> tuple[float, str]:
    """The line runs before and after, so that a slow spell of the machine falls on both."""
    before = _line_rate()
    verdict, cpu_seconds = asyncio.run(in_virtual_time(_played(transport)))
    line_rate = (before + _line_rate()) / 2
    if not (verdict.passed and verdict.seen.simulated):
        raise SystemExit(f"the simulator failed its verdict: {verdict.mismatches[:3]}")
    hops = verdict.seen.simulated.packet_hops
    rate, peak_bytes = hops / cpu_seconds, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return rate, (
        f"fattree:16, {_FLOWS} flows of {transport.upper()}: {hops:,} packet-hops, "
        f"{sum(each.requests for each in verdict.controllers):,} requests and "
        f"{sum(each.packet_ins for each in verdict.controllers):,} packet-ins in "
        f"{cpu_seconds:.1f} CPU s; {rate:,.0f} a CPU second, {rate / line_rate:.3f} x the line's "
        f"{line_rate:,.0f}; {peak_bytes / 1e9:.2f} GB"
    )


def _line_rate() -> float:
    outcome = asyncio.run(_LINE.simulated(_LINE_S))
    return outcome.delivered * _LINE.switches / outcome.cpu_seconds


async def _played(transport: Transport) -> tuple[Verdict, float]:
    """As for the line, the CPU time is the process's while it sends and reads the counters."""
    topology = fattree(16)
    [slot] = draw_slots(topology, 0, flows=_FLOWS)
    slot = replace(slot, flows=tuple(replace(each, transport=transport) for each in slot.flows))
    plan = plan_slot(topology, slot, DEFAULT_ALGORITHM, Options())
    workload = TrueRates(topology, slot.flows, Simulation(_SECONDS))
    settings = workload.controller_settings(Dynamics().controller_settings())
    async with open_simulation(Wiring(topology), settings=settings) as testbed:
        flows, started = (await testbed.install(plan)).flows, time.process_time()
        seen = await measure(testbed, workload, flows)
        cpu_seconds = time.process_time() - started
    return judge(testbed.rulebook, plan, flows, seen), cpu_seconds
