"""Collecting a run's results as its slots end, and keeping its folder up to date."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

from control_plane.planning.planner import SlotPlan
from p4steer.checking.verdict import Verdict
from p4steer.inputs.scenario import Scenario
from p4steer.results.documents import slot_document
from p4steer.results.folder import REPORT, RESULT, ResultsFolder, table_files
from p4steer.results.tables import TABLES, SlotResult
from p4steer.views.results import Results
from topologies.outage import Outage

# Each save writes all the slots so far. Waiting this many times as long as the last one took
# keeps saving to a fixed share of a run, however many slots it has.
_PAUSE = 20


class Recorder:
    def __init__(
        self, scenario: Scenario, backend: str, out: Path | None, inputs: Sequence[Path] = ()
    ) -> None:
        """`inputs` are more files that the run reads, and so must not overwrite."""
        self.results, self._options = Results.of(scenario, backend), scenario.options
        names, links = [REPORT, *table_files(TABLES)], scenario.topology.capacity_mbps
        self._folder = (
            ResultsFolder(out, scenario, RESULT, names, inputs=inputs, links=links) if out else None
        )
        self._slots = {slot.number: slot for slot in scenario.slots}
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

    def add(
        self,
        plan: SlotPlan,
        verdict: Verdict,
        outage: Outage,
        captures: Mapping[tuple[str, str], Path],
    ) -> SlotResult:
        entry = slot_document(plan, self._options.split_chains, outage, verdict)
        result = self.results.add(self._slots[plan.slot.number], entry)
        self._captures = captures
        if time.monotonic() >= self._next_save:
            self._save()
        return result

    def _save(self) -> None:
        if self._folder and self._saved < len(self.results.by_slot):
            started = time.thread_time()
            self._folder.save(self.results.files(), self._captures)
            self._saved = len(self.results.by_slot)
            self._next_save = time.monotonic() + _PAUSE * (time.thread_time() - started)
