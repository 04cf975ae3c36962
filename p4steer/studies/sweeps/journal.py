"""Doing a sweep's tasks, and noting each on disk, so that an interrupted sweep can resume."""

import json
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import BinaryIO

from pydantic import TypeAdapter

from p4steer.studies.settings import Workers
from p4steer.studies.sweeps.measuring import perform
from p4steer.studies.sweeps.tasks import Outcome, Task
from p4steer.studies.workers import spread
from p4steer.views.bar import progress_bar
from p4steer.views.terminal import plain_console

JOURNAL = "journal.jsonl"
_OUTCOME = TypeAdapter(Outcome)
_LINES = 20  # of progress, where there is no terminal to show a bar


def outcomes_of(wanted: Sequence[Task], folder: Path, workers: Workers) -> list[Outcome]:
    """Each task's outcome. Equal tasks are done once, and those in the journal not at all."""
    keys = [task.key() for task in wanted]
    tasks, console = dict(zip(keys, wanted, strict=True)), plain_console()
    total = len(tasks)
    with (folder / JOURNAL).open("a+b") as journal, progress_bar(console) as show:
        outcomes = {key: each for key, each in _read(journal).items() if key in tasks}
        console.print(f"{total} tasks, {len(outcomes)} of them already finished")
        show("planning", len(outcomes), total)
        left = [key for key in tasks if key not in outcomes]
        with closing(spread([partial(perform, tasks[key]) for key in left], workers)) as finished:
            for number, outcome in finished:
                outcomes[left[number]] = outcome
                line = json.dumps({"task": left[number], **asdict(outcome)})
                journal.write(f"{line}\n".encode())
                journal.flush()
                show("planning", len(outcomes), total)
                if not console.is_terminal and len(outcomes) * _LINES % total < _LINES:
                    console.print(f"{len(outcomes)} of {total} tasks finished")
    return [outcomes[key] for key in keys]


def _read(journal: BinaryIO) -> dict[str, Outcome]:
    """One line a task. A line that a crash cut short is ended and ignored."""
    outcomes, line = {}, b"\n"
    journal.seek(0)
    for line in journal:
        with suppress(ValueError, KeyError, TypeError):
            entry = json.loads(line)
            outcomes[entry["task"]] = _OUTCOME.validate_python(entry)
    if not line.endswith(b"\n"):
        journal.write(b"\n")
    return outcomes
