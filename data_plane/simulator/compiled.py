"""Numba helpers for the simulator: records by address, calls, and arithmetic.

There is no fast-math and no library mathematics, so every machine computes the same bits.
"""

import ctypes
import pkgutil
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from data_plane.switch.compiler import abi
from p4steer_base.numba_cache import compile_cached, digest_of

Function = TypeVar("Function", bound=Callable[..., Any])
EntryPoint = Callable[[int, int, int], int]

_THREE_NUMBERS: Any = (types.int64, types.int64, types.int64)


def inlined(function: Function) -> Function:
    """Compile a function into each entry point that calls it."""
    options: Any = {"error_model": "numpy", "forceinline": True, "_nrt": False}
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(**options)(function))


def one_of(package: ModuleType, name: str) -> Callable[..., Any]:
    """Compile the function `name` of each file in a package. A first argument chooses the file."""

    def either(first: Any, later: Any) -> Any:
        if later is None:
            return inlined(lambda number, *arguments: first(*arguments))
        return inlined(lambda n, *rest: first(*rest) if n == 0 else later(n - 1, *rest))

    chosen: Any = None
    for each in reversed(list(pkgutil.iter_modules(package.__path__, f"{package.__name__}."))):
        chosen = either(inlined(getattr(import_module(each.name), name)), chosen)
    return cast(Callable[..., Any], chosen)


def entry_point(function: EntryPoint, *modules: str) -> EntryPoint:
    """Compile a function that uses these modules of the simulator, besides this and the records."""
    here = Path(__file__)
    patterns = (f"{name}.py" for name in (here.stem, "history", "records", *modules))
    files = [file for each in patterns for file in sorted(here.parent.glob(each))]
    digest = digest_of([Path(abi.__file__), *files])
    return cast(EntryPoint, compile_cached(function, _THREE_NUMBERS, digest, _nrt=False))


def address_of(function: EntryPoint) -> int:
    """What `call` needs to call an entry point."""
    [result] = cast(Any, function).overloads.values()
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_cfunc_wrapper_name))


def pointer_to(kind: Any) -> Callable[[int], Any]:
    """For compiled code: the record at an address, or the array of numbers that starts there."""
    item = numba.from_dtype(np.dtype(kind))
    result = item if issubclass(kind, ctypes.Structure) else types.CPointer(item)  # type: ignore[no-untyped-call]

    def typed(_: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            return builder.inttoptr(arguments[0], context.get_value_type(result))

        return result(types.int64), generate

    return cast(Callable[[int], Any], intrinsic(typed))


def _caller(result: Any) -> Callable[[int, int, int, int], int]:
    """For compiled code: call the function at an address with three numbers."""

    def typed(_: Any, function: Any, first: Any, second: Any, third: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            kind = ir.FunctionType(ir.IntType(result.bitwidth), [ir.IntType(64)] * 3)
            return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])

        return result(types.int64, *_THREE_NUMBERS), generate

    return cast(Callable[[int, int, int, int], int], intrinsic(typed))


def _typed_prefetch(_: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        word, pointer = ir.IntType(32), ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")  # type: ignore[no-untyped-call]
        # For reading, into every level of the cache, as data.
        builder.call(function, [builder.inttoptr(arguments[0], pointer), *map(word, (0, 3, 1))])
        return context.get_dummy_value()

    return types.none(types.int64), generate


prefetch = cast(Callable[[int], None], intrinsic(_typed_prefetch))
"""Start to load an address, which need not be a valid one, into the processor's cache."""
call, call_pipeline = _caller(types.int64), _caller(types.int32)
bytes_at, counts_at, words_at = map(pointer_to, (ctypes.c_uint8, ctypes.c_uint32, ctypes.c_int64))
places_at = pointer_to(ctypes.c_int32)
copy_bytes: Any = types.ExternalFunction("memcpy", types.int64(*_THREE_NUMBERS))
fill_bytes: Any = types.ExternalFunction("memset", types.int64(*_THREE_NUMBERS))
compare_bytes: Any = types.ExternalFunction("memcmp", types.int32(*_THREE_NUMBERS))


@inlined
def number_at(address: int, length: int) -> Any:
    """In the network's byte order."""
    number, data = np.uint64(0), bytes_at(address)
    for index in range(length):
        number = number << np.uint64(8) | np.uint64(data[index])
    return number


@inlined
def put_number(address: int, length: int, number: Any) -> None:
    for index in range(length):
        bytes_at(address)[index] = number >> 8 * (length - 1 - index)


@inlined
def scrambled(number: Any) -> Any:
    """The output function of SplitMix64."""
    bits = np.uint64(number)
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ bits >> np.uint64(31)


@inlined
def uniform(owner: Any) -> float:
    """Strictly between 0 and 1, from the `random` field of a record."""
    owner.random += np.uint64(0x9E3779B97F4A7C15)
    return float((np.int64(scrambled(owner.random) >> np.uint64(12)) + 0.5) * 2.0**-52)
