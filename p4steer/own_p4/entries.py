"""Entries by the names and in the notations that users write, as P4Runtime's messages.

Each function raises a ValueError that says what does not fit the program.
"""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address
from numbers import Integral
from typing import Any

from finsy.proto import p4i, p4r

from data_plane.switch.compiler.layout import Key
from data_plane.switch.p4runtime.values import encode
from data_plane.switch.tables import Match, prefix_mask
from p4steer.own_p4.addresses import MAC
from p4steer_base.errors import unknown

Values = Mapping[str, Any] | Sequence[Any]
"""A table's keys or an action's parameters: by name, or in the program's order."""
HIGHEST_PRIORITY = (1 << 31) - 1

_EXACT_FLOATS = 1 << 53
_ADDRESS = re.compile("addr|ip|src|dst|source|dest|host|hop$|^[st]pa$", re.I)
# For each kind of match that takes two values: what joins them in text, and an example.
_PAIRS = {
    "lpm": ("/", "a value and its prefix length, such as 10.0.1.0/24"),
    "ternary": ("&&&", "a value and its mask, such as 0x10&&&0xf0"),
    "range": ("->", "its lowest and its highest value, such as 80->90"),
}


def named(kind: str, name: object, parts: Iterable[Any], name_of: Callable[[Any], str]) -> Any:
    """The part that has this name, or else the only one whose dotted name ends with it."""
    known = {name_of(each): each for each in parts}
    if (name := str(name)) in known:
        return known[name]
    if len(found := [each for each in known if each.endswith(f".{name}")]) > 1:
        raise ValueError(f"the {kind} {name!r} could be {' or '.join(found)}")
    if not found:
        short = known if "." in name else dict.fromkeys(each.rpartition(".")[2] for each in known)
        raise ValueError(unknown(kind, name, short) + ("" if known else "; there is none"))
    return known[found[0]]


def declared(kind: str, name: object, parts: Iterable[Any]) -> Any:
    """A table, an action, a counter or another part of a P4Info that has a preamble."""
    return named(kind, name, parts, lambda each: each.preamble.name)


def number(value: object, bits: int, what: str, may_be_negative: bool = False) -> int:
    """From a whole number, bytes, or the text of a number or of a MAC or IP address.

    A negative one is given in two's complement.
    """
    found = None
    if isinstance(value, list | tuple) and len(value) == 1:
        [value] = value
    if isinstance(value, Integral | IPv4Address | IPv6Address):
        found = int(value)
    elif isinstance(value, float):
        found = int(value) if value.is_integer() and abs(value) < _EXACT_FLOATS else None
    elif isinstance(value, bytes):
        found = int.from_bytes(value)
    elif isinstance(value, str) and MAC.fullmatch(value):
        found = int.from_bytes(bytes(int(each, 16) for each in value.split(":")))
    elif isinstance(value, str):
        with suppress(ValueError):
            found = int(ip_address(value)) if re.search("[.:]", value) else int(value, 0)
    if found is None:
        raise ValueError(f"{what} must be a whole number or an address, not {value!r:.60}")
    if not -(1 << bits >> 1) * may_be_negative <= found < 1 << bits:
        raise ValueError(f"{what} has {bits} bits, and {value!r:.60} does not fit")
    return found % (1 << bits)


def shown(name: str, bits: int, value: int) -> int | str:
    """A field's value, as an address if its width and its name suggest one."""
    if bits == 48 and not re.search("time|stamp", name, re.I):
        return value.to_bytes(6).hex(":")
    if bits in (32, 128) and _ADDRESS.search(name.rpartition(".")[2]):
        return str(IPv4Address(value) if bits == 32 else IPv6Address(value))
    return value


def shown_match(key: Key, match: Match) -> int | str:
    """One field of an entry's key, as `table_key` takes it."""
    whole = (1 << key.bits) - 1
    value, mask = (each >> key.shift & whole for each in (match.value, match.mask))
    first, second = shown(key.name, key.bits, value), hex(mask)
    if key.kind == "lpm":
        second = str(match.prefix_length)
    elif key.kind == "range":
        own = (e for e in match.ranges if e[0] == whole << key.shift)
        _, low, high = next(own, (0, 0, whole << key.shift))
        first, second = low >> key.shift, str(high >> key.shift)
    joint = _PAIRS.get(key.kind, _PAIRS["ternary"])[0]
    return first if key.kind == "exact" else f"{first}{joint}{second}"


