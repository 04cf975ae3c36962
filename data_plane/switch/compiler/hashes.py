"""v1model's hash and checksum algorithms, as BMv2 computes them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import groupby

from data_plane.switch.compiler import abi
from data_plane.switch.compiler.builder import Builder, Ir, constant
from data_plane.switch.compiler.errors import refuse
from data_plane.switch.compiler.headers import Headers
from data_plane.switch.compiler.layout import Header, Json


@dataclass(frozen=True)
class _Algorithm:
    """`step` takes the 64-bit state, a byte and that byte's index, and gives the next state."""

    step: Callable[[Builder, Ir, Ir, Ir], Ir]
    finish: Callable[[Builder, Ir], Ir] = lambda _, state: state
    start: Ir = 0


def _reflected_crc(polynomial: int, code: Builder, state: Ir, byte: Ir, _: Ir) -> Ir:
    remainders = list(range(256))
    for _ in range(8):
        remainders = [each >> 1 ^ (polynomial if each & 1 else 0) for each in remainders]
    table = code.table_of(f"crc{polynomial}", remainders)
    row = code.masked(code.xor(state, byte), 0xFF)
    return code.xor(code.shifted(state, -8), code.read(table, code.shifted(row, 3)))


def _in_its_half(code: Builder, byte: Ir, index: Ir) -> Ir:
    """A byte as a part of a big-endian 16-bit word."""
    return code.select(code.resized(index, 1), byte, code.shifted(byte, 8))


def _ones_complement(code: Builder, total: Ir) -> Ir:
    for _ in range(4):
        total = code.add(code.masked(total, 0xFFFF), code.shifted(total, -16))
    return code.xor(total, constant(0xFFFF))


def _first_eight(code: Builder, state: Ir, byte: Ir, index: Ir) -> Ir:
    return code.select(code.test(index, "<", 8), code.or_(code.shifted(state, 8), byte), state)


_CRC16 = _Algorithm(partial(_reflected_crc, 0xA001))
_CRC32 = _Algorithm(
    partial(_reflected_crc, 0xEDB88320),
    lambda code, state: code.xor(state, constant(0xFFFFFFFF)),
    0xFFFFFFFF,
)
# A custom CRC with no name, as a selector's, cannot be set, and so stays as BMv2 starts it.
ALGORITHMS = {
    "crc16": _CRC16,
    "crc16_custom": _CRC16,
    "crc32": _CRC32,
    "crc32_custom": _CRC32,
    "csum16": _Algorithm(
        lambda code, state, *byte: code.add(state, _in_its_half(code, *byte)), _ones_complement
    ),
    "xor16": _Algorithm(lambda code, state, *byte: code.xor(state, _in_its_half(code, *byte))),
    "identity": _Algorithm(_first_eight),
}


def _custom_crc(code: Builder, offset: int, bits: int) -> _Algorithm:
    """One whose parameters lie at this offset of the switch's memory."""
    own = code.at(code.switch_memory, offset)

    def step(_: Builder, state: Ir, byte: Ir, __: Ir) -> Ir:
        byte = code.read(own, code.plus(code.shifted(byte, 3), abi.CRC_INPUTS))
        row = code.masked(code.xor(byte, code.shifted(state, 8 - bits)), 0xFF)
        remainder = code.read(own, code.plus(code.shifted(row, 3), abi.CRC_TABLE))
        return code.masked(code.xor(remainder, code.shifted(state, 8)), (1 << bits) - 1)

    def finish(_: Builder, state: Ir) -> Ir:
        reflects = code.test(code.read(own, abi.CRC_REFLECTS), "!=", 0)
        state = code.select(reflects, code.shifted(code.bitreverse(state), bits - 64), state)
        return code.xor(state, code.read(own, abi.CRC_XOR))

    return _Algorithm(step, finish, code.read(own, abi.CRC_START))


def hashed(headers: Headers, calculation: Json, payload: tuple[Ir, Ir]) -> Ir:
    """The 64-bit result. `payload` is the address and the length of what the parser left."""
    code = headers.code
    if calculation["algo"] not in ALGORITHMS:
        refuse(f"the hash algorithm {calculation['algo']}")
    algorithm, state = ALGORITHMS[calculation["algo"]], code.variable(64)
    if custom := headers.layout.crcs.get(calculation.get("name")):
        algorithm = _custom_crc(code, *custom)
    buffers = [_gathered(headers, calculation["input"])]
    if any(part["type"] == "payload" for part in calculation["input"]):
        buffers.append(payload)
    code.set(state, algorithm.start)
    before = constant(0)
    for address, length in buffers:
        with code.counting(length) as index:
            byte = code.resized(code.read(address, index, 8), 64)
            code.set(state, algorithm.step(code, code.get(state), byte, code.add(before, index)))
        before = length
    return algorithm.finish(code, code.get(state))


def _gathered(headers: Headers, parts: list[Json]) -> tuple[Ir, Ir]:
    """The parts one after another, without those of invalid headers, padded to whole bytes."""
    code, layout = headers.code, headers.layout
    buffer, used = headers.address(layout.scratch_offset), code.variable(64)
    staging = headers.address(layout.scratch_offset + layout.scratch_bytes + 1)

    def append(source: Ir, count: Ir) -> None:
        code.copy_bits(buffer, code.get(used), source, 0, count)
        code.set(used, code.plus(code.get(used), count))

    def append_numbers(numbers: list[Ir]) -> None:
        count = left = sum(each.type.width for each in numbers)
        whole = constant(0, count + -count % 8)
        for each in numbers:
            left -= each.type.width
            moved = code.shifted(code.resized(each, whole.type.width), left + -count % 8)
            whole = code.or_(whole, moved)
        code.write(staging, 0, code.byte_swapped(whole), whole.type.width)
        append(staging, count)

    code.set(used, 0)
    for header, is_stretchy, run in _runs(headers, parts):
        if header is None:
            append_numbers([constant(int(each["value"], 16), each["bitwidth"]) for each in run])
            continue
        with code.if_then(headers.is_valid(header)):
            if is_stretchy and header.length:
                for _ in run:
                    count = code.shifted(headers.get(header.length), 3)
                    append(headers.address(header.extra_offset), count)
            else:
                append_numbers([headers.read(header, each["value"][1]).ir for each in run])
    code.write(staging, 0, 0, 8)
    append(staging, code.masked(code.neg(code.get(used)), 7))
    return buffer, code.shifted(code.get(used), -3)


def _runs(headers: Headers, parts: list[Json]) -> Iterator[tuple[Header | None, bool, list[Json]]]:
    """Neighbours that can be appended together: constants, or like fields of one header."""

    def kind(part: Json) -> tuple[Header | None, bool]:
        if part["type"] == "hexstr":
            return None, False
        header, name = headers.layout.headers[part["value"][0]], part["value"][1]
        return header, name != "$valid$" and not header.fields[name].bits

    present = (p for p in parts if p["type"] != "payload" and p.get("bitwidth") != 0)
    return ((*key, list(run)) for key, run in groupby(present, kind))
