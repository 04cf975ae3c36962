"""A packet's headers and metadata, as compiled code reads and changes them.

Metadata and validity bits are variables. Headers stay in memory as they were on the wire, and are
handled a word at a time, so a pass pays only for the fields that it uses.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce

from data_plane.switch.compiler import abi
from data_plane.switch.compiler.builder import Builder, Ir, Value, constant
from data_plane.switch.compiler.layout import Field, Header, Layout, Stack, Variable, words

# A longer header is copied in one piece.
_MOST_BYTES_BY_WORDS = 24

_STANDARD_HEADERS = ("standard_metadata", "intrinsic_metadata", "queueing_metadata")
_REQUIRED = ("ingress_port", "packet_length", "instance_type", "egress_spec", "egress_port")


class Headers:
    def __init__(self, code: Builder, layout: Layout) -> None:
        self.code, self.layout = code, layout
        self._slots = {variable: code.variable(variable.bits) for variable in layout.variables}
        self.metadata = [
            variable
            for header in layout.headers.values()
            if header.is_metadata
            for variable in (*(field.variable for field in header.fields.values()), header.length)
            if variable
        ]

    def get(self, variable: Variable) -> Ir:
        return self.code.get(self._slots[variable])

    def set(self, variable: Variable, value: Ir) -> None:
        self.code.set(self._slots[variable], value)

    def save(self, variables: Iterable[Variable], offset: int, only: Sequence[Variable]) -> None:
        """Into the packet's state, side by side. Those that are not in `only` are saved as 0."""
        for each in variables:
            value = self.get(each) if each in only else 0
            self.code.write(self.code.packet, offset, value, each.saved_bits)
            offset += each.saved_bits // 8

    def restore(self, variables: Iterable[Variable], offset: int) -> None:
        for each in variables:
            self.set(each, self.code.read(self.code.packet, offset, each.saved_bits))
            offset += each.saved_bits // 8

    def standard(self, name: str) -> Ir:
        """A field of standard_metadata. One that the program lacks is 0."""
        header = self._home_of(name)
        return self.read(header, name).ir if header else constant(0, 1)

    def set_standard(self, **values: Ir) -> None:
        for name, value in values.items():
            if header := self._home_of(name):
                self.write(header, name, value)

    def _home_of(self, name: str) -> Header | None:
        """As on BMv2, an older compiler's output may lack a field, or have it in another header."""
        headers = self.layout.headers
        homes = (headers[each] for each in _STANDARD_HEADERS if each in headers)
        usual = headers[_STANDARD_HEADERS[0]] if name in _REQUIRED else None
        return usual or next((each for each in homes if name in each.fields), None)

    def any_valid(self, headers: Iterable[Header]) -> Ir:
        code, masks = self.code, dict[Variable, int]()
        for header in headers:
            if header.is_metadata:
                return constant(1, 1)
            word = self.layout.validity[header.number // 64]
            masks[word] = masks.get(word, 0) | 1 << header.number % 64
        tests = (code.test(code.masked(self.get(w), mask), "!=", 0) for w, mask in masks.items())
        return reduce(code.or_, tests, constant(0, 1))

    def is_valid(self, header: Header) -> Ir:
        return self.any_valid([header])

    def set_valid(self, header: Header, is_valid: bool) -> None:
        """Making one header of a union valid makes the others invalid."""
        for each in self.layout.union_of.get(header, (header,)) if is_valid else (header,):
            self._set_validity(each, constant(is_valid and each is header, 1))

    def _set_validity(self, header: Header, is_valid: Ir) -> None:
        code, word, place = self.code, self.layout.validity[header.number // 64], header.number % 64
        others = code.masked(self.get(word), ~(1 << place))
        self.set(word, code.or_(others, code.shifted(code.resized(is_valid, 64), place)))

    def size(self, header: Header) -> Ir:
        fixed = constant(header.bytes)
        return self.code.plus(fixed, self.get(header.length)) if header.length else fixed

    def address(self, offset: Ir) -> Ir:
        return self.code.at(self.code.workspace, offset)

    def read(self, header: Header, name: str) -> Value:
        code = self.code
        if name == "$valid$":
            return Value.of(self.is_valid(header))
        field = header.fields[name]
        if field.variable:
            return Value.of(self.get(field.variable), field.is_signed)
        if header.length and not field.bits:
            return self._read_stretchy(header, self.get(header.length))
        bits = constant(0, field.bits)
        for offset, width, up in _pieces(header, field):
            piece = code.bswap(code.read(code.workspace, offset, width))
            moved = code.shifted(code.resized(piece, max(width, field.bits)), -up)
            bits = code.or_(bits, code.resized(moved, field.bits))
        return Value.of(bits, field.is_signed)

    def write(self, header: Header, name: str, value: Ir) -> None:
        code, field = self.code, header.fields[name]
        if field.variable:
            self.set(field.variable, value)
            return
        if not field.bits:
            raise ValueError(f"a number is assigned to the variable-length field {name}")
        bits, ones = code.resized(value, field.bits), (1 << field.bits) - 1
        for offset, width, up in _pieces(header, field):
            moved = code.resized(
                code.shifted(code.resized(bits, max(width, field.bits)), up), width
            )
            old = code.bswap(code.read(code.workspace, offset, width))
            new = code.or_(code.masked(old, ~(ones << up if up >= 0 else ones >> -up)), moved)
            code.write_whole(code.workspace, offset, code.bswap(new))

    def zero(self, header: Header) -> None:
        self.code.clear(self.address(header.offset), header.bytes + -header.bytes % abi.WORD)
        if header.length:
            self.code.clear(self.address(header.extra_offset), header.room)

    def assign(self, target: Header, source: Header) -> None:
        if target is source:
            return
        with self.code.if_else(self.is_valid(source)) as (valid, invalid):
            with valid:
                self.set_valid(target, True)
                for to, of in zip(target.fields, source.fields, strict=True):
                    if target.fields[to].bits:
                        self.write(target, to, self.read(source, of))
                if target.length:
                    self.assign_stretchy(target, source)
            with invalid:
                self.set_valid(target, False)

    def assign_stretchy(self, target: Header, source: Header) -> None:
        if not (target.length and source.length):
            raise ValueError("a variable-length field is assigned to one that is not")
        if target is not source:
            length = self.code.least(self.get(source.length), target.room)
            self.set(target.length, length)
            self.code.copy(
                self.address(target.extra_offset), self.address(source.extra_offset), length
            )

    def shift(self, stack: Stack, by: int) -> None:
        """Move a stack's elements `by` places towards its end.

        The places left become invalid. As on BMv2, those of a stack of unions do not: they get the
        elements that were pushed out.
        """
        code, elements = self.code, stack.elements
        for index in reversed(range(len(elements))) if by > 0 else range(len(elements)):
            if 0 <= index - by < len(elements):
                for pair in zip(elements[index], elements[index - by], strict=True):
                    self._swap(*pair)
            elif not stack.members:
                self.set_valid(elements[index][0], False)
        count = self.get(stack.next)
        moved = code.plus(count, by) if by > 0 else code.minus(count, code.least(count, -by))
        self.set(stack.next, code.least(moved, len(elements)))

    def with_element(self, stack: Stack, index: Value, use: Callable[[int], object]) -> None:
        """Have `use` write its code for each index. One outside the stack stops the switch."""
        bits = self.code.resized(index, max(64, index.ir.type.width + 1))
        cases: dict[int, Callable[[], object]] = {
            number: partial(use, number) for number in range(len(stack.elements))
        }
        self.code.choose(bits, cases, lambda: self.code.leave(abi.BAD_INDEX))

    def extract(self, header: Header, wire: Ir) -> None:
        """The caller has set any length, and has checked that `wire` has that many bytes."""
        code, memory = self.code, self.code.workspace
        if header.length:
            for offset, bit, wire_bit, count in self._stretchy_parts(header, header.length):
                code.copy_bits(self.address(offset), bit, wire, wire_bit, count)
        elif header.bytes > _MOST_BYTES_BY_WORDS:
            code.copy(self.address(header.offset), wire, header.bytes)
        else:
            for at in range(0, header.bytes, abi.WORD):
                word = code.read(wire, at, 8 * min(abi.WORD, header.bytes - at))
                code.write(memory, header.offset + at, word)
        self.set_valid(header, True)

    def emit(self, header: Header, wire: Ir) -> None:
        code, memory = self.code, self.code.workspace
        if header.length:
            for offset, bit, wire_bit, count in self._stretchy_parts(header, header.length):
                code.copy_bits(wire, wire_bit, self.address(offset), bit, count)
        elif header.bytes > _MOST_BYTES_BY_WORDS:
            code.copy(wire, self.address(header.offset), header.bytes)
        else:
            for at in range(0, header.bytes, abi.WORD):
                word = code.read(memory, header.offset + at)
                code.write(wire, at, word, 8 * min(abi.WORD, header.bytes - at))

    def _swap(self, one: Header, other: Header) -> None:
        code, memory = self.code, self.code.workspace
        if (one.bytes, one.room) != (other.bytes, other.room):
            raise ValueError("the elements of a stack differ in size")
        size = abi.WORD * (words(8 * one.bytes) + words(8 * one.room))
        for at in range(0, size, abi.WORD):
            first, second = (code.read(memory, each.offset + at) for each in (one, other))
            code.write(memory, one.offset + at, second)
            code.write(memory, other.offset + at, first)
        first, second = self.is_valid(one), self.is_valid(other)
        self._set_validity(one, second)
        self._set_validity(other, first)
        if one.length and other.length:
            first, second = self.get(one.length), self.get(other.length)
            self.set(one.length, second)
            self.set(other.length, first)

    def _stretchy_parts(self, header: Header, length: Variable) -> list[tuple[int, int, Ir, Ir]]:
        """Before, in and after the field: the offset and bit here, the wire's bit, and how many."""
        before = next(field.bit for field in header.fields.values() if not field.bits)
        inside = self.code.shifted(self.get(length), 3)
        return [
            (header.offset, 0, 0, before),
            (header.extra_offset, 0, before, inside),
            (header.offset, before, self.code.plus(inside, before), 8 * header.bytes - before),
        ]

    def _read_stretchy(self, header: Header, length: Ir) -> Value:
        """A variable-length field as a number, which is how BMv2 compares two of them."""
        code, room = self.code, max(1, header.room)
        scratch = self.address(self.layout.scratch_offset)
        code.clear(scratch, room)
        right_aligned = code.at(scratch, code.minus(constant(room), length))
        code.copy(right_aligned, self.address(header.extra_offset), length)
        return Value.of(code.byte_swapped(code.read(scratch, 0, 8 * room)))


def _pieces(header: Header, field: Field) -> list[tuple[int, int, int]]:
    """The words that hold a field: offset, width, and how far up the field lies in each."""
    end = field.bit + field.bits
    first, last = field.bit // 64, (end - 1) // 64
    runs = [(n, n) for n in range(first, last + 1)] if field.bits <= 64 else [(first, last)]
    return [
        (header.offset + abi.WORD * low, 64 * (high - low + 1), 64 * (high + 1) - end)
        for low, high in runs
    ]
