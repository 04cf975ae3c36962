"""Capture files of whole Ethernet frames."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from p4steer_base.errors import InputError
from traffic.captures.records import read_records

# The magic number of nanosecond times, version 2.4, no time zone, the snap length, and Ethernet.
FILE_HEADER = struct.pack("=IHHqII", 0xA1B23C4D, 2, 4, 0, 1 << 18, 1)
RECORD_HEADER = struct.Struct("=IIII")
"""Seconds, nanoseconds, and the frame's length twice."""


class PcapWriter:
    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        file.write(FILE_HEADER)

    def write(self, nanoseconds: int, frame: bytes) -> None:
        self.file.write(
            RECORD_HEADER.pack(*divmod(nanoseconds, 10**9), len(frame), len(frame)) + frame
        )


def read_frames(path: Path) -> Iterator[tuple[int, bytes]]:
    """Each frame of a capture, with its time in nanoseconds. Every one must be whole."""
    number = 0
    try:
        for number, record in enumerate(read_records(path), 1):
            if (kept := len(record.frame)) != record.wire_bytes:
                raise InputError(
                    f"{path}: frame {number} has {kept} of its {record.wire_bytes} bytes"
                )
            yield record.time_ns, record.frame
    except EOFError:
        raise InputError(f"{path}: ends in the middle of frame {number + 1}") from None
