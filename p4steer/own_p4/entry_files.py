"""A switch's entries from its files: the tutorials' runtime JSON, and BMv2's command line."""

import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from p4steer.own_p4.commands import Commands
from p4steer.own_p4.switch import P4Switch
from p4steer_base.errors import InputError, unknown, warn
from p4steer_base.text import read_bytes, read_text
from topologies.file_format import read_document

Step = tuple[str, Callable[[], object]]
"""A place in a file, and the write that it asks for."""

_LISTS = {
    "table_entries": "table match action_name action_params priority default_action",
    "multicast_group_entries": "multicast_group_id replicas",
    "clone_session_entries": "clone_session_id replicas packet_length_bytes class_of_service",
}


class RuntimeJson:
    def __init__(self, path: Path) -> None:
        if not isinstance(document := read_document(path), dict):
            raise InputError(f"{path}: must be an object with table_entries")
        self._path, self._document = path, document
        self.program = name if isinstance(name := document.get("bmv2_json"), str) else None
        """The one that its entries were written for."""

    def write_to(self, switch: P4Switch) -> None:
        _take(self._steps(switch))

    def _steps(self, switch: P4Switch) -> Iterator[Step]:
        for key, entries in self._document.items():
            if key in ("target", "p4info", "bmv2_json"):
                continue
            if key not in _LISTS:
                warn(f"{self._path}: {unknown('key', str(key), _LISTS)}; it is ignored")
                continue
            if not isinstance(entries, list):
                raise InputError(f"{self._path}: {key}: must be a list")
            for index, entry in enumerate(entries):
                yield f"{self._path}: {key}[{index}]", partial(_write_entry, switch, key, entry)


def _write_entry(switch: P4Switch, kind: str, entry: Any) -> None:
    if not isinstance(entry, dict):
        raise ValueError("must be an object with keys")
    for key in entry.keys() - (known := _LISTS[kind].split()):
        if not re.search("comment|^_", key):
            raise ValueError(unknown("key", key, known))
    try:
        if kind == "table_entries":
            action = str(entry["action_name"]), entry.get("action_params") or {}
            if entry.get("default_action"):
                switch.set_default(entry["table"], *action)
            else:
                match, priority = entry.get("match") or {}, entry.get("priority", 0)
                switch.add_entry(entry["table"], match, *action, priority)
            return
        replicas = entry["replicas"]
        if not (isinstance(replicas, list) and all(isinstance(each, dict) for each in replicas)):
            raise ValueError("replicas must be a list of objects")
        ports = [(each["egress_port"], each.get("instance", 0)) for each in replicas]
        if kind == "multicast_group_entries":
            switch.set_multicast_group(entry["multicast_group_id"], ports)
        elif entry.get("packet_length_bytes"):
            raise ValueError("clones cannot be truncated, so packet_length_bytes must be 0")
        else:
            switch.set_clone_session(entry["clone_session_id"], ports)
    except KeyError as error:
        raise ValueError(f"{error.args[0]} is missing") from None


def run_commands(path: Path, switch: P4Switch) -> None:
    """Those of simple_switch_CLI that set a switch up."""
    lines, commands = read_text(path) if read_bytes(path).strip() else "", Commands(switch)
    places = ((f"{path}: line {at}", line) for at, line in enumerate(lines.split("\n"), 1))
    _take((place, partial(commands, place, line)) for place, line in places)


def _take(steps: Iterable[Step]) -> None:
    """Raise an InputError with every step that failed."""
    problems = []
    for place, write in steps:
        try:
            write()
        except (InputError, ValueError) as error:
            problems.append(f"{place}: {error}")
    if problems:
        raise InputError(*problems)
