"""Keeping the compiled program in step with its sources."""

import hashlib
import json
import os
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

SOURCES = Path(__file__).parent
COMPILER = "p4c-bm2-ss"
_PIPELINE, _P4INFO, _STAMP = "main.json", "main.p4info.txtpb", "stamp.json"


class CompileError(Exception):
    """The program must be compiled, and there is no compiler or it refused."""


@dataclass(frozen=True)
class Program:
    """The files of a compiled program: BMv2's JSON, and the P4Info as text."""

    pipeline: Path
    p4info: Path


def compiled_program(sources: Path = SOURCES) -> Program:
    """The compiled form of the program in `sources`, compiled again if it is stale."""
    if not is_current(sources):
        return compile_program(sources)
    return Program(sources / "compiled" / _PIPELINE, sources / "compiled" / _P4INFO)


def is_current(sources: Path = SOURCES) -> bool:
    folder = sources / "compiled"
    try:
        stamp = json.loads((folder / _STAMP).read_text())
        digests = (
            _digest(sorted(sources.glob("*.p4"))),
            _digest([folder / _PIPELINE, folder / _P4INFO]),
        )
        return (stamp["sources_sha256"], stamp["output_sha256"]) == digests
    except (OSError, ValueError, KeyError):
        return False


def compile_program(sources: Path = SOURCES) -> Program:
    """Compile `sources`/main.p4 into `sources`/compiled. A failure leaves the old output."""
    if not shutil.which(COMPILER):
        raise CompileError(
            f"the P4 sources in {sources} need compiling, and {COMPILER} is not on PATH; "
            "install p4c, or undo the changes to them"
        )
    folder = sources / "compiled"
    try:
        folder.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as name:
            scratch = Path(name).absolute()
            pipeline, p4info = scratch / _PIPELINE, scratch / _P4INFO
            _p4c(sources, "main.p4", "-o", str(pipeline), "--p4runtime-files", str(p4info))
            document = _without_paths(json.loads(pipeline.read_text()))
            pipeline.write_text(json.dumps(document, separators=(",", ":")) + "\n")
            stamp = {
                "sources_sha256": _digest(sorted(sources.glob("*.p4"))),
                "output_sha256": _digest([pipeline, p4info]),
                "compiler": _version(sources),
            }
            (scratch / _STAMP).write_text(json.dumps(stamp, indent=1) + "\n")
            for file in (_PIPELINE, _P4INFO, _STAMP):
                (scratch / file).replace(folder / file)
    except OSError as error:
        raise CompileError(f"cannot compile into {folder}: {error.strerror}") from None
    return Program(folder / _PIPELINE, folder / _P4INFO)


def compile_source(source: Path, folder: Path) -> Program:
    """Compile a user's program into `folder`."""
    if not shutil.which(COMPILER):
        raise CompileError(
            f"{source}: needs compiling, and {COMPILER} is not on PATH; install p4c, or give the "
            "compiled .json with its P4Info beside it"
        )
    # p4c hands its file's name to a shell, unquoted, so a plain one includes the user's.
    (folder / "main.p4").write_bytes(b'#include "%s"\n' % os.fsencode(source.absolute()))
    program = Program(folder / _PIPELINE, folder / _P4INFO)
    outputs = "-o", _PIPELINE, "--p4runtime-files", _P4INFO
    quiet = "--Wdisable=unused", "--Wdisable=removed"  # They would bury an error's cause.
    messages = _p4c(folder, "main.p4", *outputs, *quiet, program=str(source))
    if not (program.pipeline.is_file() and program.p4info.is_file()):
        raise CompileError(f"{source}: has no V1Switch that is named main\n{messages}".strip())
    return program


def _p4c(folder: Path, *arguments: str, program: str = "") -> str:
    command, program = [COMPILER, *arguments], program or f"the program in {folder}"
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise CompileError(f"{COMPILER} refused {program}:\n{done.stderr.strip()}")
    return done.stdout + done.stderr


def _version(folder: Path) -> str:
    """p4c begins it with its own path, which is no business of the project's."""
    _, *version = _p4c(folder, "--version").split("(")[0].split()
    return " ".join([COMPILER, *version])


def _digest(files: list[Path]) -> str:
    digest = hashlib.sha256()
    for file in files:
        # A checkout may have changed the line ends.
        digest.update(os.fsencode(file.name) + b"\0" + file.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


def _without_paths(node: Any) -> Any:
    """Drop the source positions, which name files on the machine that compiled."""
    if isinstance(node, dict):
        return {key: _without_paths(value) for key, value in node.items() if key != "source_info"}
    return [_without_paths(item) for item in node] if isinstance(node, list) else node
