"""What a table entry does: an action of its own, or members of an action profile."""

import heapq
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, field

from finsy.proto import p4i, p4r
from grpclib.const import Status

from data_plane.switch.compiler import abi
from data_plane.switch.compiler.layout import TableLayout
from data_plane.switch.memory import Block
from data_plane.switch.p4runtime.values import Refusal, check_presence, decode, encode, invalid
from data_plane.switch.tables import Action, Entry

_MOST_WEIGHT = 1 << 20


class ActionCodec:
    """A table's actions, between P4Runtime's messages and our numbers."""

    def __init__(
        self, info: p4i.Table, actions: dict[int, p4i.Action], layout: TableLayout
    ) -> None:
        self.layout, names = layout, [action["name"] for action in layout.actions]
        self._by_id = {
            ref.id: (ref.scope, actions[ref.id], names.index(actions[ref.id].preamble.name))
            for ref in info.action_refs
        }
        self._plain: dict[int, tuple[int, dict[int, int]]] = {}
        """By our number: an action's id, and its parameters' widths. A P4Info is slow to read."""
        for _, action, number in self._by_id.values():
            self._plain[number] = action.preamble.id, {e.id: e.bitwidth for e in action.params}
            if len(self._plain[number][1]) != len(layout.actions[number]["runtime_data"]):
                raise ValueError(f"{action.preamble.name} has other parameters in the P4Info")

    def decode(
        self, message: p4r.Action, barred_scope: int = p4i.ActionRef.DEFAULT_ONLY
    ) -> tuple[int, list[int]]:
        if message.action_id not in self._by_id:
            raise invalid("the entry has no action of this table")
        scope, info, number = self._by_id[message.action_id]
        if scope == barred_scope:
            raise Refusal(Status.PERMISSION_DENIED, "the action's scope does not allow this use")
        _, widths = self._plain[number]
        given = {param.param_id: param.value for param in message.params}
        if len(message.params) != len(widths) or given.keys() != widths.keys():
            raise invalid(f"{info.preamble.name} takes {len(widths)} parameters")
        return number, [decode(given[each], bits) for each, bits in widths.items()]

    def encode(self, action: Action, into: p4r.Action) -> None:
        if action.action in self._plain:
            into.action_id, widths = self._plain[action.action]
            for number, value in zip(widths, action.data, strict=True):
                into.params.add(param_id=number, value=encode(value))


@dataclass(eq=False)
class _Member:
    """Like BMv2, a member has one handle for each unit of its greatest weight in any group."""

    action: Action
    handles: list[int]
    weights: dict["_Choice", int] = field(default_factory=dict)


@dataclass(eq=False)
class _Choice:
    """The members that `users` choose among, and the list of them that compiled code reads."""

    weights: dict[_Member, int] = field(default_factory=dict)
    users: set[Entry] = field(default_factory=set)
    listed: Block = field(default_factory=lambda: Block(0))


