"""What a run may replace in its folder."""

import pytest

from p4steer.inputs.scenario import load_scenario
from p4steer.results.folder import ResultsFolder
from p4steer_base.errors import InputError


def put(path):
    path.parent.mkdir(exist_ok=True)
    path.write_text("mine")
    return path


def test_an_earlier_runs_captures_go_and_the_users_stay(tmp_path):
    out, capture = tmp_path / "out", put(tmp_path / "capture")
    own = put(put(out / "notes.txt").parent / "pcaps" / "office-monday.pcap")
    for topology, link in (("italynet", ("s19", "s20")), ("fattree:2", ("s0", "s1"))):
        ResultsFolder(out, load_scenario(topology)).save({"result.json": "{}"}, {link: capture})
        assert {each.name for each in own.parent.iterdir()} == {own.name, f"{'-'.join(link)}.pcap"}


@pytest.mark.parametrize(
    "name", ["topology.json", "flows.csv", "report.html", "pcaps/s0-s1.pcap", "tables/flows.csv"]
)
def test_a_file_that_no_run_wrote_is_not_replaced(tmp_path, name):
    put(tmp_path / name)
    with pytest.raises(InputError, match=f"{name}: is not from an earlier run"):
        ResultsFolder(tmp_path, load_scenario("italynet"))
