"""Finding a user's program, compiling it if need be, and choosing one for each switch."""

import re
import shutil
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path, PurePath

from finsy.proto import p4r
from google.protobuf import text_format

from p4src.compiler import COMPILER, compile_source, compiled_program, is_current
from p4steer.own_p4.topology import Lab, find_file
from p4steer_base.errors import InputError
from p4steer_base.text import read_bytes, read_text

# As p4c's users, the tutorials and p4-utils name the P4Info of NAME.json.
_P4INFO_ENDINGS = (
    *(f"{p4}.p4info{end}" for end in (".txtpb", ".txt", "") for p4 in ("", ".p4")),
    "_p4rt.txt",
)
_COMMENT = re.compile(r"//[^\n]*|/\*.*?\*/", re.S)
_OTHER_ARCHITECTURE = re.compile(
    r'#\s*include\s*[<"](?:\w+/)*(psa|pna|tna|t2na|(?:ebpf|ubpf|xdp|very_simple)_model)\.p4'
)


@dataclass(frozen=True)
class OwnProgram:
    """`files` are those that it was read from, with the one that the user named first."""

    files: tuple[Path, ...]
    config: p4r.ForwardingPipelineConfig

    @property
    def path(self) -> Path:
        return self.files[0]


def load_program(path: Path) -> OwnProgram:
    """From its source, or from p4c's JSON with the P4Info beside it."""
    if path.suffix == ".json":
        read_bytes(path)
        names = [path.stem + each for each in _P4INFO_ENDINGS]
        if not (p4info := next(filter(None, (find_file(n, [path.parent]) for n in names)), None)):
            raise InputError(
                f"{path}: has no P4Info beside it; compile it with --p4runtime-files {names[0]}"
            )
        return OwnProgram((path, p4info), _config(path, path, p4info))
    if path.suffix != ".p4":
        raise InputError(f"{path}: a program is a .p4 file, or the .json that p4c makes of one")
    source = read_bytes(path).decode(errors="replace")
    code = _COMMENT.sub(lambda comment: "\n" * comment[0].count("\n"), source)
    if found := _OTHER_ARCHITECTURE.search(code):
        line = code.count("\n", 0, found.start()) + 1
        raise InputError(f"{path}: line {line}: {_not_v1model(found[1])}")
    if path.name == "main.p4" and is_current(path.parent):
        compiled = compiled_program(path.parent)
        return OwnProgram((path,), _config(path, compiled.pipeline, compiled.p4info))
    with tempfile.TemporaryDirectory(prefix="p4steer-") as folder:
        compiled = compile_source(path, Path(folder))
        return OwnProgram((path,), _config(path, compiled.pipeline, compiled.p4info))


def programs_of(lab: Lab, given: Path, named: Mapping[str, str | None]) -> dict[str, OwnProgram]:
    """By switch. `named` has the program that the user's files name for each, if any.

    Where they name only one, `given` runs in its place. Of several, it replaces that of its name.
    """
    stems = {switch: PurePath(name).stem for switch, name in named.items() if name}
    others = {stem: switch for switch, stem in stems.items() if stem != given.stem}
    loaded = {given.stem: load_program(given)}
    if len(set(stems.values())) < 2 and not (others and len(stems) < len(named)):
        return dict.fromkeys(named, loaded[given.stem])
    if given.stem not in stems.values() and len(stems) == len(named):
        raise InputError(
            f"{lab.origin}: its switches run {' and '.join(sorted(others))}, and none runs "
            f"{given.stem}; give the program the name of the one that it replaces"
        )
    for stem, switch in others.items():
        folders = (*lab.folders, given.parent)
        source = find_file(str(PurePath(str(named[switch])).with_suffix(".p4")), folders)
        source = source or find_file(f"{stem}.p4", folders)
        compiled = find_file(f"{stem}.json", [given.parent])
        compiled = compiled or find_file(str(named[switch]), folders)
        wants_source = given.suffix == ".p4" and shutil.which(COMPILER)
        if not (path := (source or compiled) if wants_source else (compiled or source)):
            raise InputError(
                f"{lab.origin}: switch {switch} runs {named[switch]!r:.200}, and there is neither "
                f"that file nor {stem}.p4"
            )
        loaded[stem] = load_program(path)
    return {switch: loaded[stems.get(switch, given.stem)] for switch in named}


def _config(origin: Path, pipeline: Path, p4info: Path) -> p4r.ForwardingPipelineConfig:
    config = p4r.ForwardingPipelineConfig(p4_device_config=read_text(pipeline).encode())
    try:
        text_format.Parse(read_text(p4info), config.p4info, allow_unknown_field=True)
    except text_format.ParseError as error:
        raise InputError(f"{p4info}: is not a P4Info in text form: {error!s:.200}") from None
    if (architecture := config.p4info.pkg_info.arch) not in ("", "v1model"):
        raise InputError(f"{origin}: {_not_v1model(architecture)}")
    return config


def _not_v1model(architecture: str) -> str:
    return f"is written for the architecture {architecture}, and only v1model programs can run"
