"""Graphs whose nodes and edges have free attributes, under the names that other tools use."""

import re
from collections.abc import Callable, Hashable, Iterable, Mapping

from p4steer_base.errors import warn
from p4steer_base.phrases import figure, listed
from p4steer_base.units import mbps_a_unit, ms_a_unit, quantity
from topologies.imports.legends import mbps_in_label
from topologies.imports.sketch import Sketch
from topologies.schema import LARGEST, SMALLEST
from topologies.unit_flags import CapacityUnit

Attributes = Mapping[str, object]
# Each begins with its place in the file.
Node = tuple[str, Hashable, Attributes]
Edge = tuple[str, Hashable, Hashable, Attributes]

# These can be nothing but a speed, so a bad value is an error.
_SURE_SPEEDS_MBPS = {"capacity_mbps": 1.0, "linkspeedraw": 1e-6}
_SPEED = re.compile(r"(?:link_?)?(capacity|bandwidth|bw|speed|(?:data_?)?rate)_?(.*)")
_DELAY = re.compile(r"(?:link_?)?(delay|latency)_?(.*)")
_LEGENDS = ("linklabel", "linktype", "linknote")
_COORDINATES = (("longitude", "latitude"), ("lon", "lat"), ("lng", "lat"), ("x", "y"))
_MOST_NAMED = 8


def add_graph(
    sketch: Sketch,
    graph: Attributes,
    nodes: Iterable[Node],
    edges: Iterable[Edge],
    one_way: bool,
    unit: CapacityUnit,
) -> Sketch:
    """`graph` has the attributes of the whole, which may state units as `capacity_unit` does."""
    for place, key, attributes in nodes:
        _add_node(sketch, place, key, _folded(attributes))
    reader = _EdgeReader(sketch, _folded(graph), unit)
    for place, a, b, attributes in edges:
        found = _folded(attributes)
        mbps, delay_ms = reader.speed(place, found), reader.delay(place, found)
        sketch.add_edge(place, a, b, mbps, one_way, delay_ms)
    sketch.check()
    reader.note_doubts()
    return sketch


def _folded(attributes: Attributes) -> Attributes:
    return {name.casefold(): value for name, value in attributes.items() if value not in (None, "")}


def _add_node(sketch: Sketch, place: str, key: Hashable, found: Attributes) -> None:
    x, y = next(((found[x], found.get(y)) for x, y in _COORDINATES if x in found), (None, None))
    if x is None and isinstance(position := found.get("pos"), list) and len(position) == 2:
        x, y = position
    sketch.is_on_the_globe |= any(name in found for name in ("longitude", "lon", "lng"))
    sketch.add_node(place, key, found.get("label"), x, y, is_host=found.get("ishost") is True)


class _EdgeReader:
    """Reads speeds and delays, and keeps what it guessed or passed over for the warnings."""

    def __init__(self, sketch: Sketch, graph: Attributes, unit: CapacityUnit) -> None:
        self._sketch, self._graph, self._unit = sketch, graph, unit
        self._guessed: dict[str, str] = {}
        self._no_speed: dict[str, str] = {}
        self._no_delay: dict[str, str] = {}

    def speed(self, place: str, found: Attributes) -> float | None:
        for name, unit in _SURE_SPEEDS_MBPS.items():
            if name in found:
                return self._sketch.amount(place, found[name], unit)
        mbps = self._measure(found, _SPEED, mbps_a_unit)
        mbps = self._bare_speed(found) if mbps is None else mbps
        mbps = self._guess_speed(found) if mbps is None else mbps
        if mbps is not None and SMALLEST <= mbps <= LARGEST:
            return self._sketch.amount(place, mbps)
        for name, value in found.items():
            if name not in ("id", "key") and not _DELAY.match(name):
                self._no_speed.setdefault(name, f"{name:.40} (such as {value!r:.40})")
        return None

    def delay(self, place: str, found: Attributes) -> float | None:
        if "delay_ms" in found:
            return self._sketch.delay(place, found["delay_ms"])
        if (delay_ms := self._measure(found, _DELAY, ms_a_unit)) is not None:
            return self._sketch.delay(place, delay_ms)
        for name in filter(_DELAY.match, found):
            self._no_delay.setdefault(name, f"{name:.40} (such as {found[name]!r:.40})")
        return None

    def note_doubts(self) -> None:
        for examples, message in (
            (self._guessed, "speeds are taken from {}"),
            (self._no_speed, "no speed is read from {}; write 1 Gbps, or use --capacity-unit"),
            (self._no_delay, "no delay is read from {}; use delay_ms, or a unit as in 5 ms"),
        ):
            if examples:
                named = listed(examples.values(), _MOST_NAMED)
                warn(f"{self._sketch.origin}: {message.format(named)}")

    def _measure(
        self, found: Attributes, names: re.Pattern[str], scale_of: Callable[[str], float | None]
    ) -> float | None:
        """The first value that has a unit: in itself, in its name, or stated for the graph."""
        for name, value in found.items():
            parts = names.fullmatch(name)
            if not parts or (parts[2] and not scale_of(parts[2])):
                continue
            unit = parts[2] or str(self._graph.get(f"{parts[1]}_unit", ""))
            if name == "linkspeed" and "linkspeedunits" in found:
                unit = f"{found['linkspeedunits']}bps"
            if (measured := quantity(value, scale_of, unit)) is not None:
                return measured
        return None

    def _bare_speed(self, found: Attributes) -> float | None:
        """The Mbit/s of the first speed that has no unit, read in that of --capacity-unit."""
        for name, value in found.items():
            is_speed = (parts := _SPEED.fullmatch(name)) and not parts[2]
            if is_speed and (bare := quantity(value, {"": 1.0}.get)) and (unit := self._unit.use()):
                return bare * unit
        return None

    def _guess_speed(self, found: Attributes) -> float | None:
        # A plain label must be a speed and nothing else, since E1 or T3 may be the edge's name.
        for name, mbps in (
            ("bw", quantity(found.get("bw"), mbps_a_unit, "Mbps")),
            *((name, mbps_in_label(str(found[name]))) for name in _LEGENDS if name in found),
            ("label", quantity(found.get("label"), mbps_a_unit)),
        ):
            if mbps:
                example = f"{name} {found[name]!r:.40} as {figure(mbps, 6)} Mbit/s"
                self._guessed.setdefault(name if name == "bw" else example, example)
                return mbps
        return None
