"""A switch's entries from its files: the tutorials' runtime JSON, and BMv2's command line."""

import inspect
import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from p4steer.own_p4.entries import HIGHEST_PRIORITY, declared, needs_priority, number
from p4steer.own_p4.switch import P4Switch
from p4steer_base.errors import InputError, unknown, warn
from p4steer_base.text import read_bytes, read_text
from topologies.file_format import read_document

Step = tuple[str, Callable[[], object]]
"""A place in a file, and the write that it asks for."""

_COMMENT = re.compile(r"(^|\s)(#|//).*")
_MICROSECONDS = 1e6
_LISTS = {
    "table_entries": "table match action_name action_params priority default_action",
    "multicast_group_entries": "multicast_group_id replicas",
    "clone_session_entries": "clone_session_id replicas packet_length_bytes class_of_service",
}
_IGNORED = {
    "set_queue_rate": 'give the link a "bw"',
    "set_queue_depth": 'give the link a "max_queue_size", or use --queue-bytes',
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
    lines, commands = read_text(path) if read_bytes(path).strip() else "", _Commands(switch)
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


class _Commands:
    """Each public method is a command, and takes its words."""

    def __init__(self, switch: P4Switch) -> None:
        self._switch = switch
        self._nodes: list[list[tuple[int, int]]] = []
        self._groups: dict[int, list[tuple[int, int]]] = {}
        self._mirrored: dict[int, int] = {}

    def __call__(self, place: str, line: str) -> None:
        name, *words = _COMMENT.sub("", line).replace("=>", " => ").split() or [""]
        known = [each for each in vars(_Commands) if not each.startswith("_")]
        if name in _IGNORED:
            warn(f"{place}: {name} has no effect, since links have true rates; {_IGNORED[name]}")
        elif name in known:
            signature = inspect.signature(command := getattr(self, name))
            try:
                signature.bind(*words)
            except TypeError:
                raise ValueError(f"{name} takes {' '.join(signature.parameters).upper()}") from None
            command(*words)
        elif name:
            raise ValueError(unknown("command", name, known))

    def table_add(self, table: str, action: str, *keys_and_parameters: str) -> None:
        """A priority comes last. Here the lowest wins, and in P4Runtime the highest."""
        words = [*keys_and_parameters, *(() if "=>" in keys_and_parameters else ["=>"])]
        keys, parameters, priority = words[: words.index("=>")], words[words.index("=>") + 1 :], 0
        if needs_priority(declared("table", table, self._switch.p4info.tables)):
            if not parameters:
                raise ValueError(f"an entry of {table} ends with its priority")
            priority = max(1, HIGHEST_PRIORITY - number(parameters.pop(), 31, "a priority"))
        self._switch.add_entry(table, keys, action, parameters, priority)

    def table_set_default(self, table: str, action: str, *parameters: str) -> None:
        self._switch.set_default(table, action, [each for each in parameters if each != "=>"])

    def table_reset_default(self, table: str) -> None:
        self._switch.set_default(table, None)

    def table_clear(self, table: str) -> None:
        self._switch.clear_table(table)

    def mc_mgrp_create(self, group: str) -> None:
        self._switch.set_multicast_group(_id(group), [])
        self._groups[_id(group)] = []

    def mc_node_create(self, instance: str, *ports: str) -> None:
        """Nodes are numbered from 0. BMv2 keeps a node's ports as a set, in rising order."""
        self._nodes.append([])
        self._nodes[-1] += sorted({(number(each, 9, "a port"), _id(instance)) for each in ports})

    def mc_node_associate(self, group: str, node: str) -> None:
        if _id(group) not in self._groups or _id(node) >= len(self._nodes):
            raise ValueError(f"group {group} or node {node} has not been created")
        self._groups[_id(group)] += self._nodes[_id(node)]
        self._switch.set_multicast_group(_id(group), self._groups[_id(group)])
        for session in (each for each, to in self._mirrored.items() if to == _id(group)):
            self._switch.set_clone_session(session, self._groups[_id(group)])

    def mirroring_add(self, session: str, port: str) -> None:
        self._mirrored.pop(_id(session), None)
        self._switch.set_clone_session(_id(session), [number(port, 9, "a port")])

    def mirroring_add_mc(self, session: str, group: str) -> None:
        self._mirrored[_id(session)] = _id(group)
        self._switch.set_clone_session(_id(session), self._groups.get(_id(group), []))

    def register_write(self, register: str, index: str, value: Any) -> None:
        self._switch.set_register(register, number(index, 63, "an index"), value)

    def register_reset(self, register: str) -> None:
        self._switch.set_register(register, None, 0)

    def meter_set_rates(self, meter: str, index: str, committed: str, peak: str) -> None:
        self._switch.set_meter(meter, number(index, 63, "an index"), _rate(committed), _rate(peak))

    def meter_array_set_rates(self, meter: str, committed: str, peak: str) -> None:
        self._switch.set_meter(meter, None, _rate(committed), _rate(peak))


def _id(word: str) -> int:
    return number(word, 16, "an id")


def _rate(word: str) -> tuple[float, int]:
    """The command line's rates are for a microsecond."""
    try:
        rate, burst = word.split(":")
        return float(rate) * _MICROSECONDS, int(burst)
    except ValueError:
        raise ValueError(f"a meter takes RATE:BURST, such as 0.001:10, not {word!r:.40}") from None
