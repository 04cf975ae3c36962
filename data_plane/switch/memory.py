"""Memory that Python writes and compiled code reads, in 64-bit words."""

import ctypes
import mmap
from array import array

from data_plane.switch.compiler.abi import WORD

# The system hands out a larger block's pages only as they are used.
_MAPPED_FROM_BYTES = 1 << 20


class Block:
    """Zeroed memory that keeps its address for as long as this object lives. Offsets are bytes."""

    __slots__ = ("address", "words")

    def __init__(self, size: int) -> None:
        self.words: array[int] | memoryview
        if size < _MAPPED_FROM_BYTES:
            self.words = array("Q", bytes(size + -size % WORD))
            self.address: int = self.words.buffer_info()[0]
        else:
            self.words = memoryview(mmap.mmap(-1, size + -size % WORD)).cast("Q")
            self.address = ctypes.addressof(ctypes.c_char.from_buffer(self.words))

    def __getitem__(self, offset: int) -> int:
        return self.words[offset // WORD]

    def __setitem__(self, offset: int, value: int) -> None:
        self.words[offset // WORD] = value % (1 << 64)

    def set_wide(self, offset: int, size: int, value: int) -> None:
        for at in range(0, size, WORD):
            self[offset + at] = value >> 8 * at

    def bytes(self, offset: int, size: int) -> bytes:
        return self.words[offset // WORD : (offset + size) // WORD].tobytes()
