"""What users wrote and stored with format 1 still works. That release made released/."""

import json
import shutil
import subprocess
import sys

from tests.commands import ROOT

RELEASED = ROOT / "tests/released"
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
    printed = subprocess.check_output([sys.executable, RELEASED / "script.py", RELEASED, out])
    assert json.loads(printed) == json.loads((RELEASED / "printed.json").read_text())
    for name in ("topology.json", "flows.csv"):
        assert (out / name).read_text() == (RELEASED / name).read_text()
    now, then = (json.loads((each / "result.json").read_text()) for each in (out, RELEASED))
    assert now != then
    assert as_released(now, then) == then
