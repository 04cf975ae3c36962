"""SNDlib's native and XML formats: a network with its demands, or a demand matrix alone.

Both readers take `switches` to read only the demands, between those, and the unit that the user
has `given` for a file that states none.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from xml.etree.ElementTree import Element

from p4steer_base.errors import unknown, warn
from p4steer_base.phrases import counted
from p4steer_base.text import decode_text, read_bytes, read_text
from p4steer_base.units import mbps_a_unit
from topologies.imports.sketch import Sketch
from topologies.schema import LARGEST, SMALLEST
from topologies.unit_flags import RateUnit

FIRST_LINE = "?sndlib native format"
_UNIT = re.compile(r"(?:^| )unit = ([^=]*?)(?: \S+ =|$)", re.I)
_RECORD_SECTIONS = ("NODES", "LINKS", "DEMANDS")
_SECTIONS = ("META", *_RECORD_SECTIONS, "ADMISSIBLE_PATHS")


@dataclass(frozen=True)
class _Link:
    """`modules` are the capacities that could be bought on top of the `installed` one."""

    place: str
    a: str
    b: str
    installed: str
    modules: Sequence[str]


def read_sndlib(
    path: Path, switches: Sequence[str] | None = None, given: RateUnit | None = None
) -> Sketch:
    sketch, unit = _new_sketch(path, switches), None
    links, demands = [], []
    # A comment may be in any code page.
    text = read_text(path, lambda data: decode_text(re.sub(rb"#[^\r\n]*", b"", data), path))
    for place, section, words in _records(text, sketch):
        match section, words:
            case "META", _:
                if named := _UNIT.search(" ".join(words)):
                    unit = _unit(sketch, place, named[1])
            case "NODES" | "LINKS", _ if switches is not None:
                pass
            case "NODES", [name]:
                sketch.add_node(place, name, name)
            case "NODES", [name, "(", x, y, ")"]:
                sketch.add_node(place, name, name, x, y)
            case "LINKS", [_, "(", a, b, ")", installed, _, _, _, "(", *modules, ")"]:
                links.append(_Link(place, a, b, installed, modules[::2]))
            case "DEMANDS", [_, "(", a, b, ")", _, value, _]:
                demands.append((place, a, b, value))
            case "NODES" | "LINKS" | "DEMANDS", _:
                sketch.complain(place, f"is not a record of the {section} section")
    unit = unit or _unstated_unit(sketch, [place for place, *_ in demands], given)
    _add_links(sketch, links, unit)
    for place, a, b, value in demands:
        sketch.add_demand(place, a, b, sketch.amount(place, value, unit))
    return sketch.check()


def read_sndlib_xml(
    root: Element, path: Path, switches: Sequence[str] | None = None, given: RateUnit | None = None
) -> Sketch:
    sketch, demands = _new_sketch(path, switches), list(_placed(root, "demands/demand"))
    if given and given.is_required:
        demands = _with_lines(demands, path)
    unit = _unit(sketch, "meta", _text(root, "meta/unit"))
    unit = unit or _unstated_unit(sketch, [place for place, _ in demands], given)
    if switches is None:
        for nodes in _all(root, "networkStructure/nodes"):
            sketch.is_on_the_globe = nodes.get("coordinatesType") != "pixel"
        for place, node in _placed(root, "networkStructure/nodes/node"):
            if name := node.get("id", "").strip():
                x, y = _text(node, "coordinates/x"), _text(node, "coordinates/y")
                sketch.add_node(place, name, name, x, y)
            else:
                sketch.complain(place, "has no id")
        links = [
            _Link(
                place,
                _text(link, "source"),
                _text(link, "target"),
                _text(link, "preInstalledModule/capacity") or "0",
                [_text(each, "capacity") for each in _all(link, "additionalModules/addModule")],
            )
            for place, link in _placed(root, "networkStructure/links/link")
        ]
        _add_links(sketch, links, unit)
    for place, demand in demands:
        mbps = sketch.amount(place, _text(demand, "demandValue"), unit)
        sketch.add_demand(place, _text(demand, "source"), _text(demand, "target"), mbps)
    return sketch.check()


def _new_sketch(path: Path, switches: Sequence[str] | None) -> Sketch:
    sketch = Sketch(path.stem, str(path), is_on_the_globe=True)
    return sketch if switches is None else sketch.use_switches((name, name) for name in switches)


def _unit(sketch: Sketch, place: str, name: str) -> float | None:
    if not name:
        return None
    if (unit := mbps_a_unit(name)) is None:
        known = "BITSPERSEC, KBITPERSEC, MBITPERSEC or GBITPERSEC"
        sketch.complain(place, f"unknown unit {name!r:.40}; use one such as {known}")
    return unit or 1.0


def _unstated_unit(sketch: Sketch, demands: Sequence[str], given: RateUnit | None) -> float:
    """`demands` are their places in the file."""
    if given and (mbps := given.use()):
        return mbps
    if given and given.is_required and demands:
        sketch.complain(demands[0], RateUnit.MISSING)
    return 1.0


def _with_lines(demands: list[tuple[str, Element]], path: Path) -> list[tuple[str, Element]]:
    """Each place with the line of the demand's value, which the XML parser does not keep."""
    *before, _ = read_bytes(path).replace(b"\0", b"").split(b"<demandValue")
    if len(before) != len(demands):
        return demands
    breaks = accumulate(piece.count(b"\n") for piece in before)
    return [(f"line {n + 1}: {at}", each) for n, (at, each) in zip(breaks, demands, strict=True)]


