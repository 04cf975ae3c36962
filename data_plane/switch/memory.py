"""Memory that Python writes and compiled code reads, in 64-bit words.

A frame on a large network meets entries from all over it. So blocks lie side by side in huge pages,
where finding one costs the processor no walk of its page tables, and each starts a cache line. A
virtual machine may break those pages up, so blocks that are used alike are also kept together.
"""

import ctypes
import mmap
from collections import defaultdict
from contextlib import suppress

from data_plane.switch.compiler.abi import WORD

LINE_BYTES = 64
_HUGE_PAGE_BYTES = 1 << 21
# A block so large is mapped by itself, and the system hands out its pages only as they are used.
_MOST_POOLED_BYTES = 1 << 19
_SLAB_BYTES = 1 << 14
_WORD_MASK = (1 << 64) - 1
_ZEROS = memoryview(bytes(_MOST_POOLED_BYTES)).cast("Q")

# The words of a mapping, the address of the first, and the index of a stretch among them.
_Place = tuple[memoryview, int, int]


def mapped(size: int, is_huge: bool = True) -> memoryview:
    """`size` zeroed bytes. With `is_huge`, they begin at the start of a huge page."""
    slack = _HUGE_PAGE_BYTES * is_huge
    try:
        memory = mmap.mmap(-1, size + slack, mmap.MAP_PRIVATE)
    except OSError as error:
        raise MemoryError(error.strerror) from None
    if not is_huge:
        return memoryview(memory)
    with suppress(AttributeError, OSError):  # This system has none.
        memory.madvise(mmap.MADV_HUGEPAGE)
    start = -address_in(memoryview(memory)) % _HUGE_PAGE_BYTES
    return memoryview(memory)[start : start + size]


def address_in(memory: memoryview) -> int:
    return ctypes.addressof(ctypes.c_char.from_buffer(memory))


class _Pool:
    """It takes no lock, since a block may be given back by any thread and at any moment.

    Each step is one operation on a list.
    """

    def __init__(self) -> None:
        self.free: dict[tuple[int, str], list[_Place]] = defaultdict(list)
        """By their size in words, and their kind."""
        self._rests: list[_Place] = []

    def take(self, count: int, kind: str) -> _Place:
        with suppress(IndexError):
            return self.free[count, kind].pop()
        slab = max(1, _SLAB_BYTES // WORD // count) * count
        words, address, start = self._rest(slab)
        self._rests.append((words, address, start + slab))
        others = range(start + slab - count, start, -count)
        self.free[count, kind].extend((words, address, each) for each in others)
        return words, address, start

    def _rest(self, count: int) -> _Place:
        """The unused end of a huge page, of at least so many words."""
        with suppress(IndexError):
            words, _, start = rest = self._rests.pop()
            if start + count <= len(words):
                return rest
        memory = mapped(_HUGE_PAGE_BYTES)
        return memory.cast("Q"), address_in(memory), 0


_POOL = _Pool()


class Block:
    """Zeroed memory that keeps its address for as long as this object lives. Offsets are bytes."""

    __slots__ = ("_count", "_free", "_place", "_start", "_words", "address")

    def __init__(self, size: int, is_busy: bool = False, kind: str = "") -> None:
        """A large one gets huge pages only if it `is_busy` all over. Small ones lie by `kind`."""
        self._free: list[_Place] | None = None
        # Large sizes are rounded more coarsely, so that freed blocks fit later ones.
        unit = max(LINE_BYTES, 1 << size.bit_length() >> 3)
        self._count = count = max(unit, size + -size % unit) // WORD
        if size >= _MOST_POOLED_BYTES:
            memory = mapped(size + -size % (_HUGE_PAGE_BYTES if is_busy else WORD), is_busy)
            self._words, self._start, self.address = memory.cast("Q"), 0, address_in(memory)
            return
        self._place = words, address, start = _POOL.take(count, kind)
        words[start : start + count] = _ZEROS[:count]
        self._words, self._start, self.address = words, start, address + WORD * start
        self._free = _POOL.free[count, kind]

    def __del__(self) -> None:
        if self._free is not None:
            self._free.append(self._place)

    def __getitem__(self, offset: int) -> int:
        return self._words[self._start + offset // WORD]

    def __setitem__(self, offset: int, value: int) -> None:
        self._words[self._start + offset // WORD] = value & _WORD_MASK

    def set_wide(self, offset: int, size: int, value: int) -> None:
        for at in range(0, size, WORD):
            self._words[self._start + (offset + at) // WORD] = value >> 8 * at & _WORD_MASK

    def bytes(self, offset: int, size: int) -> bytes:
        start = self._start + offset // WORD
        return self._words[start : start + size // WORD].tobytes()
