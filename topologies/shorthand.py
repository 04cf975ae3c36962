"""A topology as a person types it, spelled out in our own keys and units before it is checked.

Whatever has the wrong shape is left as it is, for the schema to refuse.
"""

import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from p4steer_base.phrases import listed
from p4steer_base.units import COUNT, FREQUENCY, RATE, SHARE, SIZE, TIME, Measure, number_and_unit
from topologies.spelling import DESTINATION, SOURCE, Meaning, Vocabulary
from topologies.unit_flags import CapacityUnit

UNLIMITED = 10**9
"""A rule budget, or a controller's requests a second, that limits no plan."""
_ONLY_CONTROLLER = "c0"

_SPEED, _DELAY = "bandwidth bw speed rate throughput", "latency propagation_delay"
_QUEUE = "queue_size buffer buffer_size"
TOP_LEVEL = Vocabulary(
    dict.fromkeys(("format", "name", "functions", "controllers", "hosts", "workload"), "")
    | {"switches": "nodes routers", "links": "edges connections"}
)
SWITCH = Vocabulary(
    {
        "id": "name",
        "controller": "",
        "rules": "rule_budget max_rules",
        "middlebox": "",
        "position": "pos",
    },
    rules=COUNT,
)
LINK = Vocabulary(
    {
        "a": f"{SOURCE} node1 switch1",
        "b": f"{DESTINATION} node2 switch2",
        "capacity_mbps": f"{_SPEED} link_speed data_rate",
        "delay_ms": _DELAY,
        "queue_bytes": _QUEUE,
        "loss": "loss_rate packet_loss",
    },
    loss=SHARE,
)
_MIDDLEBOX = Vocabulary({"capacity_mbps": _SPEED, "functions": "function", "queue_bytes": _QUEUE})
_CONTROLLER = Vocabulary({"id": "name", "capacity": "", "delay_ms": _DELAY}, capacity=FREQUENCY)
_HOST = Vocabulary({"id": "name", "switch": "", "addresses": "address ip ips"})
_FUNCTION = Vocabulary(
    dict.fromkeys(("ratio", "overhead_bytes", "protocol", "codec", "python", "undo"), "")
    | {"id": "name", "kind": "type", "command": "", "folder": ""}
    | {"stateful": "", "idle_timeout_s": "idle_timeout"},
    ratio=COUNT,
)
_WORKLOAD = Vocabulary(
    dict.fromkeys(("flows", "requests", "rules", "rate_mbps"), ""),
    flows=COUNT,
    requests=COUNT,
    rules=COUNT,
)


@dataclass(frozen=True)
class Unreadable:
    """Stands for a value that could not be read. The schema refuses it, and so gives its place."""

    cause: str


def spelled_out(document: object, name: str, unit: CapacityUnit) -> tuple[object, list[str]]:
    """The document in our own keys, and a sentence for each unit that had to be assumed."""
    speller = _Speller(unit)
    if isinstance(document := speller.entry(document, TOP_LEVEL), dict):
        speller.spell_parts(document)
        _fill_in(document, name)
    return document, [
        f"{listed(map(repr, labels))} has no unit, and is read as {measure.unit}"
        + "; write one as in 1 Gbps, or use --capacity-unit" * (measure is RATE)
        for measure, labels in speller.assumed.items()
    ]


