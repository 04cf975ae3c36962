"""What it costs to keep connections on their middleboxes."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import p4steer
from p4steer import Decision, Macroflow, Options, Topology
from p4steer.studies.sweeps.summary import estimate
from topologies.file_format import read_topology
from topologies.model import Function

_EXAMPLE = Path(__file__).parents[1] / "examples" / "two-firewalls"
_SEEDS, _SURGE_S, _SLOT_S = range(10), 1.0, 8.0
_SURGE = {"algorithm": "headroom", "surge": f"web=3@0:{_SURGE_S}", "duration": _SLOT_S}
_AGAIN = {"replan_every": 0.1}
_MANY, _FLOWS = 100_000, 16


def surge_on_firewalls() -> Iterator[str]:
    """The example's own firewall and TCP, with one of its two flows tripled."""
    ways: dict[str, dict[str, Any]] = {"fixed plan": {}, "fixed, hedged plan": {"hedge": 0.6}}
    ways |= {"planning again, not pinned": _AGAIN | {"no_pinning": True}, "planning again": _AGAIN}
    for name, settings in ways.items():
        runs = [
            _surged(_EXAMPLE / "network.yaml", seed, **settings).slots.iloc[0] for seed in _SEEDS
        ]
        figures = {
            "packets lost, %": [100 * each.loss for each in runs],
            "connections broken": [each.connections_broken for each in runs],
            "transfers unfinished": [each.unfinished for each in runs],
            "median transfer, ms": [each.completion_p50_ms for each in runs],
        }
        yield f"{name}: {_means(figures)}; {runs[0].finished + runs[0].unfinished:,} transfers"


def cost_of_pinning() -> Iterator[str]:
    """The same surge in UDP, whose loss ends sharply, with a function that only counts."""
    for stateful in (False, True):
        topology = replace(
            read_topology(_EXAMPLE / "network.yaml"),
            functions=(Function("firewall", "inspect", stateful=stateful),),
        )
        flows = [
            replace(e, transport="udp")
            for e in p4steer.load_scenario(topology, _EXAMPLE / "flows.csv").flows
        ]
        runs = [_surged(topology, seed, flows, **_AGAIN) for seed in _SEEDS]
        losing = [each.timeline.query("lost > 0") for each in runs]
        figures = {
            "loss ends after, s": [max([0, *(e.time_s + e.step_s - _SURGE_S)]) for e in losing],
            "packets lost": [each.slots.lost[0] for each in runs],
            "rule writes": [each.slots.replanning_rule_writes[0] for each in runs],
            "entries at the end": [each.by_slot[0].row["rule_entries"] for each in runs],
        }
        yield f"{'stateful' if stateful else 'stateless'}: {_means(figures)}"


def many_connections() -> Iterator[str]:
    """All are open at once through one first switch, whose link to their middlebox fails.

    One `admit` table cannot hold so many, so each flow reports at another switch of a line.
    """
    line = [f"s{number}" for number in range(_FLOWS)]
    ends = [*pairwise(line), ("a", "b")]
    ends += [(near, box) for near in (line[-1], "end") for box in "ab"]
    box = {"middlebox": {"capacity_mbps": 10_000, "functions": ["firewall"]}}
    topology = {
        "functions": {"firewall": {"kind": "inspect", "stateful": True}},
        "controllers": [{"id": "c0", "capacity": 10 * _MANY}],
        "switches": [
            {"id": e, "controller": "c0", **(box if e in "ab" else {})}
            for e in (*line, "a", "b", "end")
        ],
        "links": [{"a": a, "b": b, "capacity_mbps": 10_000} for a, b in ends],
    }

    def by_a(network: Topology, flows: Sequence[Macroflow], options: Options) -> list[Decision]:
        route = (*line, "a" if network.graph.has_edge(line[-1], "a") else "b", "end")
        return [Decision(each.id, route, len(line), at) for at, each in enumerate(flows)]

    for count in (_MANY // 50, _MANY):
        flow = {"source": line[0], "destination": "end", "chain": "firewall", "rate_mbps": 50}
        flow["frame_bytes"] = 250
        flows = [flow | {"id": f"f{n}", "requests": count // _FLOWS} for n in range(_FLOWS)]
        for no_pinning in (False, True):
            began = time.process_time()
            settings = {"fail": f"link:{line[-1]},a@0:0", "warm_up": 1.0, "duration": 0.8}
            results = p4steer.simulate(
                topology, flows, algorithm=by_a, no_pinning=no_pinning, **settings
            )
            row = results.by_slot[0].row
            yield (
                f"{count:,} connections, {'not ' * no_pinning}pinned: "
                f"{row['connections_broken']:,} broken, {row['rule_entries']} counted entries, "
                f"{row['admitted_microflows']:,} in admit; passed {results.passed}; "
                f"{time.process_time() - began:.0f} CPU s"
            )


def _surged(
    topology: Path | Topology, seed: int, flows: object = _EXAMPLE / "flows.csv", **more: Any
) -> p4steer.Results:
    settings: dict[str, Any] = _SURGE | more | {"allow_programs": isinstance(topology, Path)}
    return p4steer.simulate(topology, flows, seed=seed, **settings)


def _means(figures: dict[str, list[float]]) -> str:
    found = {name: estimate(list(map(float, each)), 1) for name, each in figures.items()}
    return "; ".join(f"{name} {e.mean:.4g} ± {e.ci95:.2g}" for name, e in found.items())
