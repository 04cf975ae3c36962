"""SNDlib's native format: a network with its demands, or a demand matrix alone."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from topologies.imports.sketch import Sketch
from topologies.text import read_text

FIRST_LINE = "?sndlib native format"
_UNITS_MBPS = {"BITPERSEC": 1e-6, "KBITPERSEC": 1e-3, "MBITPERSEC": 1.0, "GBITPERSEC": 1e3}


def read_sndlib(path: Path, switches: Sequence[str] | None = None) -> Sketch:
    """With `switches`, only the demands are read, between those.

    A link's speed is its pre-installed capacity. Modules, which could be bought, give none.
    """
    sketch, unit = Sketch(path.stem, str(path), is_on_the_globe=True), 1.0
    if switches is not None:
        sketch.use_switches(zip(switches, switches, strict=True))
    for place, section, words in _records(read_text(path), sketch):
        match section, words:
            case "META", ["unit", "=", name]:
                unit = _UNITS_MBPS.get(name.upper(), 1.0)
            case "NODES" | "LINKS", _ if switches is not None:
                pass
            case "NODES", [name]:
                sketch.add_node(place, name, name)
            case "NODES", [name, "(", x, y, ")"]:
                sketch.add_node(place, name, name, x, y)
            case "LINKS", [_, "(", a, b, ")", installed, _, _, _, "(", *_, ")"]:
                sketch.add_edge(place, a, b, sketch.amount(place, installed, unit))
            case "DEMANDS", [_, "(", a, b, ")", _, value, _]:
                sketch.add_demand(place, a, b, sketch.amount(place, value, unit))
            case "NODES" | "LINKS" | "DEMANDS", _:
                sketch.complain(place, f"is not a record of the {section} section")
    return sketch.check()


def _records(text: str, sketch: Sketch) -> Iterator[tuple[str, str, list[str]]]:
    section, depth = "", 0
    for number, line in enumerate(text.split("\n"), 1):
        words = re.findall(r"[()=]|[^\s()=]+", line.partition("#")[0])
        if not words or words[0].startswith("?"):
            continue
        if not depth:
            section = words[0].upper()
            if words[1:] not in (["("], ["(", ")"]):
                sketch.complain(f"line {number}", "should open a section, such as NODES (")
                continue
        elif words != [")"]:
            yield f"line {number}", section, words
        if section not in ("NODES", "LINKS", "DEMANDS") or len(words) <= 2:
            depth += words.count("(") - words.count(")")
    if depth:
        sketch.complain("end of file", f"the {section} section is not closed")
