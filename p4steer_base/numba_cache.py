"""Compiling with Numba, for the planner and the simulator, with a cache that cannot stop a run."""

import hashlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache


class _Cache(FunctionCache):
    """What cannot be loaded is compiled again, and what cannot be saved is compiled next time."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)  # type: ignore[no-untyped-call]
        except Exception:  # noqa: BLE001 - unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()  # type: ignore[no-untyped-call]
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):  # The disk is full, or a damaged index could not be replaced.
            super().save_overload(sig, data)  # type: ignore[no-untyped-call]


def digest_of(files: Iterable[Path]) -> str:
    return hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()[:8]


def compile_cached(
    function: Callable[..., Any], signature: Any, digest: str, **options: Any
) -> Any:
    """Compile now, or load the result of an earlier run. Other threads run while the result does.

    Numba notices an edit only in the function's own file, but compiles those that it calls into it.
    So `digest`, that of their files, is part of its name in the cache.
    """
    function.__qualname__ += f"_{digest}"
    options |= {"error_model": "numpy", "nogil": True}
    dispatcher = numba.njit(**options)(function)
    with suppress(RuntimeError):  # There is no folder to cache in.
        dispatcher._cache = _Cache(function)  # type: ignore[no-untyped-call]
    dispatcher.compile(signature)
    dispatcher.disable_compile()
    return dispatcher
