"""The commands of BMv2's simple_switch_CLI that set a switch up."""

import inspect
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

from finsy.proto import p4r

from p4steer.own_p4.entries import (
    HIGHEST_PRIORITY,
    action_of,
    declared,
    needs_priority,
    number,
    table_key,
)
from p4steer.own_p4.switch import P4Switch
from p4steer_base.errors import unknown, warn

_COMMENT = re.compile(r"(^|\s)(#|//).*")
_MICROSECONDS, _VERSION_SHIFT = 1e6, 24
# These only print, or reset counters that are still 0.
_PASSED_OVER = re.compile(
    r"show_(tables|actions|ports|pvs)|(table|act_prof)_dump(_member|_group)?|mc_dump|help|greet"
    r"|table_(info|show_actions|num_entries|dump_entry|dump_entry_from_key)|switch_info|EOF"
    r"|(counter|register)_read|counter_reset|meter_get_rates|(mirroring|pvs)_get"
    r"|get_time_(elapsed|since_epoch)"
)
_WITHOUT_EFFECT = {
    "port_add": "the topology gives a switch its ports",
    "port_remove": "the topology gives a switch its ports",
    "table_set_timeout": "nothing listens for idle entries",
}


class _Handles(dict[int, Any]):
    """As in BMv2, a new item takes the lowest free number.

    A table's handle also counts, in its top byte, how often that number has been freed.
    """

    def __init__(self, kind: str = "entry") -> None:
        self._kind, self._free, self._versions = kind, list[int](), Counter[int]()

    def next(self) -> int:
        index = self._free[0] if self._free else len(self)
        return index | self._versions[index] << _VERSION_SHIFT

    def add(self, item: Any) -> None:
        self[self.next()], self._free = item, self._free[1:]

    def find(self, word: str) -> int:
        if (handle := number(word, 32, "a handle")) not in self:
            raise ValueError(f"{self._kind} {handle} has not been created")
        return handle

    def remove(self, handle: int) -> None:
        del self[handle]
        self._free = sorted([*self._free, index := handle % (1 << _VERSION_SHIFT)])
        self._versions[index] += self._kind == "entry"


