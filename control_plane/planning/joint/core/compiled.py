"""Compiling the search's inner loops with Numba, from their type annotations."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar, cast, get_args, get_origin, get_type_hints

import numba

from p4steer_base.numba_cache import compile_cached, digest_of

Function = TypeVar("Function", bound=Callable[..., Any])

# Those of the functions that are compiled into others.
_FILES = ("arrays", "compiled", "primitives", "paths", "../tuning")
_DIGEST = digest_of(Path(__file__).parent / f"{name}.py" for name in _FILES)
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
    return cast(Function, compile_cached(function, signature, _DIGEST, **settings))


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
