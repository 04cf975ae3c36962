"""BMv2's expressions.

BMv2 computes on unbounded integers. Here each operation is as wide as its result can get, or as
wide as the low bits that are `wanted` of it, whichever is less.
"""

import operator
from collections.abc import Callable, Sequence
from functools import reduce

from data_plane.switch.compiler import abi
from data_plane.switch.compiler.builder import Ir, Value, constant, width_of
from data_plane.switch.compiler.errors import refuse
from data_plane.switch.compiler.headers import Headers
from data_plane.switch.compiler.layout import MAX_BITS, Header, Json, Stack, natural

_ARITHMETIC: dict[str, tuple[str, Callable[[int, int], int]]] = {
    "+": ("add", operator.add),
    "-": ("sub", operator.sub),
    "*": ("mul", operator.mul),
}
_BITWISE = {"&": "and_", "|": "or_", "^": "xor"}
_COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
_WIDEST = 4 * MAX_BITS


def unwrapped(node: Json) -> Json:
    """p4c wraps an operation in one or more nodes of the type "expression"."""
    while "op" not in node and node["type"] == "expression":
        node = node["value"]
    return node


class Expressions:
    """`arguments` are the running action's. `look_ahead` reads the frame, in the parser."""

    def __init__(
        self,
        headers: Headers,
        arguments: Sequence[Value] = (),
        look_ahead: Callable[[int, int], Value] | None = None,
    ) -> None:
        self._headers, self._code, self._layout = headers, headers.code, headers.layout
        self._arguments, self._look_ahead = arguments, look_ahead

    def truth(self, node: Json) -> Ir:
        return self._code.test(self.value(node).ir, "!=", 0)

    def bits(self, node: Json, count: int) -> Ir:
        """The low `count` bits of the node's value."""
        return self._code.resized(self.value(node, count), count)

    def value(self, node: Json, wanted: int = _WIDEST) -> Value:
        """Only the low `wanted` bits of the result are sure to be right."""
        node = unwrapped(node)
        if "op" in node:
            return self._operation(node, wanted)
        match node["type"]:
            case "field" | "stack_field" | "union_stack_field":
                return self._read(node)
            case "hexstr":
                return Value.exactly(int(node["value"], 16))
            case "bool":
                return Value.exactly(int(bool(node["value"])))
            case "runtime_data" | "local":
                return self._arguments[natural(node["value"])]
            case "lookahead" if self._look_ahead:
                return self._look_ahead(*map(natural, node["value"]))
        refuse(f"the operand {node['type']}")

    def assign(self, target: Json, source: Json) -> None:
        def write(header: Header, name: str) -> None:
            if bits := header.fields[name].bits:
                self._headers.write(header, name, self.value(source, bits))
            else:
                self.with_field(
                    source, lambda other, _: self._headers.assign_stretchy(header, other)
                )

        self.with_field(target, write)

    def store(self, target: Json, value: Ir) -> None:
        self.with_field(target, lambda header, name: self._headers.write(header, name, value))

    def with_header(self, node: Json, use: Callable[[Header], object]) -> None:
        """Have `use` write its code for the header, or for each that a computed index may mean."""
        node = unwrapped(node)
        if node.get("op") in ("dereference_header_stack", "dereference_stack"):
            stack = self._layout.stacks[node["left"]["value"]]
            self._with_element(stack, self.value(node["right"]), 0, use)
        elif node.get("type") == "header":
            use(self._layout.headers[node["value"]])
        else:
            refuse(f"a {node.get('op') or node['type']} in place of a header")

    def with_field(self, node: Json, use: Callable[[Header, str], object]) -> None:
        node = unwrapped(node)
        if node.get("op") == "access_field":
            place = natural(node["right"])
            self.with_header(node["left"], lambda header: use(header, [*header.fields][place]))
        elif node.get("type") == "field":
            use(self._layout.headers[node["value"][0]], node["value"][1])
        elif node.get("type") in ("stack_field", "union_stack_field"):
            stack, name = self._layout.stacks[node["value"][0]], node["value"][-1]
            member = stack.members.index(node["value"][1]) if stack.members else 0
            last = Value.of(self._code.minus(self._headers.get(stack.next), 1))
            self._with_element(stack, last, member, lambda header: use(header, name))
        else:
            refuse(f"a {node.get('op') or node['type']} in place of a field")

    def _with_element(
        self, stack: Stack, index: Value, member: int, use: Callable[[Header], object]
    ) -> None:
        self._headers.with_element(stack, index, lambda n: use(stack.elements[n][member]))

    def _read(self, node: Json) -> Value:
        if node.get("type") == "field":
            return self._headers.read(self._layout.headers[node["value"][0]], node["value"][1])
        return self._merged(
            lambda give: self.with_field(node, lambda *field: give(self._headers.read(*field)))
        )

    def _merged(self, branches: Callable[[Callable[[Value], None]], object]) -> Value:
        """The value that is given by whichever branch runs. `branches` writes them."""
        code, given = self._code, list[tuple[Ir, Value]]()

        def give(value: Value) -> None:
            given.append((code.block, value))
            code.fall_into(code.new_block())

        branches(give)
        low, high = min(v.low for _, v in given), max(v.high for _, v in given)
        result, here = code.variable(width_of(low, high)), code.block
        for block, value in given:
            code.position_before(block.terminator)
            code.set(result, value)
        code.position_at_end(here)
        return Value(code.get(result), low, high)

    def _operation(self, node: Json, wanted: int) -> Value:
        code, name, left, right = self._code, node["op"], node.get("left", {}), node["right"]
        if name in _ARITHMETIC:
            return self._arithmetic(
                name, self.value(left, wanted), self.value(right, wanted), wanted
            )
        if name in _BITWISE:
            return self._bitwise(name, left, right, wanted)
        if name in _COMPARISONS:
            if unwrapped(left).get("type") in ("header", "header_union"):
                same = self._same_headers(unwrapped(left), unwrapped(right))
                return Value.of(same if name == "==" else code.not_(same))
            return Value.of(self._compared(self.value(left), name, self.value(right)))
        match name:
            case "and" | "or":
                join = code.and_ if name == "and" else code.or_
                return Value.of(join(self.truth(left), self.truth(right)))
            case "not":
                return Value.of(code.not_(self.truth(right)))
            case "d2b" | "b2d":
                return Value.of(self.truth(right))
            case "~":
                return self._arithmetic("-", Value.exactly(-1), self.value(right, wanted), wanted)
            case "<<":
                return self._shifted_left(self.value(left, wanted), self.value(right), wanted)
            case ">>":
                places = self.value(right)
                return self._shifted_right(
                    self.value(left, min(wanted + places.high, _WIDEST)), places
                )
            case "/" | "%":
                return self._divided(name, self.value(left), self.value(right))
            case "?":
                return self._merged(lambda give: self._either(node, wanted, give))
            case "two_comp_mod":
                return Value.of(self.bits(left, self._width(right)), is_signed=True)
            case "sat_cast" | "usat_cast":
                limits = Value.of(constant(0, self._width(right)), name == "sat_cast")
                return self.clamped(self.value(left), limits.low, limits.high)
            case "size_stack" | "last_stack_index":
                count = self._headers.get(self._layout.stacks[right["value"]].next)
                return Value.of(code.minus(code.resized(count, 64), int(name != "size_stack")))
            case "access_field":
                return self._read(node)
            case "valid":
                return self._merged(
                    lambda give: self.with_header(
                        right, lambda header: give(self._headers.read(header, "$valid$"))
                    )
                )
            case "valid_union":
                return Value.of(self._headers.any_valid(self._layout.unions[right["value"]]))
        refuse(f"the operator {name}")

    def clamped(self, value: Value, low: int, high: int) -> Value:
        code, bits = self._code, width_of(low, high)
        result = code.resized(value, bits)
        for comparison, limit in (("<", low), (">", high)):
            is_beyond = self._compared(value, comparison, Value.exactly(limit))
            result = code.select(is_beyond, constant(limit, bits), result)
        return Value(result, low, high)

    def _width(self, node: Json) -> int:
        return max(1, natural(int(node["value"], 16)))

    def _either(self, node: Json, wanted: int, give: Callable[[Value], None]) -> None:
        with self._code.if_else(self.truth(node["cond"])) as (then, otherwise):
            with then:
                give(self.value(node["left"], wanted))
            with otherwise:
                give(self.value(node["right"], wanted))

    def _result(self, low: int, high: int, wanted: int, compute: Callable[[int], Ir]) -> Value:
        """`compute` gives the result modulo 2 to a width."""
        if (bits := width_of(low, high)) <= wanted:
            return Value(compute(bits), low, high)
        if wanted >= _WIDEST:
            refuse(f"a result of over {_WIDEST} bits")
        return Value.of(compute(wanted))

    def _arithmetic(self, name: str, left: Value, right: Value, wanted: int) -> Value:
        code, (method, function) = self._code, _ARITHMETIC[name]
        ends = [function(a, b) for a in (left.low, left.high) for b in (right.low, right.high)]
        return self._result(
            min(ends),
            max(ends),
            wanted,
            lambda bits: getattr(code, method)(code.resized(left, bits), code.resized(right, bits)),
        )

    def _bitwise(self, name: str, left: Json, right: Json, wanted: int) -> Value:
        code, second = self._code, self.value(right, wanted)
        is_mask = name == "&" and second.low >= 0
        first = self.value(left, min(wanted, width_of(0, second.high)) if is_mask else wanted)
        low, high = min(first.low, second.low), max(first.high, second.high)
        whole = Value.of(constant(0, width_of(low, high)), low < 0)
        return self._result(
            *((0, second.high) if is_mask else (whole.low, whole.high)),
            wanted,
            lambda n: getattr(code, _BITWISE[name])(
                code.resized(first, n), code.resized(second, n)
            ),
        )

    def _compared(self, left: Value, comparison: str, right: Value) -> Ir:
        code, low = self._code, min(left.low, right.low)
        bits = width_of(low, max(left.high, right.high))
        compare = code.icmp_signed if low < 0 else code.icmp_unsigned
        return compare(comparison, code.resized(left, bits), code.resized(right, bits))

    def _shifted_left(self, value: Value, places: Value, wanted: int) -> Value:
        code, most = self._code, max(0, min(places.high, wanted))

        def compute(bits: int) -> Ir:
            amount = self.clamped(places, 0, bits)
            shifted = code.shl(code.resized(value, bits), code.resized(amount, bits))
            return code.select(code.test(amount.ir, "==", bits), constant(0, bits), shifted)

        ends = [end << count for end in (value.low, value.high) for count in (0, most)]
        return self._result(min(ends), max(ends), wanted, compute)

    def _shifted_right(self, value: Value, places: Value) -> Value:
        code, bits = self._code, width_of(value.low, value.high) + 1
        amount = code.resized(self.clamped(places, 0, bits - 1), bits)
        shift = code.ashr if value.low < 0 else code.lshr
        counts = (max(0, min(each, bits)) for each in (places.low, places.high))
        ends = [end >> count for count in counts for end in (value.low, value.high)]
        result = code.resized(
            shift(code.resized(value, bits), amount), width_of(min(ends), max(ends))
        )
        return Value(result, min(ends), max(ends))

    def _divided(self, name: str, left: Value, right: Value) -> Value:
        """P4 divides only unsigned numbers."""
        code, bits = self._code, max(left.ir.type.width, right.ir.type.width)
        dividend, divisor = code.resized(left.ir, bits), code.resized(right.ir, bits)
        code.leave_if(code.test(divisor, "==", 0), abi.DIVISION_BY_ZERO)
        if bits <= 64:
            return Value.of((code.udiv if name == "/" else code.urem)(dividend, divisor))
        # Long division, because for more bits LLVM may call a library that the process lacks.
        quotient, remainder = code.variable(bits), code.variable(bits + 1)
        code.set(quotient, dividend)
        code.set(remainder, 0)
        with code.counting(bits):
            rest = code.get(quotient)
            part = code.plus(code.shifted(code.get(remainder), 1), code.shifted(rest, 1 - bits))
            fits = code.test(part, ">=", divisor)
            code.set(remainder, code.select(fits, code.minus(part, divisor), part))
            code.set(quotient, code.plus(code.shifted(rest, 1), fits))
        return Value.of(code.get(quotient if name == "/" else remainder))

    def _same_headers(self, left: Json, right: Json) -> Ir:
        """To BMv2, two invalid headers differ."""
        code, headers, layout = self._code, self._headers, self._layout
        ours, theirs = (
            layout.unions[n["value"]] if n["type"] != "header" else (layout.headers[n["value"]],)
            for n in (left, right)
        )
        same = constant(0, 1)
        for one, other in zip(ours, theirs, strict=True):
            tests = [headers.is_valid(one), headers.is_valid(other)] + [
                self._compared(headers.read(one, name), "==", headers.read(other, name))
                for name in one.fields
            ]
            same = code.or_(same, reduce(code.and_, tests))
        return same
