"""The ingress and egress controls: conditions, table look-ups, and the actions that they choose."""

from collections.abc import Callable
from functools import partial
from graphlib import CycleError, TopologicalSorter
from itertools import accumulate

from data_plane.switch.compiler import abi
from data_plane.switch.compiler.builder import POINTER, Ir, Value, constant
from data_plane.switch.compiler.errors import refuse, within
from data_plane.switch.compiler.expressions import Expressions
from data_plane.switch.compiler.layout import Json, TableLayout
from data_plane.switch.compiler.primitives import Primitives


class Control:
    def __init__(self, primitives: Primitives, name: str) -> None:
        self._primitives, self._code, self._layout = primitives, primitives.code, primitives.layout
        self._control, self._expressions = (
            self._layout.controls[name],
            Expressions(primitives.headers),
        )
        following = {t["name"]: _successors(t) for t in self._control["tables"]} | {
            each["name"]: [each["true_next"], each["false_next"]]
            for each in self._control["conditionals"]
        }
        try:
            TopologicalSorter(following).prepare()
        except CycleError:
            refuse(f"the loop in control {name}")
        self._blocks = {node: self._code.new_block() for node in (*following, None)}

    def write(self) -> None:
        code, blocks = self._code, self._blocks
        code.branch(blocks[self._control["init_table"]])
        for each in self._control["conditionals"]:
            code.position_at_end(blocks[each["name"]])
            with within("condition", each):
                holds = self._expressions.truth(each["expression"])
                code.cbranch(holds, blocks[each["true_next"]], blocks[each["false_next"]])
        for table in self._control["tables"]:
            code.position_at_end(blocks[table["name"]])
            with within("table", table):
                if table["name"] in self._layout.tables:
                    self._apply(self._layout.tables[table["name"]])
                else:
                    self._run_default(table)
        code.position_at_end(blocks[None])

    def _run_default(self, table: Json) -> None:
        default = table["default_entry"]
        self._keep_lookup(table, constant(0, 1))
        arguments = [Value.exactly(int(each, 16)) for each in default["action_data"]]
        self._run(table, self._layout.actions[default["action_id"]], arguments, constant(0, 1))

    def _run(self, table: Json, action: Json | None, arguments: list[Value], is_hit: Ir) -> None:
        code, following = self._code, table["next_tables"]
        if action:
            with within("action", action):
                self._primitives.action(action, arguments, on_exit=self._blocks[None])
        if "__HIT__" in following:
            code.go_if(is_hit, self._blocks[following["__HIT__"]])
            code.go(self._blocks[following["__MISS__"]])
        else:
            code.go(
                self._blocks[following[action["name"]] if action else table["base_default_next"]]
            )

    def _apply(self, table: TableLayout) -> None:
        code, declaration = self._code, table.declaration
        place = code.at(code.switch_memory, table.offset)
        self._note_reads(place, code.at(place, abi.TABLE_BYTES - 1))
        key = self._key(table)
        entry = code.inttoptr(self._found(table, place, key), POINTER)
        is_hit, chosen = code.not_(code.is_null(entry)), code.variable(64)
        with code.if_else(is_hit) as (hit, miss):
            with hit:
                self._on_hit(table, entry)
                record = self._member(table, entry) if table.profile else entry
                code.set(chosen, code.ptrtoint(record, chosen.allocated_type))
            with miss:
                code.set(chosen, code.read(place, abi.DEFAULT_ENTRY))
                if table.profile:
                    self._default_member(table, chosen)
        self._note_reads(record := code.inttoptr(code.get(chosen), POINTER))
        self._keep_lookup(declaration, is_hit, code.get(chosen), key)

        def run(action: Json) -> None:
            sizes = table.parameter_bytes(action)
            arguments = [
                Value.of(code.resized(code.read(record, at, 8 * size), parameter["bitwidth"]))
                for parameter, size, at in zip(
                    action["runtime_data"], sizes, accumulate(sizes, initial=abi.WORD), strict=False
                )
            ]
            self._run(declaration, action, arguments, is_hit)

        cases: dict[int, Callable[[], object]] = {
            number: partial(run, action) for number, action in enumerate(table.actions)
        }
        code.choose(code.read(record, 0), cases, partial(self._run, declaration, None, [], is_hit))

    def _keep_lookup(self, table: Json, is_hit: Ir, chosen: Ir = None, key: Ir = None) -> None:
        code, layout = self._code, self._layout
        if not layout.features.keeps_lookups:
            return
        count = code.get(self._primitives.lookups)
        at = code.plus(code.times(count, layout.lookup_bytes), layout.lookups_offset)
        number = next(n for n, (_, each) in enumerate(layout.applied) if each is table)
        port = code.resized(code.resized(self._primitives.headers.standard("egress_spec"), 9), 64)
        word = code.plus(code.shifted(port, abi.PORT_SHIFT), is_hit)
        code.write(
            lookup := code.at(code.workspace, at), 0, code.plus(word, number << abi.TABLE_SHIFT)
        )
        if key is not None:
            code.write(lookup, abi.CHOSEN_AT, chosen)
            code.write(lookup, abi.LOOKUP_KEY_AT, key, key.type.width)
        code.set(self._primitives.lookups, code.plus(count, 1))
        code.set_packet(lookups=code.plus(count, 1))

    def _note_reads(self, *pointers: Ir) -> None:
        code = self._code

        def has_room() -> Ir:
            return code.test(code.masked(code.of_packet("reads"), abi.READS_BYTES - 1), "!=", 0)

        with code.if_then(has_room(), likely=False):
            for pointer in pointers:
                with code.if_then(has_room()):
                    at = code.of_packet("reads")
                    code.write(code.inttoptr(at, POINTER), 0, code.ptrtoint(pointer, at.type))
                    code.set_packet(reads=code.plus(at, abi.WORD))

    def _on_hit(self, table: TableLayout, entry: Ir) -> None:
        code, primitives = self._code, self._primitives
        if table.declaration["with_counters"]:
            primitives.count(counter := code.at(entry, table.counter_at))
            self._note_reads(counter)
        if table.declaration["support_timeout"]:
            code.write(entry, table.last_hit_at, code.now_ns)
        if table.meter:
            colour = primitives.colour(code.at(entry, table.meter_at), table.meter)
            self._expressions.store(
                {"type": "field", "value": table.meter["result_target"]}, colour
            )

    def _member(self, table: TableLayout, entry: Ir) -> Ir:
        """A list of members is its length, at least 1, and then their addresses."""
        code, members = self._code, self._code.read_pointer(entry, 0)
        [profile] = (p for p in self._control["action_profiles"] if p["name"] == table.profile)
        number = (
            self._primitives.hash(profile["selector"]) if "selector" in profile else constant(0)
        )
        index = code.urem(number, code.read(members, 0))
        return code.read_pointer(members, code.times(code.plus(index, 1), abi.WORD))

    def _default_member(self, table: TableLayout, chosen: Ir) -> None:
        """A default entry begins with an action's number, or else with a list's address."""
        code, default = self._code, self._code.inttoptr(self._code.get(chosen), POINTER)
        with code.if_then(
            code.icmp_signed(">", code.read(default, 0), constant(len(table.actions)))
        ):
            code.set(chosen, code.ptrtoint(self._member(table, default), chosen.allocated_type))

    def _key(self, table: TableLayout) -> Ir:
        code, key = self._code, constant(0, 8 * table.key_bytes)
        for part, declared in zip(table.keys, table.declaration["key"], strict=True):
            bits = self._expressions.bits({"type": "field", "value": declared["target"]}, part.bits)
            bits = code.masked(bits, int(declared["mask"] or "-1", 16))
            key = code.or_(key, code.shifted(code.resized(bits, key.type.width), part.shift))
        return key

    def _found(self, table: TableLayout, place: Ir, key: Ir) -> Ir:
        """The address of the entry that matches, or 0."""
        code = self._code
        if not table.keys:
            return constant(0)
        if table.is_indexed:
            index = code.least(key, code.read(place, abi.LAST_SLOT))
            slot = code.at(code.read_pointer(place, abi.SLOTS), code.times(index, abi.WORD))
            self._note_reads(slot)
            return code.read(slot, 0)
        return self._probed(table, place, key) if table.is_exact else self._best(table, place, key)

    def _probed(self, table: TableLayout, place: Ir, key: Ir) -> Ir:
        """Linear probing, in a hash table that always has an empty slot."""
        code, mixed = self._code, constant(0)
        for word in range(table.key_bytes // abi.WORD):
            mixed = code.times(code.plus(mixed, code.shifted(key, -64 * word)), abi.HASH_FACTOR)
        slots, shift = code.read_pointer(place, abi.SLOTS), code.read(place, abi.SHIFT)
        index, top, done = code.variable(64), code.new_block(), code.new_block()
        code.set(index, code.lshr(mixed, shift))
        code.fall_into(top)
        address = code.read(slot := code.at(slots, code.times(code.get(index), abi.WORD)), 0)
        self._note_reads(slot)
        code.go_if(code.test(address, "==", 0), done)
        self._note_reads(code.at(code.inttoptr(address, POINTER), table.key_at))
        if table.is_large:
            code.write(code.switch_memory, abi.LARGE_SLOT, code.ptrtoint(slot, address.type))
            code.write(code.switch_memory, abi.LARGE_ENTRY, address)
        stored = code.read(code.inttoptr(address, POINTER), table.key_at, key.type.width)
        code.go_if(code.test(stored, "==", key), done)
        code.set(index, code.and_(code.plus(code.get(index), 1), code.lshr(constant(-1), shift)))
        code.branch(top)
        code.position_at_end(done)
        return address

    def _best(self, table: TableLayout, place: Ir, key: Ir) -> Ir:
        """One probe for each mask, until no later group can hold a better entry."""
        code, best, best_rank = self._code, self._code.variable(64), self._code.variable(64)
        groups, done = code.read_pointer(place, abi.GROUPS), code.new_block()
        code.set(best, 0)
        code.set(best_rank, 0)
        with code.counting(code.read(place, abi.GROUP_COUNT)) as number:
            group = code.at(groups, code.times(number, abi.GROUP_MASK + table.key_bytes))
            self._note_reads(group, code.at(group, abi.GROUP_MASK + table.key_bytes - 1))
            code.go_if(code.test(code.read(group, abi.BEST_RANK), "<=", code.get(best_rank)), done)
            mask = code.read(group, abi.GROUP_MASK, key.type.width)
            address = self._probed(table, group, code.and_(key, mask))
            if table.has_ranges:
                address = self._first_in_range(table, address, key)
            with code.if_then(code.test(address, "!=", 0)):
                rank = code.read(code.inttoptr(address, POINTER), table.rank_at)
                with code.if_then(code.test(rank, ">", code.get(best_rank))):
                    code.set(best, address)
                    code.set(best_rank, rank)
        code.fall_into(done)
        return code.get(best)

    def _first_in_range(self, table: TableLayout, first: Ir, key: Ir) -> Ir:
        """Entries that differ only in rank and ranges form a list, best first."""
        code, current = self._code, self._code.variable(64)
        top, done = code.new_block(), code.new_block()
        code.set(current, first)
        code.fall_into(top)
        code.go_if(code.test(code.get(current), "==", 0), done)
        entry, is_inside = code.inttoptr(code.get(current), POINTER), constant(1, 1)
        for comparison, at in ((">=", table.bounds_at), ("<=", table.bounds_at + table.key_bytes)):
            bound = code.read(entry, at, key.type.width)
            self._note_reads(code.at(entry, at))
            for part in (each for each in table.keys if each.kind == "range"):
                mask = (1 << part.bits) - 1 << part.shift
                holds = code.test(code.masked(key, mask), comparison, code.masked(bound, mask))
                is_inside = code.and_(is_inside, holds)
        code.go_if(is_inside, done)
        code.set(current, code.read(entry, table.next_at))
        code.branch(top)
        code.position_at_end(done)
        return code.get(current)


def _successors(table: Json) -> list[str | None]:
    return [*table["next_tables"].values(), table["base_default_next"]]
