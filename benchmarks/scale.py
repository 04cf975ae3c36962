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
    for backend in ("simulator", "embedded"):
        for flows in (100, 400):
            with tempfile.TemporaryDirectory() as folder:
                file = Path(folder, "flows.csv")
                file.write_text(format_flows(draw_slots(topology, 0, flows=flows), topology))
                inputs = ("--topology=fattree:16", f"--flows={file}")
                cost = cost_of("run", *inputs, f"--backend={backend}", "--json")
            [slot] = json.loads(cost.output)["slots"]
            measured = slot["measured"]
            sent = {each["id"]: each["sent"] for each in measured["flows"]}
            hops = sum(sent[f["id"]] * len(f["route"]) for f in slot["flows"] if f["accepted"])
            yield (
                f"fattree:16 on {backend}, {slot['metrics']['accepted']} of {flows} flows: "
                f"{measured.get('packet_hops', hops):,} packet-hops, "
                f"{sum(each['requests'] for each in measured['controllers']):,} requests, "
                f"{cost.seconds:.1f} s, {cost.peak_bytes / 1e9:.2f} GB"
            )
