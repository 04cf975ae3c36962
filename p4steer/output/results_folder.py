"""The folder that a run writes."""

import os
import re
import shutil
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from p4steer.inputs.scenario import Scenario
from p4steer.output.documents import Document, as_json
from topologies.errors import InputError
from topologies.file_format import format_topology, read_topology
from topologies.model import Topology
from traffic.flows.file_format import format_flows

_RESULT, _REPORT = "result.json", "report.html"
_LONGEST_STEM_BYTES = 200
_UNSAFE = re.compile(r"[/\\%~]|^\.")


class ResultsFolder:
    """An earlier run's files stay as they are until this run has a slot of its own to show."""

    def __init__(self, path: Path, scenario: Scenario, document: str = _RESULT) -> None:
        """Raises InputError if the folder cannot be written, or the run would destroy a file."""
        self.path, self._document = path, document
        self._pending = input_files(scenario)
        try:
            path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=path).close()
        except OSError as error:
            cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"{path}: cannot write results there: {cause}") from None
        self._links = _link_stems(scenario.topology)
        if (path / document).exists():
            with suppress(InputError):
                self._links |= _link_stems(read_topology(path / "topology.json"))
        extras = [_REPORT, *self._captures()] if document == _RESULT else []
        for name in (*self._pending, document, *extras):
            target = path / name
            if target.is_dir():
                raise InputError(f"{target}: is a folder; choose another --out")
            if target.exists() and any(target.samefile(file) for file in scenario.files):
                if self._pending.pop(name, None) is None:
                    raise InputError(f"{target}: is an input of this run; choose another --out")
            elif target.exists() and not (path / document).exists():
                raise InputError(
                    f"{target}: is not from an earlier run of this command, and would be "
                    "overwritten; choose another --out"
                )

    def save(
        self,
        document: Document,
        report: str = "",
        captures: Mapping[tuple[str, str], Path] | None = None,
    ) -> None:
        """Write the result so far. Each file is replaced whole or not at all."""
        texts = (
            self._pending
            | ({_REPORT: report} if report else {})
            | {self._document: as_json(document)}
        )
        with tempfile.TemporaryDirectory(prefix=".saving-", dir=self.path) as name:
            scratch = Path(name)
            for file, text in texts.items():
                (scratch / file).write_text(text, encoding="utf-8")
            if captures is not None:
                self._replace_captures(captures, scratch)
            for file in texts:
                (scratch / file).replace(self.path / file)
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


def _link_stems(topology: Topology) -> set[str]:
    return {_file_name(f"{sender}-{receiver}") for sender, receiver in topology.capacity_mbps}


def _file_name(text: str) -> str:
    """A user's text as one part of a path, which leads nowhere else."""
    safe = _UNSAFE.sub(lambda found: f"%{ord(found[0]):02X}", text)
    return os.fsencode(safe)[:_LONGEST_STEM_BYTES].decode(errors="ignore")
