"""Small networks and flows for tests."""

from dataclasses import replace
from itertools import pairwise

from topologies.catalogue import load_source
from topologies.imports.completion import complete
from topologies.imports.sketch import Sketch
from topologies.model import Controller, Function, Link, Middlebox, Switch, Topology
from topologies.paper import FUNCTIONS as PAPER_FUNCTIONS
from traffic.flows.macroflow import Macroflow, Slot, chain_ratio

FUNCTIONS = (
    *PAPER_FUNCTIONS,
    Function("Z", "compress", 0.2),
    Function("T", "encapsulate", overhead_bytes=76),
    Function("I", "inspect"),
)
ALL = "".join(function.id for function in FUNCTIONS)


def network(paths, boxes=None, domains=None, *, mbps=100, rules=1000, requests=1000, box_mbps=100):
    """Switches are letters: `paths` such as "abc bd", `boxes` such as {"b": "AB"}.

    `domains` such as "ab cd" gives c0 the first group and c1 the second. `mbps` is every link's
    capacity, or a dictionary such as {"ab": 10} over a default of 100.
    """
    names = list(dict.fromkeys(paths.replace(" ", "")))
    groups = domains.split() if domains else ["".join(names)]
    master = {name: f"c{number}" for number, group in enumerate(groups) for name in group}
    boxes = {name: Middlebox(box_mbps, tuple(has)) for name, has in (boxes or {}).items()}
    return Topology(
        name="test",
        functions=FUNCTIONS,
        controllers=tuple(Controller(f"c{number}", requests) for number in range(len(groups))),
        switches=tuple(Switch(name, master[name], rules, boxes.get(name)) for name in names),
        links=tuple(
            Link(a, b, mbps.get(a + b, 100) if isinstance(mbps, dict) else mbps)
            for path in paths.split()
            for a, b in pairwise(path)
        ),
    )


def flow(ends, chain="", rate=10, requests=4, name="f", **changes):
    """`ends` such as "ad" and `chain` such as "AB"."""
    functions = [next(each for each in FUNCTIONS if each.id == name) for name in chain]
    ratio = chain_ratio(functions, changes.get("frame_bytes"))
    made = Macroflow(name, ends[0], ends[1], rate, requests, tuple(chain), ratio=ratio)
    return replace(made, **changes)


def slot_of(*flows):
    """The flows, named f0, f1 and so on."""
    return Slot(0, tuple(replace(each, id=f"f{number}") for number, each in enumerate(flows)))


def routes(plan):
    return ["".join(decision.route) for decision in plan.decisions]


def load_topology(name):
    """A built-in network, one of TopoHub's, or a file's with what it lacks filled in."""
    source = load_source(name)
    return complete(source, source.demands, 0) if isinstance(source, Sketch) else source
