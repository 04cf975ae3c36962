"""BMv2's hash and checksum algorithms, and the Python that gathers their input."""

import zlib
from collections.abc import Callable
from functools import reduce
from operator import xor

from data_plane.switch.compiler.layout import Json, Layout, Lines, refuse


def _crc16_step(crc: int) -> int:
    for _ in range(8):
        crc = crc >> 1 ^ (0xA001 if crc & 1 else 0)
    return crc


_CRC16_TABLE = [_crc16_step(byte) for byte in range(256)]


def crc16(data: bytes) -> int:
    """CRC-16/ARC."""
    return reduce(lambda crc, byte: crc >> 8 ^ _CRC16_TABLE[(crc ^ byte) & 0xFF], data, 0)


def csum16(data: bytes) -> int:
    """The Internet checksum. A ones' complement sum is the number modulo 65,535."""
    number = int.from_bytes(data + bytes(len(data) % 2))
    return 0xFFFF - (number % 0xFFFF or (0xFFFF if number else 0))


def xor16(data: bytes) -> int:
    return reduce(xor, data[::2], 0) << 8 | reduce(xor, data[1::2], 0)


ALGORITHMS: dict[str, Callable[[bytes], int]] = {
    "crc16": crc16,
    "crc32": zlib.crc32,
    "csum16": csum16,
    "xor16": xor16,
    "identity": lambda data: int.from_bytes(data[:8]),
}


def calculation(program: Json, layout: Layout, name: str) -> Lines:
    """Python that leaves the hash in `hashed`. Fields of invalid headers are left out."""
    found = next(each for each in program["calculations"] if each["name"] == name)
    if found["algo"] not in ALGORITHMS:
        refuse(f"the hash algorithm {found['algo']}")
    lines, payload = ["bits = width = 0"], ""
    for part in found["input"]:
        match part["type"]:
            case "field":
                field, header = layout.field(part["value"]), layout.headers[part["value"][0]]
                width = field.length or field.bits
                lines.append(
                    f"if {header.valid}: bits = bits << {width} | {field.unsigned}; "
                    f"width += {width}"
                )
            case "hexstr":
                width = int(part["bitwidth"])
                lines.append(f"bits = bits << {width} | {int(part['value'], 16)}; width += {width}")
            case "payload":
                payload = " + frame[at:]"
            case other:
                refuse(f"hashing a {other}")
    data = f"(bits << -width % 8).to_bytes(width + 7 >> 3){payload}"
    return [*lines, f"hashed = hash_{found['algo']}({data})"]
