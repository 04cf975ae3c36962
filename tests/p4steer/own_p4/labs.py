"""Small networks for the programs beside this file."""

import json
from pathlib import Path

import p4steer
from tests.commands import ROOT

PROGRAMS = Path(__file__).parent / "programs"
ROUTER, TOOLBOX = PROGRAMS / "router/main.p4", PROGRAMS / "toolbox/main.p4"
CLASSES = PROGRAMS / "classes/main.p4"
EXAMPLE = ROOT / "examples/early-drop"
ANY = "0&&&0 0->0xffff"


def frame(destination=2, kind=0x88B5, size=60):
    return (destination.to_bytes(6) + b"\2" + bytes(5) + kind.to_bytes(2)).ljust(size, b"\0")


def star(**switch):
    """Hosts h1 to h3 on those ports of s1."""
    links = [[f"h{n}", f"s1-p{n}"] for n in (1, 2, 3)]
    return {"hosts": ["h1", "h2", "h3"], "switches": {"s1": switch}, "links": links}


def with_commands(folder, text, program=TOOLBOX, **settings):
    (folder / "s1.txt").write_text(text)
    (folder / "topology.json").write_text(json.dumps(star(cli_input="s1.txt")))
    return p4steer.P4Network(program, folder / "topology.json", **settings)


def with_entries(folder, program=TOOLBOX, **document):
    (folder / "s1.json").write_text(json.dumps(document))
    (folder / "topology.json").write_text(json.dumps(star(runtime_json="s1.json")))
    return p4steer.P4Network(program, folder / "topology.json")


def receivers(network, packet, sender="h1"):
    """A host for each copy that arrives."""
    network.send(sender, packet)
    network.run()
    return [host for host in ("h1", "h2", "h3") for _ in network.received(host)]


def router(h3_link=(), **settings):
    """CLASSES on the star, with a route to each host. It gives h2's packets the priority 1."""
    links = [["h1", "s1-p1"], ["h2", "s1-p2"], ["h3", "s1-p3", dict(h3_link)]]
    network = p4steer.P4Network(CLASSES, star() | {"links": links}, **settings)
    for n in (1, 2, 3):
        network.switch("s1").add_entry("routes", [f"10.0.0.{n}/32"], "forward", [n])
    network.switch("s1").add_entry("priorities", ["10.0.0.2"], "set_priority", [1])
    return network
