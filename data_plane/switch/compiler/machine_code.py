"""Compiling a program for this processor, keeping the result on disk, and loading it."""

import hashlib
import json
import os
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import llvmlite
from llvmlite import binding as llvm

from data_plane.switch.compiler.abi import ENTRY_POINT, PLAIN, Features
from data_plane.switch.compiler.errors import refusing_as
from data_plane.switch.compiler.layout import Layout

_DIGEST_BYTES = 32
_MOST_CACHED = 64


@dataclass(frozen=True)
class MachineCode:
    """`address` is that of abi.py's function. It lasts as long as `engine`."""

    layout: Layout
    address: int
    engine: Any


@lru_cache(maxsize=8)
def machine_code(program_json: bytes, features: Features = PLAIN) -> MachineCode:
    """Raises Unsupported, with the cause, for a program that this switch cannot run."""
    with refusing_as("not a v1model program in BMv2's JSON"):
        layout = Layout(json.loads(program_json), features)
        file = _cache_file(repr(features).encode() + program_json)
        if (code := _cached(file)) is None:
            _store(file, code := _compiled(layout))
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return MachineCode(layout, engine.get_function_address(ENTRY_POINT), engine)


def _compiled(layout: Layout) -> bytes:
    from data_plane.switch.compiler.passes import llvm_ir  # A cached program needs none of it.

    # A context of its own, because Numba may be compiling in another thread.
    machine, context = _target_machine(), llvm.create_context()
    with llvm.parse_assembly(llvm_ir(layout), context) as module:
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()
        builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(2))
        builder.getModulePassManager().run(module, builder)
        return bytes(machine.emit_object(module))


@cache
def _processor() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def _target_machine() -> Any:
    name, features = _processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(name, features, opt=2, jit=True)


def _cache_file(program_json: bytes) -> Path | None:
    """Named for what the code depends on: the program, this compiler, LLVM and the processor."""
    digest = hashlib.sha256(repr((llvmlite.__version__, _processor())).encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    digest.update(program_json)
    try:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    except RuntimeError:  # This user has no home.
        return None
    return home / "p4steer" / "machine-code" / digest.hexdigest()


def _cached(file: Path | None) -> bytes | None:
    """A file begins with the digest of its code, so a damaged one is compiled again."""
    with suppress(OSError):
        data = file.read_bytes() if file else b""
        if hashlib.sha256(data[_DIGEST_BYTES:]).digest() == data[:_DIGEST_BYTES]:
            return data[_DIGEST_BYTES:]
    return None


def _store(file: Path | None, code: bytes) -> None:
    """Where nothing can be written, the next process compiles again."""
    if file is None:
        return
    with suppress(OSError):
        file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=file.parent, delete=False) as scratch:
            scratch.write(hashlib.sha256(code).digest() + code)
        Path(scratch.name).replace(file)
        by_age = sorted(file.parent.iterdir(), key=lambda each: each.stat().st_mtime)
        for old in by_age[:-_MOST_CACHED]:
            old.unlink()
