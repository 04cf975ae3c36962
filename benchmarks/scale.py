"""How a run's time grows with its work, on a large network."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.runs import cost_of
from topologies.paper import fattree
from traffic.flows.file_format import format_flows
from traffic.flows.workloads import draw_slots


def large_network() -> Iterator[str]:
    topology, runs = fattree(16), []
    for flows in (100, 400):
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "flows.csv")
            file.write_text(format_flows(draw_slots(topology, 0, flows=flows), topology))
            cost = cost_of(
                "run", "--topology=fattree:16", f"--flows={file}", "--backend=embedded", "--json"
            )
        [slot] = json.loads(cost.output)["slots"]
        sent = {each["id"]: each["sent"] for each in slot["measured"]["flows"]}
        work = sum(
            sent[each["id"]] * len(each["route"]) for each in slot["flows"] if each["accepted"]
        )
        runs.append((work, cost.seconds, sending_s := slot["measured"]["seconds"]))
        yield (
            f"fattree:16, {slot['metrics']['accepted']} of {flows} flows, {work:,} packet-hops: "
            f"passed in {cost.seconds:.1f} s, of which {sending_s:.1f} s sending; "
            f"{cost.peak_bytes / 1e9:.2f} GB"
        )
    work_ratio, whole, sending = (large / small for small, large in zip(*runs, strict=True))
    yield (
        f"400 flows over 100: packets x hops {work_ratio:.2f} x, "
        f"the whole run {whole:.2f} x, its sending alone {sending:.2f} x"
    )