def by_name(kind: str, owner: str, fields: Sequence[Any], values: Values) -> dict[str, Any]:
    """The values by their fields' full names."""
    if isinstance(values, Mapping):
        return {named(kind, k, fields, lambda each: each.name).name: v for k, v in values.items()}
    if isinstance(values, str | bytes) or not isinstance(values, Sequence):
        raise ValueError(f"the {kind}s of {owner} must be given by name, or in a list")
    if len(values) != len(fields):
        names = ", ".join(each.name for each in fields) or "none"
        raise ValueError(f"the {kind}s of {owner} are {names}, and this gives {len(values)}")
    return {field.name: value for field, value in zip(fields, values, strict=True)}


def needs_priority(table: p4i.Table) -> bool:
    return any(_kind(each) not in ("exact", "lpm") for each in table.match_fields)


def table_key(table: p4i.Table, match: Values, priority: object = None) -> p4r.TableEntry:
    """As in BMv2's command line, bits beyond a prefix or outside a mask do not count."""
    name, entry = table.preamble.name, p4r.TableEntry(table_id=table.preamble.id)
    if not table.match_fields:
        raise ValueError(f"{name} has no key, so it has only a default action")
    given = by_name("key", name, table.match_fields, match)
    for field in table.match_fields:
        if field.name in given:
            if part := _match(field, given[field.name]):
                entry.match.add(field_id=field.id, **{_kind(field): part})
        elif _kind(field) == "exact":
            raise ValueError(f"the key {field.name} of {name} is missing")
    entry.priority = number(priority or 0, HIGHEST_PRIORITY.bit_length(), "a priority")
    if needs_priority(table) != bool(entry.priority):
        need = "take no priority" if entry.priority else "need a priority above 0"
        raise ValueError(f"the entries of {name} {need}")
    return entry


def action_of(info: p4i.P4Info, table: p4i.Table, name: object, values: Values) -> p4r.Action:
    ids = {each.id for each in table.action_refs}
    action = declared("action", name, (each for each in info.actions if each.preamble.id in ids))
    given = by_name("parameter", action.preamble.name, action.params, values)
    message = p4r.Action(action_id=action.preamble.id)
    for each in action.params:
        if each.name not in given:
            raise ValueError(f"the parameter {each.name} of {action.preamble.name} is missing")
        value = number(given[each.name], each.bitwidth, f"the parameter {each.name}", True)
        message.params.add(param_id=each.id, value=encode(value))
    return message


def _kind(field: p4i.MatchField) -> str:
    return str(p4i.MatchField.MatchType.Name(field.match_type)).lower()


def _match(field: p4i.MatchField, given: object) -> dict[str, Any] | None:
    """None for a field that matches anything, which P4Runtime leaves out."""
    kind, bits, what = _kind(field), field.bitwidth, f"the key {field.name}"
    if kind == "optional" and isinstance(given, str) and "&&&" in given:
        given, mask_text = given.split("&&&", 1)  # The command line knows it as ternary.
        if (mask := number(mask_text, bits, what)) not in (0, (1 << bits) - 1):
            raise ValueError(f"{what} is optional, so its mask has all bits or none")
        if not mask:
            return None
    if kind not in _PAIRS:
        return {"value": encode(number(given, bits, what, True))}
    pair = given.split(_PAIRS[kind][0]) if isinstance(given, str) else given
    if not (isinstance(pair, list | tuple) and len(pair) == 2):
        raise ValueError(f"{what} is {kind}, and takes {_PAIRS[kind][1]}, not {given!r:.60}")
    value = number(pair[0], bits, what, True)
    if kind == "lpm":
        if (length := number(pair[1], 32, "a prefix length")) > bits:
            raise ValueError(f"{what} has {bits} bits, and a prefix of {length} does not fit")
        prefix = encode(value & prefix_mask(bits, length))
        return {"value": prefix, "prefix_len": length} if length else None
    second = number(pair[1], bits, what, True)
    if kind == "ternary":
        return {"value": encode(value & second), "mask": encode(second)} if second else None
    is_whole = (value, second) == (0, (1 << bits) - 1)
    return None if is_whole else {"low": encode(value), "high": encode(second)}