def _add_links(sketch: Sketch, links: Sequence[_Link], unit: float) -> None:
    """A network file does not say whether its links are directed. Listing both ways shows it."""
    listed = {(link.a, link.b) for link in links if link.a != link.b}
    for link in links:
        sketch.add_edge(
            link.place,
            link.a,
            link.b,
            sketch.amount(link.place, link.installed, unit),
            one_way=(link.b, link.a) in listed,
            module_mbps=max((_module_mbps(each, unit) for each in link.modules), default=0.0),
        )
    if both_ways := sum((b, a) in listed for a, b in listed) // 2:
        warn(f"{sketch.origin}: merged {counted(both_ways, 'link')} listed in each direction")


def _module_mbps(capacity: str, unit: float) -> float:
    """A module's capacity in Mbit/s. A bad value gives 0, so that the module is not bought."""
    with suppress(ValueError):
        if SMALLEST <= (mbps := float(capacity) * unit) <= LARGEST:
            return mbps
    return 0.0


def _records(text: str, sketch: Sketch) -> Iterator[tuple[str, str, list[str]]]:
    section, depth = "", 0
    for number, line in enumerate(text.split("\n"), 1):
        words = re.findall(r"[()=]|[^\s()=]+", line.partition("#")[0])
        if not words or words[0].startswith("?"):
            continue
        if not depth:
            if words[1:2] != ["("]:
                sketch.complain(f"line {number}", "should open a section, such as NODES (")
                continue
            section, depth, words = words[0].upper(), 1, words[2:]
            if section not in _SECTIONS:
                problem = unknown("section", section, _SECTIONS)
                warn(f"{sketch.origin}: line {number}: ignoring the {problem}")
        change = words.count("(") - words.count(")")
        if words[-1:] == [")"] and depth + change == 0:
            depth, words = 0, words[:-1]
        elif section not in _RECORD_SECTIONS:
            depth = max(0, depth + change)
        if words:
            yield f"line {number}", section, words
    if depth:
        sketch.complain("end of file", f"the {section} section is not closed")


def _all(element: Element, path: str) -> list[Element]:
    """The elements at `path`, in any XML namespace."""
    return element.findall("{*}" + path.replace("/", "/{*}"))


def _text(element: Element, path: str) -> str:
    return next((each.text or "" for each in _all(element, path)), "").strip()


def _placed(root: Element, path: str) -> Iterator[tuple[str, Element]]:
    for number, element in enumerate(_all(root, path), 1):
        yield f"{path.rpartition('/')[2]} {element.get('id') or number}", element