class Commands:
    """Each public method is a command, and takes its words. P4Runtime's ids are handles plus 1."""

    def __init__(self, switch: P4Switch) -> None:
        self._switch, self._info = switch, switch.p4info
        self._entries: dict[int, _Handles] = defaultdict(_Handles)
        self._members: dict[int, _Handles] = defaultdict(lambda: _Handles("member"))
        self._selections: dict[int, _Handles] = defaultdict(lambda: _Handles("group"))
        self._nodes = _Handles("node")
        self._groups: dict[int, list[int]] = {}
        self._mirrored: dict[int, int] = {}

    def __call__(self, place: str, line: str) -> None:
        name, *words = _COMMENT.sub("", line).replace("=>", " => ").split() or [""]
        known = [each for each in vars(Commands) if not each.startswith("_")]
        if words and (newer := name.replace("table_indirect_", "act_prof_")) in {*known} - {name}:
            name, words[0] = newer, self._profile_of(words[0])
        if name in _WITHOUT_EFFECT:
            warn(f"{place}: {name} has no effect, since {_WITHOUT_EFFECT[name]}")
        elif name in known:
            signature = inspect.signature(command := getattr(self, name))
            try:
                signature.bind(*words)
            except TypeError:
                raise ValueError(f"{name} takes {' '.join(signature.parameters).upper()}") from None
            command(*words)
        elif name and not _PASSED_OVER.fullmatch(name):
            raise ValueError(unknown("command", name, known))

    def table_add(self, table: str, action: str, *keys_and_parameters: str) -> None:
        info, entry, parameters = self._new_entry(table, keys_and_parameters)
        entry.action.action.CopyFrom(action_of(self._info, info, action, parameters))
        if info.implementation_id:
            raise ValueError(f"{table} has an action profile, so it takes table_indirect_add")
        self._insert(entry)

    def table_modify(self, table: str, action: str, handle: str, *parameters: str) -> None:
        info = declared("table", table, self._info.tables)
        entry = (entries := self._entries[info.preamble.id])[entries.find(handle)]
        entry.action.action.CopyFrom(action_of(self._info, info, action, _values(parameters)))
        self._switch.write("MODIFY", table_entry=entry)

    def table_delete(self, table: str, handle: str) -> None:
        entries = self._entries[declared("table", table, self._info.tables).preamble.id]
        self._switch.write("DELETE", table_entry=entries[entries.find(handle)])
        entries.remove(entries.find(handle))

    def table_set_default(self, table: str, action: str, *parameters: str) -> None:
        self._switch.set_default(table, action, _values(parameters))

    def table_reset_default(self, table: str) -> None:
        self._switch.set_default(table, None)

    def table_clear(self, table: str) -> None:
        self._switch.clear_table(table)
        self._entries.pop(declared("table", table, self._info.tables).preamble.id, None)

    table_indirect_delete, table_indirect_reset_default = table_delete, table_reset_default

    def table_indirect_add(self, table: str, *keys_and_member: str) -> None:
        self._add_indirect(table, keys_and_member, is_group=False)

    def table_indirect_add_with_group(self, table: str, *keys_and_group: str) -> None:
        self._add_indirect(table, keys_and_group, is_group=True)

    def table_indirect_set_default(self, table: str, member: str) -> None:
        self._switch.set_default(table, self._choice(table, member, is_group=False))

    def table_indirect_set_default_with_group(self, table: str, group: str) -> None:
        self._switch.set_default(table, self._choice(table, group, is_group=True))

    def act_prof_create_member(self, profile: str, action: str, *parameters: str) -> None:
        members = self._members[self._profile(profile).preamble.id]
        self._write_member("INSERT", profile, members.next(), action, parameters)
        members.add(None)

    def act_prof_modify_member(
        self, profile: str, action: str, member: str, *parameters: str
    ) -> None:
        handle = self._members[self._profile(profile).preamble.id].find(member)
        self._write_member("MODIFY", profile, handle, action, parameters)

    def act_prof_delete_member(self, profile: str, member: str) -> None:
        """It leaves its groups too."""
        handle = self._members[own := self._profile(profile).preamble.id].find(member)
        for group, members in self._selections[own].items():
            self._write_group("MODIFY", own, group, members - {handle})
        entry = {"action_profile_id": own, "member_id": handle + 1}
        self._switch.write("DELETE", action_profile_member=entry)
        self._members[own].remove(handle)

    def act_prof_create_group(self, profile: str) -> None:
        groups = self._selections[own := self._profile(profile).preamble.id]
        self._write_group("INSERT", own, groups.next(), set())
        groups.add(set())

    def act_prof_delete_group(self, profile: str, group: str) -> None:
        groups = self._selections[own := self._profile(profile).preamble.id]
        self._write_group("DELETE", own, groups.find(group), set())
        groups.remove(groups.find(group))

    def act_prof_add_member_to_group(self, profile: str, member: str, group: str) -> None:
        self._change_group(profile, member, group, joins=True)

    def act_prof_remove_member_from_group(self, profile: str, member: str, group: str) -> None:
        self._change_group(profile, member, group, joins=False)

    def mc_mgrp_create(self, group: str) -> None:
        self._switch.set_multicast_group(_id(group), [])
        self._groups[_id(group)] = []

    def mc_mgrp_destroy(self, group: str) -> None:
        self._nodes_of(group).clear()
        self._replicate()
        del self._groups[_id(group)]

    def mc_node_create(self, instance: str, *ports: str) -> None:
        self._nodes.add((_id(instance), _ports(ports)))

    def mc_node_update(self, node: str, *ports: str) -> None:
        handle = self._nodes.find(node)
        self._nodes[handle] = self._nodes[handle][0], _ports(ports)
        self._replicate()

    def mc_node_associate(self, group: str, node: str) -> None:
        self._nodes_of(group).append(self._nodes.find(node))
        self._replicate()

    def mc_node_dissociate(self, group: str, node: str) -> None:
        if (handle := self._nodes.find(node)) not in self._nodes_of(group):
            raise ValueError(f"node {node} is not in group {group}")
        self._nodes_of(group).remove(handle)
        self._replicate()

    def mc_node_destroy(self, node: str) -> None:
        self._nodes.remove(self._nodes.find(node))
        for nodes in self._groups.values():
            nodes[:] = [each for each in nodes if each in self._nodes]
        self._replicate()

    def mirroring_add(self, session: str, port: str) -> None:
        self._mirrored.pop(_id(session), None)
        self._switch.set_clone_session(_id(session), _ports([port]))

    def mirroring_add_mc(self, session: str, group: str) -> None:
        self._switch.set_clone_session(_id(session), self._replicas(_id(group)))
        self._mirrored[_id(session)] = _id(group)

    def mirroring_delete(self, session: str) -> None:
        self._mirrored.pop(_id(session), None)
        self._switch.set_clone_session(_id(session), [])

    def register_write(self, register: str, index: str, value: Any) -> None:
        self._switch.set_register(register, number(index, 63, "an index"), value)

    def register_reset(self, register: str) -> None:
        self._switch.set_register(register, None, 0)

    def meter_set_rates(self, meter: str, index: str, committed: str, peak: str) -> None:
        self._switch.set_meter(meter, number(index, 63, "an index"), _rate(committed), _rate(peak))

    def meter_array_set_rates(self, meter: str, committed: str, peak: str) -> None:
        self._switch.set_meter(meter, None, _rate(committed), _rate(peak))

    def set_queue_rate(self, rate: Any, port: Any = None, priority: Any = None) -> None:
        self._switch.set_queue_rate(rate, port, priority)

    def set_queue_depth(self, depth: Any, port: Any = None, priority: Any = None) -> None:
        self._switch.set_queue_depth(depth, port, priority)

    def set_crc32_parameters(
        self, name: str, polynomial: str, start: str, xor: str, reflect_in: str, reflect_out: str
    ) -> None:
        """Its numbers are hexadecimal, with or without 0x."""
        words = (f"0x{each.lower().removeprefix('0x')}" for each in (polynomial, start, xor))
        a, b, c = (number(each, 32, "a parameter of a CRC") for each in words)
        self._switch.set_crc(name, a, b, c, _flag(reflect_in), _flag(reflect_out))

    set_crc16_parameters = set_crc32_parameters

    def _new_entry(self, table: str, words: Sequence[str]) -> tuple[Any, p4r.TableEntry, list[str]]:
        """Its table, its key, and the words after the key, but for any priority at their end.

        Here the lowest priority wins, and in P4Runtime the highest.
        """
        info, priority = declared("table", table, self._info.tables), 0
        arrow = [*words, "=>"].index("=>")
        keys, rest = words[:arrow], list(words[arrow + 1 :])
        if needs_priority(info):
            if not rest:
                raise ValueError(f"an entry of {table} ends with its priority")
            priority = max(1, HIGHEST_PRIORITY - number(rest.pop(), 31, "a priority"))
        return info, table_key(info, keys, priority), rest

    def _insert(self, entry: p4r.TableEntry) -> None:
        self._switch.write("INSERT", table_entry=entry)
        self._entries[entry.table_id].add(entry)

    def _add_indirect(self, table: str, words: Sequence[str], is_group: bool) -> None:
        _, entry, rest = self._new_entry(table, words)
        entry.action.CopyFrom(self._choice(table, " ".join(rest), is_group))
        self._insert(entry)

    def _choice(self, table: str, word: str, is_group: bool) -> p4r.TableAction:
        own = self._profile(self._profile_of(table)).preamble.id
        if is_group:
            return p4r.TableAction(action_profile_group_id=self._selections[own].find(word) + 1)
        return p4r.TableAction(action_profile_member_id=self._members[own].find(word) + 1)

    def _profile(self, name: str) -> Any:
        used = (each for each in self._info.action_profiles if each.table_ids)
        return declared("action profile", name, used)

    def _profile_of(self, table: str) -> str:
        own = declared("table", table, self._info.tables).implementation_id
        for each in self._info.action_profiles:
            if each.preamble.id == own:
                return each.preamble.name
        raise ValueError(f"{table} has no action profile")

    def _write_member(
        self, change: str, name: str, handle: int, action: str, parameters: Sequence[str]
    ) -> None:
        profile = self._profile(name)
        table = next(e for e in self._info.tables if e.preamble.id in profile.table_ids)
        chosen = action_of(self._info, table, action, _values(parameters))
        member = {"action_profile_id": profile.preamble.id, "member_id": handle + 1}
        self._switch.write(change, action_profile_member=member | {"action": chosen})

    def _change_group(self, profile: str, member: str, group: str, joins: bool) -> None:
        groups = self._selections[own := self._profile(profile).preamble.id]
        handle, members = self._members[own].find(member), groups[groups.find(group)]
        if (handle in members) == joins:
            raise ValueError(f"member {member} is {'already' if joins else 'not'} in group {group}")
        self._write_group("MODIFY", own, groups.find(group), members ^ {handle})

    def _write_group(self, change: str, profile: int, handle: int, members: set[int]) -> None:
        listed = [{"member_id": each + 1, "weight": 1} for each in members]
        group = {"action_profile_id": profile, "group_id": handle + 1, "members": listed}
        self._switch.write(change, action_profile_group=group)
        if change == "MODIFY":
            self._selections[profile][handle] = members

    def _nodes_of(self, group: str) -> list[int]:
        if _id(group) not in self._groups:
            raise ValueError(f"group {group} has not been created")
        return self._groups[_id(group)]

    def _replicas(self, group: int) -> list[tuple[int, int]]:
        nodes = (self._nodes[each] for each in self._groups.get(group, ()))
        return [(port, instance) for instance, ports in nodes for port in ports]

    def _replicate(self) -> None:
        """Give the switch every multicast group, and each session that mirrors to one."""
        for group in self._groups:
            self._switch.set_multicast_group(group, self._replicas(group))
        for session, group in self._mirrored.items():
            self._switch.set_clone_session(session, self._replicas(group))


def _values(words: Sequence[str]) -> list[str]:
    return [each for each in words if each != "=>"]


def _id(word: str) -> int:
    return number(word, 16, "an id")


def _ports(words: Sequence[str]) -> list[int]:
    """BMv2 keeps a node's ports as a set, in rising order."""
    return sorted({number(each, 9, "a port") for each in words})


def _flag(word: str) -> bool:
    plain = {"true": "1", "false": "0"}.get(word.lower(), word)
    return bool(number(plain, 32, "true or false"))


def _rate(word: str) -> tuple[float, int]:
    """The command line's rates are for a microsecond."""
    try:
        rate, burst = word.split(":")
        return float(rate) * _MICROSECONDS, int(burst)
    except ValueError:
        raise ValueError(f"a meter takes RATE:BURST, such as 0.001:10, not {word!r:.40}") from None
