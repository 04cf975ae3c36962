"""Compiling the search's inner loops with Numba, from their type annotations."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar, cast, get_args, get_origin, get_type_hints

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Numba notices an edit only in the file of the function that it cached, but compiles the functions
# that it calls into it. With the digest of them all in its name, any edit gives a new cache entry.
_FILES = ("arrays", "compiled", "primitives", "paths")
_SOURCES = b"".join(Path(__file__).with_stem(name).read_bytes() for name in _FILES)
_DIGEST = hashlib.sha256(_SOURCES).hexdigest()[:8]
_SCALARS = {int: numba.int64, float: numba.float64, bool: numba.boolean}


def compiled(function: Function) -> Function:
    """Compile now, so that planning time never includes it, and cache the result on disk.

    There is no fast-math and no library mathematics, so every machine computes the same bits.
    Other threads run while the result does.
    """
    return _compile(function)


def compiled_in_place(function: Function) -> Function:
    """As `compiled`, for a function that makes no array, and so need not count references.

    Counting those of every array of a Problem and a State takes longer than most such functions.
    """
    return _compile(function, _nrt=False)


def _compile(function: Function, **settings: Any) -> Function:
    hints = get_type_hints(function, include_extras=True)
    signature = tuple(_numba_type(hint) for name, hint in hints.items() if name != "return")
    function.__qualname__ += f"_{_DIGEST}"
    settings |= {"error_model": "numpy", "nogil": True}
    try:
        return cast(Function, numba.njit([signature], cache=True, **settings)(function))
    except RuntimeError:  # There is no folder to cache in.
        return cast(Function, numba.njit([signature], **settings)(function))


def _numba_type(hint: Any) -> Any:
    types: Any = numba.types
    if get_origin(hint) is Annotated:
        return get_args(hint)[1]
    if get_origin(hint) is tuple:
        return types.Tuple([_numba_type(part) for part in get_args(hint)])
    if issubclass(hint, tuple):
        fields = get_type_hints(hint, include_extras=True).values()
        return types.NamedTuple([_numba_type(field) for field in fields], hint)
    return _SCALARS[hint]
