"""A run's time and memory on a large network."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.runs import cost_of
from topologies.paper import fattree
from traffic.flows.file_format import format_flows
from traffic.flows.workloads import draw_slots


def large_network() -> Iterator[str]:
    topology = fattree(16)
    for flows in (100, 400):
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "flows.csv")
            file.write_text(format_flows(draw_slots(topology, 0, flows=flows), topology))
            inputs = ("--topology=fattree:16", f"--flows={file}")
            cost = cost_of("run", *inputs, "--backend=simulator", "--json")
        [slot] = json.loads(cost.output)["slots"]
        measured = slot["measured"]
        yield (
            f"fattree:16 on the simulator, {slot['metrics']['accepted']} of {flows} flows: "
            f"{measured['packet_hops']:,} packet-hops, "
            f"{sum(each['requests'] for each in measured['controllers']):,} requests, "
            f"{cost.seconds:.1f} s, {cost.peak_bytes / 1e9:.2f} GB"
        )
