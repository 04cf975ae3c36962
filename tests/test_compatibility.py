"""What users wrote and stored still works. Each release made its folder of released/."""

import csv
import json
import shutil
import subprocess
import sys

import pytest

import p4steer
from tests.commands import ROOT

RELEASED = ROOT / "tests/released/5d6d139"
# These depend on the machine's timing.
TIMED = {"seconds", "packet_ins", "notes"}


def as_released(now, then):
    """`now` with only the keys that `then` has."""
    if isinstance(then, dict):
        return {k: then[k] if k in TIMED else as_released(now[k], then[k]) for k in then}
    if isinstance(then, list):
        return [as_released(*pair) for pair in zip(now, then, strict=True)]
    return now


def test_a_script_and_its_files_give_what_they_gave(tmp_path):
    out = shutil.copytree(RELEASED, tmp_path / "earlier results")
    printed = subprocess.check_output(
        [sys.executable, RELEASED.with_name("script.py"), RELEASED, out]
    )
    assert json.loads(printed) == json.loads((RELEASED / "printed.json").read_text())
    for name in ("topology.json", "flows.csv"):
        assert (out / name).read_text() == (RELEASED / name).read_text()
    now, then = (json.loads((each / "result.json").read_text()) for each in (out, RELEASED))
    assert now != then
    assert as_released(now, then) == then


@pytest.mark.parametrize("release", ["5d6d139", "21eb80a"])
def test_a_saved_folder_opens_whole(release):
    folder = RELEASED.with_name(release)
    results, then = p4steer.read_results(folder), json.loads((folder / "result.json").read_text())
    assert as_released(results.document, then) == then
    measured = [slot["measured"] for slot in then["slots"]]
    for table, key in (("flows", "sent"), ("links", "measured_mbps"), ("controllers", "requests")):
        saved = [row[key] for each in measured for row in each[table]]
        assert getattr(results, table)[key].tolist() == saved
    assert results.slots.peak.max() >= results.middleboxes.planned_mbps.max() / 200 > 0
    assert results.passed and "packets" in repr(results)


LATEST = RELEASED.with_name("e024004")
PROBE_BYTES, PROBES = 14, (80, 82)


def saved_table(folder, name):
    with (folder / "tables" / f"{name}.csv").open() as file:
        return list(csv.DictReader(file))


def assert_same_cells(rows, saved, but=()):
    for row, cells in zip(rows, saved, strict=True):
        wanted = {name: cell for name, cell in cells.items() if name not in but}
        assert {name: "" if row.get(name) is None else str(row[name]) for name in wanted} == wanted


@pytest.mark.parametrize("name", ["failure", "continuous", "run-p4"])
def test_the_latest_release_s_folders_open_whole(name):
    results = p4steer.read_results(LATEST / name)
    then = json.loads((LATEST / name / "result.json").read_text())
    assert as_released(results.document, then) == then
    for table in (each.stem for each in (LATEST / name).glob("tables/*.csv")):
        if table != "routes":  # It has gained the routes of later plans.
            assert_same_cells(results.rows(table), saved_table(LATEST / name, table))
    assert "TCP transfer" in repr(results)


def test_a_seeded_run_gives_the_figures_that_it_gave():
    """But for rates, which are now of what crossed within the slot, and without the probes.

    Its TCP flow loses nothing, since TCP now recovers sooner from a loss near a transfer's end.
    """
    folder = LATEST / "seeded"
    events = {"fail": "link:a,b@1:0.1", "repair": "link:a,b@1:0.25", "planning_ms": 0}
    inputs = folder / "topology.json", folder / "flows.csv"
    now = p4steer.simulate(*inputs, algorithm="shortest", duration=0.4, warm_up=0.1, **events)
    timed = "seconds", "failure_planning_seconds"
    for table in ("slots", "flows", "controllers", "transfers"):
        assert_same_cells(now.rows(table), saved_table(folder, table), (*timed, "goodput_mbps"))
    saved = [each for each in saved_table(folder, "links") if each["slot"] == "0"]
    busy = [each for each in saved if int(each["queue_max_bytes"]) > PROBE_BYTES]
    assert_same_cells(now.slot(0).links, busy, ("measured_mbps", "measured_bytes", "utilisation"))
    for link, cells in zip(now.slot(0).links, busy, strict=True):
        assert (int(cells["measured_bytes"]) - link["measured_bytes"]) / PROBE_BYTES in PROBES