class _Speller:
    """Gives each part its usual shape, keys and units."""

    def __init__(self, unit: CapacityUnit) -> None:
        self._unit = unit
        self.assumed: dict[Measure, dict[str, None]] = {}

    def spell_parts(self, document: dict[str, Any]) -> None:
        for key, words in (("switches", SWITCH), ("controllers", _CONTROLLER), ("hosts", _HOST)):
            if key in document:
                document[key] = self._named_entries(document[key], words)
        if isinstance(links := document.get("links"), list):
            document["links"] = [self.entry(_link_with_keys(each), LINK) for each in links]
        if "functions" in document:
            document["functions"] = self._functions(document["functions"])
        if "workload" in document:
            document["workload"] = self.entry(document["workload"], _WORKLOAD)
        for switch in _entries(document, "switches"):
            if isinstance(box := self.entry(switch.get("middlebox"), _MIDDLEBOX), dict):
                switch["middlebox"] = _with_list(box, "functions")
        for host in _entries(document, "hosts"):
            _with_list(host, "addresses")

    def entry(self, typed: object, words: Vocabulary) -> Any:
        if not isinstance(typed, dict):
            return typed
        entry: dict[str, Any] = {}
        label_of: dict[str, str] = {}
        for label, value in typed.items():
            meaning = words.find(label) or Meaning(label)
            if (first := label_of.setdefault(key := meaning.key, label)) != label:
                entry[key] = Unreadable(f"is given twice, as {first!r} and as {label!r}")
            elif measure := words.measures.get(key):
                entry[key] = self._amount(value, measure, label, meaning.unit)
            else:
                entry[key] = _as_name(value) if key in _NAME_KEYS else value
        return entry

    def _amount(self, value: object, measure: Measure, label: str, unit: str) -> object:
        if isinstance(value, list):
            return [
                e if isinstance(e, list) else self._amount(e, measure, label, unit) for e in value
            ]
        is_number = type(value) in (int, float)
        if not (is_number or isinstance(value, str)):
            return value
        if measure.unit and not unit and not number_and_unit(str(value))[1]:
            if measure is SIZE and "overhead" not in label.casefold():
                return Unreadable(f"{label} {value!r:.40} could be bytes or packets: write a unit")
            if measure is RATE and self._unit.use():
                unit = str(self._unit.name).strip()
            elif measure is not SIZE:
                self.assumed.setdefault(measure, {})[label] = None
        try:
            if is_number and (not unit or measure.scale_of(unit) == 1):
                return value
            return measure.value_of(str(value).replace("_", ""), unit)
        except ValueError as error:
            return Unreadable(str(error))

    def _named_entries(self, typed: object, words: Vocabulary) -> object:
        """From a list of entries or of bare names, or from entries by name."""
        if isinstance(typed, str):
            typed = _items(typed)
        if isinstance(typed, dict):
            typed = [
                {"id": name, **(each or {})} if isinstance(each, dict | None) else [each]
                for name, each in typed.items()
            ]
        if not isinstance(typed, list):
            return typed
        return [self.entry({"id": e} if type(e) in (str, int) else e, words) for e in typed]

    def _functions(self, typed: object) -> object:
        if isinstance(typed, list):
            entries = [self.entry(each, _FUNCTION) for each in typed]
            if not all(isinstance(e, dict) and isinstance(e.get("id"), str) for e in entries):
                return typed
            typed = {each.pop("id"): each for each in entries}
            if len(typed) < len(entries):
                return Unreadable("two of them have the same id")
        elif isinstance(typed, dict):
            typed = {
                name: self.entry({"kind": each} if isinstance(each, str) else each, _FUNCTION)
                for name, each in typed.items()
            }
        else:
            return {} if typed is None else typed
        for entry in (each for each in typed.values() if isinstance(each, dict)):
            for key in ("kind", "protocol", "codec"):
                if isinstance(entry.get(key), str):
                    entry[key] = entry[key].strip().casefold()
        return typed


_NAME_KEYS = {"id", "name", "a", "b", "switch", "controller"}


def _as_name(value: object) -> object:
    return str(value) if type(value) is int else value


def _items(text: str) -> list[str]:
    return [each.strip() for each in text.split(",")]


def _with_list(entry: dict[str, Any], key: str) -> dict[str, Any]:
    if isinstance(entry.get(key), str):
        entry[key] = _items(entry[key])
    return entry


def _link_with_keys(link: object) -> object:
    """In a list such as [A, B, 1 Gbps, 10 ms], the units tell what each value is.

    A link must have a capacity, so that is what a lone number without a unit is.
    """
    if not isinstance(link, list) or len(link) < 2:
        return link
    entry = {"a": link[0], "b": link[1]}
    for value in link[2:]:
        unit = number_and_unit(str(value))[1]
        is_rate = not unit or RATE.has_unit(unit)
        key = "delay" if TIME.has_unit(unit) else "capacity" if is_rate else None
        if key is None or key in entry:
            cause = "after its two switches, give a capacity and a delay with their units"
            return entry | {"capacity": Unreadable(cause)}
        entry[key] = value
    return entry


def _entries(document: dict[str, Any], key: str) -> list[dict[str, Any]]:
    entries = document.get(key)
    return [e for e in entries if isinstance(e, dict)] if isinstance(entries, list) else []


def _texts(entries: Iterable[dict[str, Any]], *keys: str) -> Iterator[str]:
    values = (each.get(key) for each in entries for key in keys)
    return (unicodedata.normalize("NFC", each.strip()) for each in values if isinstance(each, str))


def _fill_in(document: dict[str, Any], name: str) -> None:
    """Switches and controllers that are not listed are those that are named, and have no limit."""
    document.setdefault("name", name)
    if "switches" not in document and (links := _entries(document, "links")):
        document["switches"] = _implied(_texts(links, "a", "b"))
    switches = _entries(document, "switches")
    if "controllers" not in document:
        document["controllers"] = _implied([*_texts(switches, "controller")] or [_ONLY_CONTROLLER])
    for controller in (controllers := _entries(document, "controllers")):
        controller.setdefault("capacity", UNLIMITED)
    for switch in switches:
        switch.setdefault("rules", UNLIMITED)
        if len(controllers) == 1:
            switch.setdefault("controller", controllers[0].get("id", _ONLY_CONTROLLER))


def _implied(named: Iterable[str]) -> object:
    first: dict[str, str] = {}
    for name in named:
        if (other := first.setdefault(name.casefold(), name)) != name:
            return Unreadable(
                f"{other!r:.40} and {name!r:.40} could be one or two: spell them alike or list both"
            )
    return [{"id": name} for name in first.values()]
