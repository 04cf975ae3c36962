"""Collecting a run's results as its slots end, and keeping its folder up to date."""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

from p4steer.inputs.scenario import Scenario
from p4steer.results.folder import REPORT, RESULT, ResultsFolder, table_files
from p4steer.results.tables import SlotResult
from p4steer.views.results import Results

# Each save writes all the slots so far. Waiting this many times as long as the last one took
# keeps saving to a fixed share of a run, however many slots it has.
_PAUSE = 20


class Recorder:
    def __init__(
        self,
        results: Results,
        out: Path | None,
        scenario: Scenario | None,
        inputs: Iterable[Path],
        links: Iterable[Sequence[str]],
    ) -> None:
        """Nothing is saved without `out`. The other arguments are those of a ResultsFolder."""
        names, command = [REPORT, *table_files(results.tables)], results.head.get("command", "")
        self._folder = out and ResultsFolder(
            out, scenario, RESULT, names, inputs=inputs, links=links, command=command
        )
        self.results = results
        self.since: Mapping[Path, int] = {}
        """By capture file, how much of it is from before this run."""
        self._captures: Mapping[tuple[str, str], Path] = {}
        self._saved, self._next_save = 0, 0.0

    def holding_folder(self) -> AbstractContextManager[None]:
        return self._folder.locked() if self._folder else nullcontext()

    @contextmanager
    def saving(self) -> Iterator[None]:
        """However this is left, every slot that has ended is saved."""
        try:
            yield
        finally:
            self._save()

    def add(self, slot: SlotResult, captures: Mapping[tuple[str, str], Path]) -> SlotResult:
        self.results.append(slot)
        self._captures = captures
        if time.monotonic() >= self._next_save:
            self._save()
        return slot

    def _save(self) -> None:
        if self._folder and self._saved < len(self.results.by_slot):
            started = time.thread_time()
            self._folder.save(self.results.files(), self._captures, since=self.since)
            self._saved = len(self.results.by_slot)
            self._next_save = time.monotonic() + _PAUSE * (time.thread_time() - started)
