"""Whatever has happened to Numba's cache, a function is compiled again."""

import errno

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from p4steer_base.numba_cache import compile_cached


def compiled():
    def double(number):
        return 2 * number

    return compile_cached(double, (numba.int64,), "0")


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


@pytest.mark.parametrize(("suffix", "kept"), [("nbc", 0), ("nbi", 0), ("nbc", 100)])
def test_a_file_that_was_cut_short_is_replaced(tmp_path, suffix, kept):
    compiled()
    [path] = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[:kept])
    assert compiled()(21) == 42
    assert compiled().stats.cache_hits


def test_a_full_folder(monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", full)
    assert compiled()(21) == 42
