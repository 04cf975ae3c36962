"""The statements of actions: assignments, changes to headers, and v1model's externs."""

from collections.abc import Callable, Sequence

from llvmlite import ir

from data_plane.switch.compiler import abi
from data_plane.switch.compiler.builder import Ir, Value, constant, width_of
from data_plane.switch.compiler.errors import refuse
from data_plane.switch.compiler.expressions import Expressions
from data_plane.switch.compiler.hashes import hashed
from data_plane.switch.compiler.headers import Headers
from data_plane.switch.compiler.layout import Array, Header, Json, natural, words

_SESSION_MASK = 0x7FFF
_RED, _YELLOW = 2, 1


class Primitives:
    """Writes statements, and holds what BMv2 keeps with a packet besides its headers.

    `payload` and `end` bound what the parser left. `size` is the length as BMv2 tracks it, and
    `received` the length that counters add. A request such as `clone` holds the id of a field list,
    and is met at the end of the control.
    """

    def __init__(self, headers: Headers) -> None:
        self.headers, self.code, self.layout = headers, headers.code, headers.layout
        new = self.code.variable
        self.payload, self.end, self.size, self.received = (new(64) for _ in range(4))
        self.recirculate, self.resubmit, self.clone, self.digest = (new(32) for _ in range(4))
        self.truncated, self.flags = new(32, -1), new(32)
        self.lookups = new(64)
        self._calculations = {each["name"]: each for each in self.layout.program["calculations"]}

    def action(self, action: Json, arguments: Sequence[Value], on_exit: Ir) -> None:
        """p4c writes an `if` inside an action as forward jumps."""
        code, statements = self.code, action["primitives"]
        expressions = Expressions(self.headers, arguments)
        targets: dict[int, Ir] = {}
        for index, statement in enumerate(statements):
            if index in targets:
                code.fall_into(targets[index])
            if statement["op"] in ("_jump", "_jump_if_zero"):
                *condition, place = statement["parameters"]
                if (target := natural(int(place["value"], 16), len(statements))) <= index:
                    refuse(f"the loop in action {action['name']}")
                if target not in targets:
                    targets[target] = code.new_block()
                holds = expressions.truth(condition[0]) if condition else constant(0, 1)
                code.go_if(code.not_(holds), targets[target])
            elif statement["op"] == "exit":
                code.go(on_exit)
            else:
                self.statement(statement, expressions)
        if len(statements) in targets:
            code.fall_into(targets[len(statements)])

    def statement(self, statement: Json, expressions: Expressions) -> None:
        code, headers, layout = self.code, self.headers, self.layout
        name, parameters = statement["op"], statement["parameters"]

        def request(variable: Ir, index: int) -> None:
            """Without a field list it still stands, under an id that no list has."""
            number = (
                expressions.bits(parameters[index], 32) if parameters[index:] else constant(0, 32)
            )
            code.set(variable, code.select(code.test(number, "==", 0), constant(-1, 32), number))

        match name:
            case "assign" | "set" | "assign_VL":
                expressions.assign(*parameters)
            case "add_header":
                expressions.with_header(parameters[0], self._add)
            case "remove_header":
                expressions.with_header(parameters[0], self._remove)
            case "assign_header":
                expressions.with_header(
                    parameters[0],
                    lambda to: expressions.with_header(
                        parameters[1], lambda h: headers.assign(to, h)
                    ),
                )
            case "assign_union":
                for pair in zip(*(layout.unions[p["value"]] for p in parameters), strict=True):
                    headers.assign(*pair)
            case "assign_header_stack" | "assign_union_stack":
                target, source = (layout.stacks[each["value"]] for each in parameters)
                headers.set(target.next, headers.get(source.next))
                for elements in zip(target.elements, source.elements, strict=True):
                    for pair in zip(*elements, strict=True):
                        headers.assign(*pair)
            case "push" | "pop":
                count = natural(int(parameters[1]["value"], 16))
                headers.shift(
                    layout.stacks[parameters[0]["value"]], count if name == "push" else -count
                )
            case "mark_to_drop" | "drop":
                headers.set_standard(egress_spec=abi.DROP_PORT, mcast_grp=0)
            case "recirculate":
                request(self.recirculate, 0)
            case "resubmit":
                request(self.resubmit, 0)
            case "clone_ingress_pkt_to_egress" | "clone_egress_pkt_to_egress":
                code.set_packet(
                    session=code.masked(expressions.bits(parameters[0], 32), _SESSION_MASK)
                )
                request(self.clone, 1)
            case "generate_digest":
                request(self.digest, 1)
            case "truncate":
                length = expressions.clamped(expressions.value(parameters[0]), 0, 1 << 31)
                code.set(self.truncated, code.least(code.get(self.truncated), length))
            case "assert" | "assume":
                code.leave_if(code.not_(expressions.truth(parameters[0])), abi.ASSERTION_FAILED)
            case "log_msg":
                values = parameters[1]["value"] if parameters[1:] else []
                number = layout.messages.index(str(parameters[0]["value"]))
                self.note(number, [expressions.value(each) for each in values])
            case "no_op":
                pass
            case _:
                self._extern(name, parameters, expressions)

    def _extern(self, name: str, parameters: list[Json], expressions: Expressions) -> None:
        code, layout = self.code, self.layout

        def with_cell(arrays: dict[str, Array], at: int, use: Callable[[Ir, Json], object]) -> None:
            """An index outside the array does nothing."""
            array, index = arrays[parameters[at]["value"]], expressions.bits(parameters[at + 1], 32)
            with code.if_then(code.test(index, "<", array.size)):
                cells = code.read_pointer(code.switch_memory, array.offset)
                offset = code.times(code.resized(index, 64), array.cell_bytes)
                use(code.at(cells, offset), array.declaration)

        def read(cell: Ir, register: Json) -> None:
            expressions.store(parameters[0], code.read(cell, 0, 64 * words(register["bitwidth"])))

        def write(cell: Ir, register: Json) -> None:
            value = expressions.bits(parameters[2], register["bitwidth"])
            code.write(cell, 0, value, 64 * words(register["bitwidth"]))

        match name:
            case "count":
                with_cell(layout.counters, 0, lambda cell, _: self.count(cell))
            case "register_read":
                with_cell(layout.registers, 1, read)
            case "register_write":
                with_cell(layout.registers, 0, write)
            case "execute_meter":
                with_cell(
                    layout.meters,
                    0,
                    lambda *meter: expressions.store(parameters[2], self.colour(*meter)),
                )
            case "modify_field_with_hash_based_offset":
                base, size = (expressions.bits(parameters[index], 64) for index in (1, 3))
                size = code.select(code.test(size, "==", 0), constant(1), size)
                result = code.urem(self.hash(parameters[2]["value"]), size)
                expressions.store(parameters[0], code.add(result, base))
            case "modify_field_rng_uniform":
                low, high = (expressions.bits(parameters[index], 64) for index in (1, 2))
                with code.if_then(code.test(low, "<=", high)):
                    expressions.store(parameters[0], self._random(low, high))
            case _:
                refuse(f"the primitive {name}")

    def hash(self, calculation: str | Json) -> Ir:
        code = self.code
        if isinstance(calculation, str):
            calculation = self._calculations[calculation]
        assert isinstance(calculation, dict)
        length = code.least(
            code.sub(code.get(self.end), code.get(self.payload)), code.get(self.truncated)
        )
        return hashed(
            self.headers, calculation, (code.at(code.packet, code.get(self.payload)), length)
        )

    def count(self, counter: Ir) -> None:
        self.code.increase(counter, 0, 1)
        self.code.increase(counter, abi.WORD, self.code.get(self.received))

    def colour(self, meter: Ir, declaration: Json) -> Ir:
        """A two-rate three-colour marker, in whole microseconds and whole tokens as on BMv2."""
        code, double = self.code, ir.DoubleType()
        cost = constant(1) if declaration["type"] == "packets" else code.get(self.received)
        colour, done = code.variable(8), code.new_block()
        code.set(colour, 0)
        code.go_if(code.test(code.read(meter, 0), "==", 0), done)
        microseconds = code.uitofp(code.udiv(code.now_ns, constant(1000)), double)
        for offset, when_empty in zip(abi.METER_BUCKETS, (_RED, _YELLOW), strict=True):
            bucket = code.at(meter, offset)
            rate = code.bitcast(code.read(bucket, abi.TOKENS_A_MICROSECOND), double)
            earned, most = code.fmul(microseconds, rate), ir.Constant(double, 2.0**62)
            earned = code.select(code.fcmp_ordered("<", earned, most), earned, most)
            so_far = code.fptoui(earned, ir.IntType(64))
            fresh = code.sub(so_far, code.read(bucket, abi.TOKENS_SO_FAR))
            tokens = code.add(code.read(bucket, abi.TOKENS), fresh)
            tokens = code.least(tokens, code.read(bucket, abi.BURST))
            code.write(bucket, abi.TOKENS_SO_FAR, so_far)
            code.write(bucket, abi.TOKENS, tokens)
            with code.if_then(code.test(tokens, "<", cost)):
                code.set(colour, when_empty)
                code.go(done)
            code.write(bucket, abi.TOKENS, code.sub(tokens, cost))
        code.fall_into(done)
        return code.get(colour)

    def note(self, subject: int, values: Sequence[Value]) -> None:
        """Leave a log message's values for the caller, or with a negative subject a digest's.

        A note is its subject, its count of values, and each value's length and signed bytes.
        """
        code, memory = self.code, self.code.switch_memory
        sizes = [abi.WORD * words(1 + width_of(each.low, each.high)) for each in values]
        length, used = abi.WORD * (2 + len(values)) + sum(sizes), code.read(memory, abi.NOTES_USED)
        with code.if_then(code.test(code.plus(used, length), "<=", abi.NOTES_BYTES)):
            note, at = code.at(memory, code.plus(used, self.layout.notes_offset)), 2 * abi.WORD
            code.write(note, 0, subject)
            code.write(note, abi.WORD, len(values))
            for value, size in zip(values, sizes, strict=True):
                code.write(note, at, size)
                code.write(note, at + abi.WORD, value, 8 * size)
                at += abi.WORD + size
            code.increase(memory, abi.NOTES_USED, length)
            self.flag(abi.NOTED)

    def flag(self, flag: Ir) -> None:
        self.code.set(
            self.flags, self.code.or_(self.code.get(self.flags), self.code.resized(flag, 32))
        )

    def _random(self, low: Ir, high: Ir) -> Ir:
        """SplitMix64, scaled to the range."""
        code = self.code
        code.increase(code.switch_memory, abi.RANDOM_STATE, abi.HASH_FACTOR)
        bits = code.read(code.switch_memory, abi.RANDOM_STATE)
        for places, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            bits = code.times(code.xor(bits, code.shifted(bits, -places)), factor)
        span = code.plus(code.resized(code.sub(high, low), 128), 1)
        return code.plus(low, code.shifted(code.times(span, bits), -64))

    def _add(self, header: Header) -> None:
        code, headers = self.code, self.headers
        with code.if_then(code.not_(headers.is_valid(header))):
            headers.zero(header)
            headers.set_valid(header, True)
            code.set(self.size, code.add(code.get(self.size), headers.size(header)))

    def _remove(self, header: Header) -> None:
        code, headers = self.code, self.headers
        with code.if_then(headers.is_valid(header)):
            headers.set_valid(header, False)
            code.set(self.size, code.sub(code.get(self.size), headers.size(header)))
