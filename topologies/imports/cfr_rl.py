"""CFR-RL's files of links. They number nodes from 0, and count in kbit/s."""

import re
from pathlib import Path

from p4steer_base.text import read_text
from topologies.imports.sketch import Sketch, check_size

FIRST_WORD = "node_num:"
_COUNTS = re.compile(r"\s*node_num:\s*(\d{1,9})\s+edge_num:\s*(\d{1,9})\s*", re.I | re.A)
_MBPS_A_UNIT = 1e-3


def read_cfr_rl(path: Path) -> Sketch:
    """Each line is one direction of a link. Its OSPF weight is not read."""
    sketch, edges = Sketch(path.stem, str(path)), 0
    first, *lines = read_text(path).strip().split("\n")
    if not (counts := _COUNTS.fullmatch(first)):
        sketch.complain("line 1", "is not of the form 'Node_num: 12 Edge_num: 30'")
        return sketch.check()
    check_size(str(path), int(counts[1]), int(counts[2]))
    for node in map(str, range(int(counts[1]))):
        sketch.add_node("line 1", node, f"s{node}")
    for number, line in enumerate(lines, 2):
        place = f"line {number}"
        match line.split():
            case [] | ["Link_index", *_]:
                continue
            case [_, a, b, _, speed]:
                sketch.add_edge(place, a, b, sketch.amount(place, speed, _MBPS_A_UNIT), True)
            case _:
                sketch.complain(place, "needs an index, two nodes, a weight and a capacity")
        edges += 1
    if edges != int(counts[2]):
        sketch.complain("line 1", f"promises {counts[2]} edges, and the file has {edges}")
    return sketch.check()
