"""One switch's copy of a program: shared machine code, with tables and counters of its own."""

import ctypes
import logging
import re
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

from data_plane.switch.compiler import abi
from data_plane.switch.compiler.abi import Packet
from data_plane.switch.compiler.layout import Array
from data_plane.switch.compiler.machine_code import machine_code
from data_plane.switch.memory import Block
from data_plane.switch.tables import Table

LOG = logging.getLogger("p4steer.switch")
"""Gets the program's `log_msg` calls, at the level INFO."""

Clock = Callable[[], int]
"""Gives the nanoseconds since the switch started."""
# The port and the instance of each copy.
Replicas = list[tuple[int, int]]

_FAULTS = {
    abi.ASSERTION_FAILED: "an assert or assume of its program failed",
    abi.BAD_INDEX: "its program used an index outside a header stack",
    abi.DIVISION_BY_ZERO: "its program divided by zero",
    abi.ENDLESS_PARSER: f"its parser went round a loop over {abi.MAX_PARSER_LOOPS:,} times",
}
_PLACEHOLDER = re.compile(r"\\([{}])|\{.*?\}")


class Crc(NamedTuple):
    """A CRC's parameters. It may reflect each byte of its input, and its result."""

    polynomial: int
    start: int
    xor: int
    reflects_in: bool = True
    reflects_out: bool = True


_USUAL_CRCS = {16: Crc(0x8005, 0, 0), 32: Crc(0x04C11DB7, 0xFFFFFFFF, 0xFFFFFFFF)}


class PipelineFault(Exception):
    """A frame made the program do something that aborts BMv2, so this switch stops too."""


