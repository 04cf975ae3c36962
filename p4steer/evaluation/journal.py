"""The finished work of a sweep, on disk, so that an interrupted one goes on where it stopped."""

import fcntl
import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import BinaryIO

from pydantic import TypeAdapter

from p4steer.evaluation.tasks import Outcome
from p4steer_base.errors import InputError

FILE_NAME = "journal.jsonl"
_PLAIN_FIGURES = [
    f"{stem}.{suffix}"
    for stem in ("loss", "delay", "load", "peak", "completion", "slowdown", "assumptions")
    for suffix in ("png", "pdf", "svg")
]
_PLAIN_NAMES = (
    "slots.csv",
    "summary.csv",
    "claims.csv",
    "assumptions.csv",
    "report.html",
    "objective.png",
    *_PLAIN_FIGURES,
)
_OUTCOME = TypeAdapter(Outcome)


class Journal:
    """One line a task. A line that a crash cut short is ignored, and its task is done again."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.finished: dict[str, Outcome] = {}
        file.seek(0)
        line = b"\n"
        for line in file:
            with suppress(ValueError, KeyError, TypeError):
                entry = json.loads(line)
                self.finished[entry["task"]] = _OUTCOME.validate_python(entry)
        if not line.endswith(b"\n"):
            file.write(b"\n")

    def record(self, key: str, outcome: Outcome) -> None:
        self._file.write(json.dumps({"task": key, **asdict(outcome)}).encode() + b"\n")
        self._file.flush()
        self.finished[key] = outcome


@contextmanager
def open_journal(folder: Path) -> Iterator[Journal]:
    """A folder without a journal is not a sweep's, so files in it must not be replaced."""
    for taken in (folder / name for name in _PLAIN_NAMES):
        if taken.exists() and not (folder / FILE_NAME).exists():
            raise InputError(f"{taken}: is not from an earlier sweep; choose another --out")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        file = (folder / FILE_NAME).open("a+b")
    except OSError as error:
        raise InputError(f"{folder}: cannot write results there: {error.strerror}") from None
    with file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{folder}: another sweep is writing there") from None
        yield Journal(file)
