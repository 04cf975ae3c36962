"""The checks of a topology file that need several of its entries.

They work on the file as it was decoded, and pass over what the schema refuses, so that a file's
problems of both kinds are reported together.
"""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import suppress
from typing import Any

from p4steer_base.errors import unknown
from topologies.schema import checked_name
from topologies.spelling import Names

# After so many unknown names, looking for the nearest valid one to each would be slow.
_MOST_SUGGESTIONS = 100


def resolve_references(document: object) -> Iterator[str]:
    """Give each use of a name the letter case of its definition, and yield what is wrong."""
    if not isinstance(document, dict):
        return
    functions = document.get("functions", {})
    known = {"function": [_name(each) for each in functions] if isinstance(functions, dict) else []}
    for key, kind in (("controllers", "controller"), ("switches", "switch"), ("hosts", "host")):
        ids = {index: _name(entry.get("id")) for index, entry in _entries(document, key)}
        known[kind] = list(ids.values())
        for index, first in _repeats(ids):
            yield f"{key}[{index}].id: duplicate id {ids[index]!r}, also at {key}[{first}]"
    # Where a whole list cannot be read, that is the one problem to report.
    valid = {kind: Names(names) for kind, names in known.items() if names or kind == "function"}
    wrong = 0
    for place, kind, holder, at in _uses(document):
        if kind in valid and isinstance(holder[at], str):
            holder[at] = valid[kind].meant(_name(holder[at]) or holder[at])
            if (name := _name(holder[at])) and name not in valid[kind].ids:
                wrong += 1
                others = known[kind] if wrong <= _MOST_SUGGESTIONS else ()
                yield f"{place}: {unknown(kind, name, others)}"
    ends = {
        index: (_name(e.get("a")), _name(e.get("b"))) for index, e in _entries(document, "links")
    }
    yield from (
        f"links[{index}]: joins {a!r} to itself" for index, (a, b) in ends.items() if a and a == b
    )
    for index, first in _repeats(
        {index: frozenset(pair) for index, pair in ends.items() if all(pair)}
    ):
        yield (
            f"links[{index}]: duplicate link between {ends[index][0]!r} and {ends[index][1]!r}, "
            f"also at links[{first}]; a link is full duplex, so list it once"
        )


def _uses(document: dict[str, Any]) -> Iterator[tuple[str, str, Any, str | int]]:
    """Each place that names something, the kind of thing, and the name's holder and key."""
    for index, switch in _entries(document, "switches"):
        if "controller" in switch:
            yield f"switches[{index}].controller", "controller", switch, "controller"
        box = switch.get("middlebox")
        if isinstance(box, dict) and isinstance(names := box.get("functions"), list):
            for at in range(len(names)):
                yield f"switches[{index}].middlebox.functions", "function", names, at
    for key, field in (("links", "a"), ("links", "b"), ("hosts", "switch")):
        for index, entry in _entries(document, key):
            if field in entry:
                yield f"{key}[{index}].{field}", "switch", entry, field


def _entries(document: dict[str, Any], key: str) -> list[tuple[int, dict[str, Any]]]:
    entries = document[key] if isinstance(document.get(key), list) else []
    return [(index, entry) for index, entry in enumerate(entries) if isinstance(entry, dict)]


def _name(value: object) -> str:
    with suppress(ValueError):
        return checked_name(value) if isinstance(value, str) else ""
    return ""


def _repeats(values: Mapping[int, Hashable]) -> Iterator[tuple[int, int]]:
    """The index of each repeated value, with the index where it first came."""
    first: dict[Hashable, int] = {}
    for index, value in values.items():
        if value and first.setdefault(value, index) != index:
            yield index, first[value]
