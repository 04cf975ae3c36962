"""TOTEM's traffic matrices, the XML in which the GEANT data set is published."""

from collections.abc import Sequence
from pathlib import Path
from xml.etree.ElementTree import Element

from p4steer_base.units import mbps_a_unit
from topologies.imports.sketch import Sketch
from topologies.unit_flags import RateUnit

ROOT_TAG = "TrafficMatrixFile"


def read_totem(root: Element, path: Path, switches: Sequence[str], given: RateUnit) -> Sketch:
    """The demands between `switches`. A file that states no unit needs the one that is `given`."""
    sketch = Sketch(path.stem, str(path)).use_switches((name, name) for name in switches)
    if (stated := root.find(".//{*}unit[@type='bandwidth']")) is None:
        unit, cause = given.use(), RateUnit.MISSING
    else:
        name = stated.get("value", "")
        unit, cause = mbps_a_unit(name), f"unknown unit {name!r:.40}; use one such as kbps"
    if not unit:
        sketch.complain("info", cause)
    for source in root.findall("{*}IntraTM/{*}src"):
        for destination in source.findall("{*}dst"):
            a, b = source.get("id", "").strip(), destination.get("id", "").strip()
            if a == b:  # Traffic that enters and leaves at one router crosses no link.
                continue
            place = f"{a} to {b}"
            sketch.add_demand(place, a, b, sketch.amount(place, destination.text, unit or 1.0))
    return sketch.check()