class ActionProfile:
    """A selector takes its hash modulo a group's total weight, with members in order of handle."""

    def __init__(self, info: p4i.ActionProfile, codec: ActionCodec) -> None:
        self._info, self._codec, self.layout = info, codec, codec.layout
        self._members: dict[int, _Member] = {}
        self._groups: dict[int, tuple[p4r.ActionProfileGroup, _Choice]] = {}
        self._uses: dict[Entry, tuple[p4r.TableAction, _Choice]] = {}
        self._free_handles: list[int] = []
        self._handles = 0
        self._nothing = Action(codec.layout.action_bytes)
        self._nothing.set_action(codec.layout, abi.NO_ACTION, ())

    def write_member(self, change: int, message: p4r.ActionProfileMember) -> None:
        self._check_style(one_shot=False)
        number = message.member_id
        action = None if change == p4r.Update.DELETE else self._codec.decode(message.action)
        check_presence(change, f"member {number}", number in self._members)
        if action is None:
            if self._members[number].weights:
                raise Refusal(Status.UNKNOWN, f"member {number} is still in use")
            self._release_handles(self._members.pop(number), 0)
            return
        if change == p4r.Update.INSERT:
            self._members[number] = self._new_member()
        self._members[number].action.set_action(self.layout, *action)

    def write_group(self, change: int, message: p4r.ActionProfileGroup) -> None:
        self._check_style(one_shot=False)
        number, most = message.group_id, self._info.max_group_size
        check_presence(change, f"group {number}", number in self._groups)
        if not self._info.with_selector:
            raise Refusal(Status.UNKNOWN, "an action profile without a selector has no groups")
        earlier, choice = self._groups.get(number) or (message, _Choice())
        if change == p4r.Update.DELETE:
            if choice.users:
                raise Refusal(Status.UNKNOWN, f"group {number} is still in use")
            self._set_members(self._groups.pop(number)[1], {})
            return
        if message.max_size != earlier.max_size or not 0 <= message.max_size <= (most or 1 << 31):
            raise invalid("a group's max_size is fixed, and within the selector's max_group_size")
        if change == p4r.Update.INSERT:  # As on BMv2, a bad list of members leaves the group empty.
            self._groups[number] = (empty := copy(message)), choice
            empty.ClearField("members")
            self._set_members(choice, {})
        weights = {each.member_id: each.weight for each in message.members}
        if len(weights) < len(message.members):
            raise invalid("a member is listed twice; give it a weight")
        self._check_weights(list(weights.values()), message.max_size or most)
        self._set_members(choice, {self._member(each): weights[each] for each in sorted(weights)})
        self._groups[number] = (
            copy(message),
            choice,
        )

    def read_members(self, number: int) -> Iterator[p4r.ActionProfileMember]:
        """Each once. BMv2 lists a member for each unit of its weight."""
        for each in [number] if number else self._members:
            found = p4r.ActionProfileMember(
                action_profile_id=self._info.preamble.id, member_id=each
            )
            self._codec.encode(self._member(each).action, found.action)
            yield found

    def read_groups(self, number: int) -> Iterator[p4r.ActionProfileGroup]:
        return (self._group(each)[0] for each in ([number] if number else list(self._groups)))

    def attach(self, entry: Entry, message: p4r.TableAction) -> None:
        """Give an entry a member, a group, or a set of actions that are its own."""
        kind, choice = message.WhichOneof("type"), _Choice()
        if kind == "action_profile_member_id" and message.action_profile_member_id in self._members:
            self._set_members(choice, {self._members[message.action_profile_member_id]: 1})
        elif kind == "action_profile_group_id" and message.action_profile_group_id in self._groups:
            choice = self._groups[message.action_profile_group_id][1]
        elif kind == "action_profile_action_set":
            self._set_members(choice, self._own_members(message.action_profile_action_set))
        else:
            raise invalid("an entry of this table takes a member or group that exists, or actions")
        self.detach(entry)
        self._uses[entry] = copy(message), choice
        choice.users.add(entry)
        entry[0] = choice.listed.address

    def detach(self, entry: Entry) -> None:
        if entry not in self._uses:
            return
        message, choice = self._uses.pop(entry)
        choice.users.remove(entry)
        if not message.HasField("action_profile_group_id"):
            members = list(choice.weights)
            self._set_members(choice, {})
            for member in members if message.HasField("action_profile_action_set") else ():
                self._release_handles(member, 0)

    def action_of(self, entry: Entry) -> p4r.TableAction:
        return self._uses[entry][0]

    def _own_members(self, message: p4r.ActionProfileActionSet) -> dict[_Member, int]:
        self._check_style(one_shot=True)
        if not (parts := message.action_profile_actions):
            raise Refusal(Status.UNIMPLEMENTED, "a set of actions cannot be empty")
        actions, members = [self._codec.decode(each.action) for each in parts], {}
        self._check_weights([each.weight for each in parts], self._info.max_group_size)
        for action, part in zip(actions, parts, strict=True):
            members[member := self._new_member(part.weight)] = part.weight
            member.action.set_action(self.layout, *action)
        return members

    def _set_members(self, choice: _Choice, weights: dict[_Member, int]) -> None:
        for member, weight in weights.items():
            member.weights[choice] = weight
            member.handles += [self._new_handle() for _ in range(weight - len(member.handles))]
        for member in choice.weights:
            if member not in weights:
                del member.weights[choice]
            self._release_handles(member, max(member.weights.values(), default=1))
        by_handle = {h: m.action for m, weight in weights.items() for h in m.handles[:weight]}
        actions = [by_handle[handle] for handle in sorted(by_handle)] or [self._nothing]
        choice.weights, choice.listed = weights, Block(abi.WORD * (1 + len(actions)))
        for index, word in enumerate([len(actions), *(each.address for each in actions)]):
            choice.listed[abi.WORD * index] = word
        for entry in choice.users:
            entry[0] = choice.listed.address

    def _new_member(self, weight: int = 1) -> _Member:
        handles = [self._new_handle() for _ in range(weight)]
        return _Member(Action(self.layout.action_bytes), handles)

    def _new_handle(self) -> int:
        self._handles += not self._free_handles
        return heapq.heappop(self._free_handles) if self._free_handles else self._handles

    def _release_handles(self, member: _Member, keep: int) -> None:
        while len(member.handles) > keep:
            heapq.heappush(self._free_handles, member.handles.pop())

    def _member(self, number: int) -> _Member:
        check_presence(p4r.Update.MODIFY, f"member {number}", number in self._members)
        return self._members[number]

    def _group(self, number: int) -> tuple[p4r.ActionProfileGroup, _Choice]:
        check_presence(p4r.Update.MODIFY, f"group {number}", number in self._groups)
        return self._groups[number]

    def _check_style(self, one_shot: bool) -> None:
        is_manual = bool(self._members or self._groups)
        if is_manual if one_shot else self._uses and not is_manual:
            raise invalid("sets of actions cannot be mixed with members and groups")

    def _check_weights(self, weights: list[int], most: int) -> None:
        if min(weights, default=1) < 1:
            raise invalid("a weight must be 1 or more")
        if sum(weights) > (most or _MOST_WEIGHT):
            raise Refusal(Status.RESOURCE_EXHAUSTED, "the weights add up to too large a group")
