"""Capture files of whole Ethernet frames."""

import logging
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from topologies.errors import InputError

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


def read_pcap(path: Path) -> Iterator[tuple[int, bytes]]:
    """Each frame of a pcap or pcapng file, with its time in microseconds."""
    from scapy.error import Scapy_Exception  # Slow to import, and seldom needed here.
    from scapy.utils import RawPcapReader

    logging.getLogger("scapy.runtime").setLevel(logging.ERROR)
    try:
        with path.open("rb") as file:
            reader: Any = RawPcapReader(file)  # type: ignore[arg-type]
            for number, (frame, about) in enumerate(reader, 1):
                if len(frame) != about.wirelen:
                    raise InputError(
                        f"{path}: frame {number} has {len(frame)} of its {about.wirelen} bytes"
                    )
                if hasattr(about, "tsresol"):  # Only pcapng has it.
                    ticks = (about.tshigh or 0) << 32 | (about.tslow or 0)
                    yield ticks * 10**6 // about.tsresol, frame
                else:
                    yield about.sec * 10**6 + about.usec // (1000 if reader.nano else 1), frame
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None
    except (Scapy_Exception, EOFError, struct.error) as error:
        raise InputError(f"{path}: is not a pcap or pcapng file: {error}") from None
