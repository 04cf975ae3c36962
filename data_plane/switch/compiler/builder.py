"""Writing LLVM IR: memory, control flow, and integers that know their own range."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from llvmlite import ir

from data_plane.switch.compiler.abi import DROPPED, ENTRY_POINT, WORD, WORKSPACE, Packet
from data_plane.switch.compiler.errors import refuse

Ir = Any
POINTER = ir.PointerType()
# Room for a whole Ethernet frame. LLVM takes minutes over arithmetic on much wider integers, and
# Python prints none of over 14,000 bits.
_WIDEST_BITS = 12_800


def constant(number: int, bits: int = 64) -> Ir:
    return ir.Constant(ir.IntType(bits), number % (1 << bits))


def width_of(low: int, high: int) -> int:
    """The bits that hold a range: unsigned if they can be, else in two's complement."""
    if low >= 0:
        return max(1, high.bit_length())
    return 1 + max((~low).bit_length(), max(0, high).bit_length())


@dataclass(frozen=True)
class Value:
    """An integer from `low` to `high`. Its bits are read as signed if `low` is below 0."""

    ir: Ir
    low: int
    high: int

    @staticmethod
    def of(bits: Ir, is_signed: bool = False) -> "Value":
        count = 1 << bits.type.width
        return Value(bits, -count // 2, count // 2 - 1) if is_signed else Value(bits, 0, count - 1)

    @staticmethod
    def exactly(number: int) -> "Value":
        return Value(constant(number, width_of(number, number)), number, number)


def _body() -> Ir:
    """The entry point calls it with the workspace, since only an argument can be `noalias`."""
    module, kinds = ir.Module(), [POINTER, POINTER, ir.IntType(64)]
    entry = ir.Function(module, ir.FunctionType(ir.IntType(32), kinds), ENTRY_POINT)
    body = ir.Function(module, ir.FunctionType(ir.IntType(32), [*kinds, POINTER]), "body")
    body.linkage = "internal"
    body.attributes.add("alwaysinline")
    entry.attributes.add("nounwind")
    for argument in body.args:
        if argument.type == POINTER:
            argument.add_attribute("noalias")
    code = ir.IRBuilder(entry.append_basic_block())
    place = code.gep(entry.args[0], [constant(WORKSPACE)], source_etype=ir.IntType(8))
    code.ret(code.call(body, [*entry.args, code.load(place, typ=POINTER)]))
    return body


class Builder(ir.IRBuilder):  # type: ignore[misc]
    """The body of `run(switch, packet, now_ns)`. An operand that is an int is a constant."""

    def __init__(self) -> None:
        function = _body()
        self.switch_memory, self.packet, self.now_ns, self.workspace = function.args
        self._variables = ir.IRBuilder(function.append_basic_block())
        super().__init__(function.append_basic_block())
        self._variables.position_before(self._variables.branch(self.block))

    def variable(self, bits: int, first: int = 0) -> Ir:
        """A local that holds `first` until it is set. LLVM makes a register of it."""
        slot = self._variables.alloca(ir.IntType(bits))
        self._variables.store(constant(first, bits), slot)
        return slot

    def get(self, variable: Ir) -> Ir:
        return self.load(variable, typ=variable.allocated_type)

    def set(self, variable: Ir, value: Ir) -> None:
        self.store(self.resized(value, variable.allocated_type.width), variable)

    def resized(self, value: Ir, bits: int) -> Ir:
        """An int, a Value or unsigned bits, modulo 2 to the `bits`."""
        if isinstance(value, int):
            return constant(value, bits)
        is_signed = isinstance(value, Value) and value.low < 0
        value, kind = value.ir if isinstance(value, Value) else value, ir.IntType(bits)
        if value.type.width >= bits:
            return self.trunc(value, kind)
        return self.sext(value, kind) if is_signed else self.zext(value, kind)

    def test(self, left: Ir, operator: str, right: Ir) -> Ir:
        """An unsigned comparison at the width of `left`."""
        return self.icmp_unsigned(operator, left, self.resized(right, left.type.width))

    def plus(self, left: Ir, right: Ir) -> Ir:
        return self.add(left, self.resized(right, left.type.width))

    def minus(self, left: Ir, right: Ir) -> Ir:
        return self.sub(left, self.resized(right, left.type.width))

    def times(self, left: Ir, right: Ir) -> Ir:
        return self.mul(left, self.resized(right, left.type.width))

    def masked(self, value: Ir, mask: Ir) -> Ir:
        return self.and_(value, self.resized(mask, value.type.width))

    def shifted(self, value: Ir, places: int) -> Ir:
        """Left, or right by a negative number."""
        amount = constant(abs(places), value.type.width)
        return self.shl(value, amount) if places > 0 else self.lshr(value, amount)

    def least(self, left: Ir, right: Ir) -> Ir:
        right = self.resized(right, left.type.width)
        return self.select(self.test(left, "<", right), left, right)

    def at(self, base: Ir, offset: Ir) -> Ir:
        return self.gep(base, [self.resized(offset, 64)], source_etype=ir.IntType(8))

    def read(self, base: Ir, offset: Ir, bits: int = 64) -> Ir:
        return self.load(self.at(base, offset), typ=ir.IntType(bits), align=1)

    def read_pointer(self, base: Ir, offset: Ir) -> Ir:
        return self.load(self.at(base, offset), typ=POINTER, align=8)

    def write(self, base: Ir, offset: Ir, value: Ir, bits: int = 64) -> None:
        self.store(self.resized(value, bits), self.at(base, offset), align=1)

    def write_whole(self, base: Ir, offset: int, value: Ir) -> None:
        """Write aligned words. LLVM may not narrow a single one to the bytes that have changed.

        A processor stalls when it reads a word of which it has just written only a part.
        """
        if value.type.width > 64:
            self.write(base, offset, value, value.type.width)
        else:  # llvmlite's store_atomic takes no opaque pointer.
            place = self.at(base, offset)
            self._insert(ir.StoreAtomicInstr(self.block, value, place, "unordered", WORD))

    def increase(self, base: Ir, offset: int, amount: Ir) -> None:
        self.write(base, offset, self.plus(self.read(base, offset), amount))

    def is_null(self, pointer: Ir) -> Ir:
        return self.icmp_unsigned("==", pointer, ir.Constant(POINTER, None))

    def of_packet(self, name: str) -> Ir:
        field = getattr(Packet, name)
        return self.resized(self.read(self.packet, field.offset, 8 * field.size), 64)

    def set_packet(self, **values: Ir) -> None:
        for name, value in values.items():
            field = getattr(Packet, name)
            self.write(self.packet, field.offset, value, 8 * field.size)

    def copy(self, target: Ir, source: Ir, count: Ir) -> None:
        self._intrinsic("llvm.memcpy.p0.p0.i64", target, source, self.resized(count, 64))

    def clear(self, target: Ir, count: Ir) -> None:
        self._intrinsic("llvm.memset.p0.i64", target, constant(0, 8), self.resized(count, 64))

    def copy_bits(self, target: Ir, to_bit: Ir, source: Ir, from_bit: Ir, count: Ir) -> None:
        """Bits count from the top of the first byte, as on the wire."""
        to_bit, from_bit, count = (self.resized(each, 64) for each in (to_bit, from_bit, count))
        is_aligned = self.test(self.masked(self.or_(self.or_(to_bit, from_bit), count), 7), "==", 0)

        def place(base: Ir, bit: Ir) -> tuple[Ir, Ir]:
            down = self.resized(self.masked(bit, 7), 8)
            return self.at(base, self.shifted(bit, -3)), self.lshr(constant(0x80, 8), down)

        with self.if_else(is_aligned) as (aligned, unaligned):
            with aligned:
                self.copy(
                    place(target, to_bit)[0], place(source, from_bit)[0], self.shifted(count, -3)
                )
            with unaligned, self.counting(count) as index:
                byte, mask = place(source, self.add(from_bit, index))
                is_set = self.test(self.and_(self.read(byte, 0, 8), mask), "!=", 0)
                byte, mask = place(target, self.add(to_bit, index))
                rest = self.and_(self.read(byte, 0, 8), self.not_(mask))
                self.write(byte, 0, self.select(is_set, self.or_(rest, mask), rest), 8)

    def byte_swapped(self, value: Ir) -> Ir:
        """The value with its bytes reversed. LLVM's bswap takes only an even number of bytes."""
        bits = value.type.width
        if bits % 16 == 0:
            return self.bswap(value)
        return self.resized(self.shifted(self.bswap(self.resized(value, bits + 8)), -8), bits)

    def new_block(self) -> Ir:
        return self.append_basic_block()

    def go(self, block: Ir) -> None:
        """What is written after this is never run, and LLVM drops it."""
        self.branch(block)
        self.position_at_end(self.new_block())

    def fall_into(self, block: Ir) -> None:
        self.branch(block)
        self.position_at_end(block)

    def go_if(self, condition: Ir, block: Ir) -> None:
        self.cbranch(condition, block, otherwise := self.new_block())
        self.position_at_end(otherwise)

    def leave(self, outcome: Ir) -> None:
        self.ret(self.resized(outcome, 32))
        self.position_at_end(self.new_block())

    def leave_if(self, condition: Ir, outcome: Ir) -> None:
        with self.if_then(condition, likely=False):
            self.leave(outcome)

    @contextmanager
    def counting(self, count: Ir) -> Iterator[Ir]:
        """A loop from 0 up to `count`."""
        counter, top, done = self.variable(64), self.new_block(), self.new_block()
        self.set(counter, 0)
        self.fall_into(top)
        self.go_if(self.test(index := self.get(counter), ">=", count), done)
        yield index
        self.set(counter, self.plus(index, 1))
        self.branch(top)
        self.position_at_end(done)

    def choose(
        self, index: Ir, cases: dict[int, Callable[[], object]], otherwise: Callable[[], object]
    ) -> None:
        """A `switch` statement. Each function writes its case."""
        default, done = self.new_block(), self.new_block()
        switch = self.switch(index, default)
        for number, write in cases.items():
            switch.add_case(constant(number, index.type.width), block := self.new_block())
            self.position_at_end(block)
            write()
            self.branch(done)
        self.position_at_end(default)
        otherwise()
        self.fall_into(done)

    def table_of(self, name: str, numbers: list[int]) -> Ir:
        """A constant array of 64-bit numbers."""
        if name not in self.module.globals:
            kind = ir.ArrayType(ir.IntType(64), len(numbers))
            table = ir.GlobalVariable(self.module, kind, name)
            table.initializer, table.global_constant = ir.Constant(kind, numbers), True
            table.linkage = "private"
        return self.bitcast(self.module.globals[name], POINTER)

    def finished(self) -> str:
        for block in self.function.blocks:
            if not block.is_terminated:  # Should a malformed program lead here, nothing crashes.
                ir.IRBuilder(block).ret(constant(DROPPED, 32))
            values = (each for step in block.instructions for each in (step, *step.operands))
            if any(getattr(each.type, "width", 0) > _WIDEST_BITS for each in values):
                refuse(f"values of over {_WIDEST_BITS:,} bits")
        return str(self.module)

    def _intrinsic(self, name: str, *arguments: Ir) -> None:
        arguments += (constant(0, 1),)  # Not volatile.
        if name not in self.module.globals:
            kind = ir.FunctionType(ir.VoidType(), [each.type for each in arguments])
            ir.Function(self.module, kind, name)
        self.call(self.module.globals[name], arguments)
