"""The folder that a run writes."""

import fcntl
import json
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from p4steer.inputs.scenario import Scenario
from p4steer.results.tables import COMMAND, PROGRAM_TABLES, TABLES
from p4steer_base.errors import InputError
from topologies.file_format import format_topology, read_topology
from topologies.model import Topology
from traffic.flows.file_format import format_flows

_RESULT, _REPORT = "result.json", "report.html"
_PROGRAM_MARK = f'"command": "{COMMAND}"'.encode()
_LONGEST_STEM_BYTES = 200
_UNSAFE = re.compile(r"[/\\%~]|^\.")


class ResultsFolder:
    """An earlier run's files stay as they are until this run has a slot of its own to show."""

    def __init__(
        self, path: Path, scenario: Scenario, document: str = _RESULT, others: Sequence[str] = ()
    ) -> None:
        """Raises InputError if the folder cannot be written, or the run would destroy a file.

        `others` are the files that go with a `document` other than a run's.
        """
        self._make(path)
        self._pending = input_files(scenario)
        self._links = _link_stems(scenario.topology.capacity_mbps)
        if (path / document).exists():
            with suppress(InputError):
                self._links |= _link_stems(read_topology(path / "topology.json").capacity_mbps)
        has_written = partial(_has_written, path / document)
        self._check(document, TABLES, scenario.files, has_written, others)

    def _make(self, path: Path) -> None:
        self.path = path
        try:
            path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=path).close()
        except OSError as error:
            cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"{path}: cannot write results there: {cause}") from None

    def _check(
        self,
        document: str,
        table_names: Iterable[str],
        inputs: Sequence[Path],
        has_written: Callable[[bool], bool],
        others: Sequence[str] = (),
    ) -> None:
        """`has_written` says whether an earlier run saved here: at all, or with True its tables."""
        path, tables = self.path, [f"tables/{name}.csv" for name in table_names]
        extras = [_REPORT, *tables, *self._captures()] if document == _RESULT else others
        for folder in ("tables", "pcaps") if extras else ():
            if (path / folder).is_file():
                raise InputError(f"{path / folder}: is a file; choose another --out")
        for name in (*self._pending, document, *extras):
            target = path / name
            if target.is_dir():
                raise InputError(f"{target}: is a folder; choose another --out")
            if target.exists() and any(target.samefile(file) for file in inputs):
                if self._pending.pop(name, None) is None:
                    raise InputError(f"{target}: is an input of this run; choose another --out")
            elif target.exists() and not has_written(name in tables):
                raise InputError(
                    f"{target}: is not from an earlier run of this command, and would be "
                    "overwritten; choose another --out"
                )

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out, whose files would mix with ours."""
        descriptor = os.open(self.path, os.O_RDONLY)
        try:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"{self.path}: another run is writing there; choose another --out"
                ) from None
            except OSError:
                pass  # Some network file systems cannot lock a folder.
            yield
        finally:
            os.close(descriptor)

    def save(
        self,
        files: Mapping[str, str | bytes],
        captures: Mapping[tuple[str, str], Path] | None = None,
    ) -> None:
        """Write texts by their paths. Each file is replaced whole or not at all."""
        texts = {**self._pending, **files}
        with tempfile.TemporaryDirectory(prefix=".saving-", dir=self.path) as name:
            scratch = Path(name)
            for number, text in enumerate(texts.values()):
                data = text.encode() if isinstance(text, str) else text
                (scratch / str(number)).write_bytes(data)
            if captures is not None:
                self._replace_captures(captures, scratch)
            for number, file in enumerate(texts):
                (self.path / file).parent.mkdir(exist_ok=True)
                (scratch / str(number)).replace(self.path / file)
        self._pending = {}

    def _captures(self) -> list[str]:
        """The files that are named for a link of this run or the last. Others are the user's."""
        files = (self.path / "pcaps").glob("*.pcap")
        return [f"pcaps/{f.name}" for f in files if f.stem.partition("~")[0] in self._links]

    def _replace_captures(self, captures: Mapping[tuple[str, str], Path], scratch: Path) -> None:
        names = capture_names(list(captures))
        for ends, source in captures.items():
            shutil.copyfile(source, scratch / names[ends])
        for stale in self._captures():
            (self.path / stale).unlink()
        for file in names.values():
            (self.path / "pcaps").mkdir(exist_ok=True)
            (scratch / file).replace(self.path / "pcaps" / file)


class ProgramFolder(ResultsFolder):
    """That of `run-p4`, which saves no copy of its inputs."""

    def __init__(self, path: Path, inputs: Sequence[Path], links: Iterable[Sequence[str]]) -> None:
        self._make(path)
        self._pending, self._links = {}, _link_stems(links)
        if is_ours := _PROGRAM_MARK in _opening(path / _RESULT):
            with suppress(ValueError, LookupError, TypeError):
                earlier = json.loads((path / _RESULT).read_bytes())["links"]
                self._links |= _link_stems(each["name"] for each in earlier)
        self._check(_RESULT, PROGRAM_TABLES, inputs, lambda _: is_ours)


def _has_written(document: Path, tables: bool) -> bool:
    """Whether an earlier run has saved there. One that wrote tables names them at the top."""
    if _PROGRAM_MARK in (opening := _opening(document)):
        return False
    return b'"tables": [' in opening if tables and document.is_file() else document.exists()


def _opening(document: Path) -> bytes:
    if not document.is_file():
        return b""
    with document.open("rb") as file:
        return file.read(200)


def input_files(scenario: Scenario) -> dict[str, str]:
    """The files that repeat a scenario, by name."""
    return {
        "topology.json": format_topology(scenario.topology),
        "flows.csv": format_flows(scenario.slots, scenario.topology),
    }


def default_folder(topology: Topology, purpose: str) -> Path:
    return Path("results", _file_name(f"{topology.name}-{purpose}".replace("/", "-")))


def capture_names(links: list[tuple[str, str]]) -> dict[tuple[str, str], str]:
    """FROM-TO.pcap. Where two links would share a name, the later gets ~2, then ~3."""
    counts: dict[str, int] = {}
    names = {}
    for sender, receiver in links:
        stem = _file_name(f"{sender}-{receiver}")
        count = counts[stem] = counts.get(stem, 0) + 1
        names[sender, receiver] = f"{stem}.pcap" if count == 1 else f"{stem}~{count}.pcap"
    return names


def _link_stems(links: Iterable[Sequence[str]]) -> set[str]:
    return {_file_name(f"{sender}-{receiver}") for sender, receiver in links}


def _file_name(text: str) -> str:
    """A user's text as one part of a path, which leads nowhere else."""
    safe = _UNSAFE.sub(lambda found: f"%{ord(found[0]):02X}", text)
    return os.fsencode(safe)[:_LONGEST_STEM_BYTES].decode(errors="ignore")