class Pipeline:
    def __init__(
        self, program_json: bytes, clock: Clock, seed: int = 0, features: abi.Features = abi.PLAIN
    ) -> None:
        """Raises Unsupported, naming the construct, if the program needs what this switch lacks."""
        self.code, self.clock = machine_code(program_json, features), clock
        self.layout = layout = self.code.layout
        self.memory = Block(layout.memory_bytes)
        self.memory[abi.RANDOM_STATE] = seed
        self.work_in(Block(layout.workspace_bytes))
        self.tables = {name: Table(each, self.memory) for name, each in layout.tables.items()}
        self.counters, self.meters, self.registers = (
            {name: self._cells(each) for name, each in arrays.items()}
            for arrays in (layout.counters, layout.meters, layout.registers)
        )
        for name, (_, bits) in layout.crcs.items():
            self.set_crc(name, _USUAL_CRCS[bits])
        self.groups: dict[int, Replicas] = {}
        self.sessions: dict[int, Replicas] = {}
        self.on_replicas: Callable[[dict[int, Replicas], int], object] = lambda known, number: None
        """Is told of each change to `groups` or `sessions`."""
        self.on_digest: Callable[[str, list[int]], object] = lambda name, values: None
        self._digests = {
            each["id"]: str(each["name"]) for each in layout.program.get("learn_lists", ())
        }
        self._run = abi.Run(self.code.address)
        self._room = bytes(layout.state_bytes + abi.HEADROOM_BYTES)

    def work_in(self, workspace: Block) -> None:
        """Copies of one program can share a workspace, if no two of them run at once."""
        self.workspace, self.memory[abi.WORKSPACE] = workspace, workspace.address

    def set_crc(self, name: str, crc: Crc) -> None:
        """Set up the custom CRC of this name."""
        (at, bits), memory = self.layout.crcs[name], self.memory
        memory[at + abi.CRC_START], memory[at + abi.CRC_XOR] = crc.start, crc.xor
        memory[at + abi.CRC_REFLECTS] = crc.reflects_out
        for byte in range(256):
            remainder = byte << bits - 8
            for _ in range(8):
                remainder = (remainder << 1 ^ crc.polynomial * (remainder >> bits - 1)) % (
                    1 << bits
                )
            memory[at + abi.CRC_TABLE + byte * abi.WORD] = remainder
            reflected = int(f"{byte:08b}"[::-1], 2)
            memory[at + abi.CRC_INPUTS + byte * abi.WORD] = reflected if crc.reflects_in else byte

    def process(self, frame: bytes, port: int) -> list[tuple[int, bytes]]:
        """Each frame that leaves, with its port. Nothing waits in a queue."""
        now_ns, leaving = self.clock(), []
        packet = Packet.from_buffer(buffer := bytearray(self._room + frame))
        packet.start, packet.end, packet.port = len(self._room), len(buffer), port
        waiting = deque([packet])
        for _ in range(abi.MAX_PASSES):
            if not waiting:
                break
            packet = waiting.popleft()
            outcome = self._run(self.memory.address, ctypes.addressof(packet), now_ns)
            plain = [(packet, outcome)] if outcome < abi.MULTICAST else self.settle(packet, outcome)
            for each, outcome in plain:
                if outcome == abi.SENT:
                    leaving.append((each.out_port, frame_of(each)))
                elif outcome != abi.DROPPED:
                    waiting.append(each)
        return leaving

    def settle(self, packet: Packet, outcome: int) -> list[tuple[Packet, int]]:
        """Do what an outcome asks besides moving the packet on, and give the packet and its copies.

        Each comes with a plain outcome: DROPPED, SENT, LOOPED or QUEUED.
        """
        outcome = self.report(packet, outcome)
        copies: list[tuple[Packet, int]] = []
        if outcome & abi.CLONED and packet.session in self.sessions:
            clone = _copy(packet, packet.clone_end)
            clone.stage, clone.end = packet.clone_stage, packet.clone_end
            became = self._run(self.memory.address, ctypes.addressof(clone), self.clock())
            if self.settle(clone, became)[-1][1] == abi.QUEUED:
                copies += _replicated(clone, self.sessions[packet.session])
        outcome &= ~abi.CLONED
        if outcome == abi.MULTICAST:
            copies += _replicated(packet, self.groups.get(packet.group, []))
        return [*copies, (packet, abi.DROPPED if outcome == abi.MULTICAST else outcome)]

    def report(self, packet: Packet, outcome: int) -> int:
        """Raise an outcome's fault, or deliver its digests and log messages. Give what is left."""
        if outcome == abi.OVERGROWN:
            raise PipelineFault(f"a frame grew by {packet.growth} bytes")
        if outcome in _FAULTS:
            raise PipelineFault(_FAULTS[outcome])
        if outcome & abi.NOTED:
            self._deliver_notes()
        return outcome & ~abi.NOTED

    def _cells(self, array: Array) -> Block:
        cells = Block(array.size * array.cell_bytes)
        self.memory[array.offset] = cells.address
        return cells

    def _deliver_notes(self) -> None:
        notes = self.memory.bytes(self.layout.notes_offset, self.memory[abi.NOTES_USED])
        self.memory[abi.NOTES_USED] = at = 0

        def take(size: int = abi.WORD) -> int:
            nonlocal at
            at += size
            return int.from_bytes(notes[at - size : at], "little", signed=True)

        while at < len(notes):
            subject, values = take(), [take(take()) for _ in range(take())]
            if subject < 0:
                self.on_digest(self._digests[-subject], values)
            else:
                LOG.info("%s", _filled_in(self.layout.messages[subject], iter(values)))


def frame_of(packet: Packet) -> bytes:
    return ctypes.string_at(ctypes.addressof(packet) + packet.start, packet.end - packet.start)


def _copy(packet: Packet, size: int) -> Packet:
    return Packet.from_buffer(bytearray(ctypes.string_at(ctypes.addressof(packet), size)))


def _replicated(packet: Packet, replicas: Replicas) -> Iterator[tuple[Packet, int]]:
    for port, instance in replicas:
        replica = _copy(packet, packet.end)
        replica.out_port, replica.instance = port, instance
        yield replica, abi.QUEUED


def _filled_in(message: str, values: Iterator[int]) -> str:
    return _PLACEHOLDER.sub(lambda found: found[1] or str(next(values, found[0])), message)
