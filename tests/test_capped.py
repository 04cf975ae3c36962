"""The fuzz tests' caps do catch what they are for."""

import ctypes
import itertools

import pytest

from tests.capped import MEMORY_BYTES, Capped


def misbehave(how, number):
    if number == 1 and how == "spin":
        sum(itertools.count())
    elif number == 1 and how == "hoard":
        bytearray(MEMORY_BYTES)
    elif number == 1 and how == "overrun":
        buffer = bytearray(1000)
        ctypes.memset(ctypes.addressof(ctypes.c_char.from_buffer(buffer)), 1, 1004)
    return number


@pytest.mark.parametrize("how", ["spin", "hoard", "overrun"])
def test_a_case_that_misbehaves_is_named_and_the_next_still_runs(how):
    with Capped(cpu_s=1, is_guarded=True) as capped:
        with pytest.raises((AssertionError, MemoryError)) as failure:
            capped.outcomes(misbehave, how, range(3))
        assert [note.split(":")[0] for note in failure.value.__notes__] == [f"case 1 of {how}"]
        assert capped.outcomes(misbehave, how, [0, 2]) == {0, 2}
