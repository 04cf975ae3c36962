"""The folder that a command saves its results in."""

import fcntl
import json
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from data_plane.pcap import FILE_HEADER
from p4steer.inputs.scenario import Scenario
from p4steer_base.errors import InputError
from topologies.file_format import format_topology, read_topology
from topologies.model import Topology
from traffic.flows.file_format import format_flows

RESULT, REPORT = "result.json", "report.html"
# A record can be huge, so what it says of its folder has to be this near its start.
_OPENING_BYTES = 4096
# What earlier releases wrote without listing it: the tables of `run-p4`.
_UNLISTED_TABLES = {"run-p4": ["slots", "flows", "links", "hosts", "switches", "transfers"]}
_LONGEST_STEM_BYTES = 200
_UNSAFE = re.compile(r"[/\\%~]|^\.")


class ResultsFolder:
    """Saves a command's files, and replaces only those that the same command saved earlier.

    The command's *record*, such as result.json, shows that it has saved here before. Releases
    differ in their tables, so an existing table is ours only if the record lists it in "tables".
    """

    def __init__(
        self,
        path: Path,
        scenario: Scenario | None,
        record: str,
        names: Iterable[str] = (),
        *,
        newer: Iterable[str] = (),
        inputs: Iterable[Path] = (),
        links: Iterable[Sequence[str]] = (),
        command: str = "",
    ) -> None:
        """Raises InputError if the folder cannot be written, or saving would destroy a file.

        `names` are the paths that may be saved beside the record and a copy of the `scenario`.
        So are the `newer` ones, which an earlier release did not write: they are ours only if the
        record lists them in "files". `inputs` are more files that the command reads, `links` may
        get captures, and `command` is the record's key of that name, if it has one.
        """
        self.path = path
        try:
            path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=path).close()
        except OSError as error:
            cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"{path}: cannot write results there: {cause}") from None
        self._pending = input_files(scenario) if scenario else {}
        self._links, listed = _link_stems(links), _listed_files(path / record, command)
        if self._links and listed is not None:
            with suppress(InputError, ValueError, LookupError, TypeError):  # It may be damaged.
                self._links |= _link_stems(_earlier_links(path, command))
        inputs, newer = [*inputs, *(scenario.files if scenario else ())], list(newer)
        names = [*self._pending, record, *names, *newer, *self._captures()]
        folders = {Path(name).parent.name for name in names} | {"pcaps" if self._links else ""}
        for folder in (path / each for each in folders):
            if folder.is_file():
                raise InputError(f"{folder}: is a file; choose another --out")
        for name in (each for each in names if (path / each).exists()):
            target, must_be_listed = path / name, name in newer or name.startswith("tables/")
            if target.is_dir():
                raise InputError(f"{target}: is a folder; choose another --out")
            if any(target.samefile(file) for file in inputs):
                if self._pending.pop(name, None) is None:  # An input can stand for its own copy.
                    raise InputError(f"{target}: is an input of this run; choose another --out")
            elif listed is None or (must_be_listed and name not in listed):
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
        stale: Iterable[str] = (),
        since: Mapping[Path, int] | None = None,
    ) -> None:
        """Write files by their paths, in order. Each is replaced whole or not at all.

        `captures` take the place of all earlier ones, each from any offset that `since` has.
        The `stale` files go, unless written again.
        """
        texts = {**self._pending, **files}
        with tempfile.TemporaryDirectory(prefix=".saving-", dir=self.path) as name:
            scratch = Path(name)
            for number, text in enumerate(texts.values()):
                data = text.encode() if isinstance(text, str) else text
                (scratch / str(number)).write_bytes(data)
            if captures is not None:
                self._replace_captures(captures, since or {}, scratch)
            for number, file in enumerate(texts):
                (self.path / file).parent.mkdir(exist_ok=True)
                (scratch / str(number)).replace(self.path / file)
        for file in set(stale) - set(texts):
            (self.path / file).unlink(missing_ok=True)
        self._pending = {}

    def _captures(self) -> list[str]:
        """The files that are named for a link of this run or the last. Others are the user's."""
        files = (self.path / "pcaps").glob("*.pcap")
        return [f"pcaps/{f.name}" for f in files if f.stem.partition("~")[0] in self._links]

    def _replace_captures(
        self, captures: Mapping[tuple[str, str], Path], since: Mapping[Path, int], scratch: Path
    ) -> None:
        captures = {ends: e for ends, e in captures.items() if e.stat().st_size > since.get(e, 0)}
        names = capture_names(list(captures))
        for ends, source in captures.items():
            with source.open("rb") as whole, (scratch / names[ends]).open("wb") as copy:
                copy.write(whole.read(len(FILE_HEADER)))
                whole.seek(since.get(source, len(FILE_HEADER)))
                shutil.copyfileobj(whole, copy)
        for stale in self._captures():
            (self.path / stale).unlink()
        for file in names.values():
            (self.path / "pcaps").mkdir(exist_ok=True)
            (scratch / file).replace(self.path / "pcaps" / file)


def table_files(tables: Iterable[str]) -> list[str]:
    """The paths of these tables in a results folder."""
    return [f"tables/{name}.csv" for name in tables]


def _listed_files(record: Path, command: str) -> set[str] | None:
    """The paths that an earlier record lists. None if this command has not saved one there."""
    if not record.is_file():
        return None
    with record.open("rb") as file:
        opening = file.read(_OPENING_BYTES).decode(errors="replace")
    saved_by = found[1] if (found := re.search(r'"command": ?"(.*?)"', opening)) else ""
    if record.suffix == ".json" and (saved_by != command or '"format":' not in opening):
        return None
    lists = re.findall(r'"(files|tables)": ?\[([^]]*)]', opening)
    listed = {key: re.findall(r'"(.*?)"', items) for key, items in lists}
    tables = listed.get("tables") or _UNLISTED_TABLES.get(command, [])
    return {*listed.get("files", ()), *table_files(tables)}


def _earlier_links(folder: Path, command: str) -> Iterable[Sequence[str]]:
    """Those that the last run here may have captured. Only `run` saves its topology."""
    if command:
        return [each["name"] for each in json.loads((folder / RESULT).read_bytes())["links"]]
    return read_topology(folder / "topology.json").capacity_mbps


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
