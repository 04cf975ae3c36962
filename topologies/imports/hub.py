"""The networks that the TopoHub package ships, such as sndlib/geant and topozoo/Abilene."""

from functools import cache
from pathlib import Path

import topohub

from p4steer_base.errors import InputError, unknown
from topologies.imports.sketch import FIBRE_KM_A_MS, Sketch

_DATA = Path(topohub.__file__).parent / "data"
# TopoHub keeps SNDlib's numbers and drops their unit, which is not always Mbit/s.
_MBPS_A_UNIT = {"sndlib/brain": 1e-6}


@cache
def hub_names() -> list[str]:
    return sorted(
        path.relative_to(_DATA).as_posix().removesuffix(".json") for path in _DATA.rglob("*.json")
    )


def is_hub_name(name: str) -> bool:
    group, slash, _ = name.partition("/")
    return bool(slash) and any(each.startswith(f"{group.casefold()}/") for each in hub_names())


def read_hub(name: str) -> Sketch:
    """TopoHub has no link speeds. Its Gabriel graphs lie on a plane, and the rest on the globe."""
    found = {each.casefold(): each for each in hub_names()}.get(name.casefold())
    if found is None:
        raise InputError(unknown("TopoHub network", name, hub_names()))
    document, sketch = topohub.get(found), Sketch(found, found)
    sketch.is_on_the_globe = not found.startswith("gabriel/")
    for node in document["nodes"]:
        sketch.add_node("nodes", str(node["id"]), node.get("name"), *node.get("pos", ()))
    for edge in document["edges"]:
        delay_ms = None if sketch.is_on_the_globe else edge["dist"] / FIBRE_KM_A_MS
        sketch.add_edge("edges", str(edge["source"]), str(edge["target"]), None, delay_ms=delay_ms)
    for source, row in document["graph"].get("demands", {}).items():
        for target, value in row.items():
            mbps = sketch.amount("demands", value, _MBPS_A_UNIT.get(found, 1.0))
            sketch.add_demand("demands", str(source), str(target), mbps)
    return sketch.check()
