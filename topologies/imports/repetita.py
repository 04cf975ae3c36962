"""REPETITA's graph and demand files. They number nodes from 0, and count in kbit/s and µs."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from p4steer_base.text import read_text
from topologies.imports.sketch import Sketch

_MBPS_A_UNIT = _MS_A_UNIT = 1e-3


def read_repetita(path: Path, switches: Sequence[str] | None = None) -> Sketch:
    """A demand file needs `switches`, in the order of its graph file's nodes."""
    sketch, section = Sketch(path.stem, str(path)), ""
    if switches is not None:
        sketch.use_switches((str(number), name) for number, name in enumerate(switches))
    promised, found = Counter[str](), Counter[str]()
    # The labels of edges and demands decide nothing, so they may be in any code page.
    text = read_text(path, lambda data: data.decode(errors="surrogateescape"))
    for number, line in enumerate(text.split("\n"), 1):
        place, words = f"line {number}", line.split()
        match section, words:
            case _, [] | ["label", "x" | "src", *_]:
                continue
            case _, [name, count] if (
                name.upper() in ("NODES", "EDGES", "DEMANDS") and count.isdecimal()
            ):
                section = name.upper()
                promised[section] = int(count[:18])
                continue
            case "NODES", [*label, x, y] if label:
                if re.search("[\udc80-\udcff]", line):
                    sketch.complain(place, "the node's label is not UTF-8; save the file as UTF-8")
                sketch.add_node(place, str(found[section]), " ".join(label), x, y)
            case "EDGES", [_, a, b, _, speed, delay]:
                sketch.add_edge(
                    place,
                    a,
                    b,
                    sketch.amount(place, speed, _MBPS_A_UNIT),
                    one_way=True,
                    delay_ms=sketch.delay(place, delay, _MS_A_UNIT),
                )
            case "DEMANDS", [_, a, b, value]:
                sketch.add_demand(place, a, b, sketch.amount(place, value, _MBPS_A_UNIT))
            case _:
                sketch.complain(
                    place, f"is not a record of the {section or 'NODES, EDGES or DEMANDS'} section"
                )
        found[section] += 1
    for name, count_promised in promised.items():
        if found[name] != count_promised:
            sketch.complain(name, f"promises {count_promised} records, and has {found[name]}")
    return sketch.check()
