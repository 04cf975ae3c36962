"""What a run may replace in its folder."""

import shutil

import pytest

from p4steer.inputs.scenario import load_scenario
from p4steer.results.documents import as_json
from p4steer.results.folder import REPORT, RESULT, ResultsFolder, table_files
from p4steer_base.errors import InputError
from tests.commands import ROOT


def put(path):
    path.parent.mkdir(exist_ok=True)
    path.write_text("mine")
    return path


def run_folder(path, topology="italynet", tables=("flows",)):
    scenario, names = load_scenario(topology), [REPORT, *table_files(tables)]
    return ResultsFolder(path, scenario, RESULT, names, links=scenario.topology.capacity_mbps)


def record(**keys):
    return {RESULT: as_json({"format": 1, **keys})}


def test_an_earlier_runs_captures_go_and_the_users_stay(tmp_path):
    out, capture = tmp_path / "out", put(tmp_path / "capture")
    own = put(put(out / "notes.txt").parent / "pcaps" / "office-monday.pcap")
    for topology, link in (("italynet", ("s19", "s20")), ("fattree:2", ("s0", "s1"))):
        run_folder(out, topology).save(record(), {link: capture})
        assert {each.name for each in own.parent.iterdir()} == {own.name, f"{'-'.join(link)}.pcap"}


@pytest.mark.parametrize(
    "name", ["topology.json", "flows.csv", REPORT, RESULT, "pcaps/s0-s1.pcap", "tables/flows.csv"]
)
def test_a_file_that_no_run_wrote_is_not_replaced(tmp_path, name):
    put(tmp_path / name)
    with pytest.raises(InputError, match=f"{name}: is not from an earlier run"):
        run_folder(tmp_path)


@pytest.mark.parametrize("name", ["tables", "pcaps"])
def test_a_file_in_the_place_of_a_folder_is_found_before_the_run(tmp_path, name):
    put(tmp_path / name)
    with pytest.raises(InputError, match=f"{name}: is a file"):
        run_folder(tmp_path)


def test_a_new_table_joins_an_earlier_run_unless_the_user_has_one_of_its_name(tmp_path):
    run_folder(tmp_path).save({"tables/flows.csv": "old"} | record(tables=["flows"]))
    both, own = ["flows", "events"], put(tmp_path / "tables/events.csv")
    with pytest.raises(InputError, match=r"events\.csv: is not from an earlier run"):
        run_folder(tmp_path, tables=both)
    own.unlink()
    for text in ("first", "second"):
        run_folder(tmp_path, tables=both).save({"tables/events.csv": text} | record(tables=both))
        assert own.read_text() == text


@pytest.mark.parametrize("release", ["5d6d139", "21eb80a"])
def test_an_earlier_release_s_folder_is_ours(tmp_path, release):
    folder = shutil.copytree(ROOT / "tests/released" / release, tmp_path / "out")
    run_folder(folder).save(record())
    assert (folder / RESULT).read_text() == record()[RESULT]


def test_run_p4_knows_its_unlisted_tables_and_shares_no_folder_with_run(tmp_path):
    def program_folder(*tables):
        return ResultsFolder(tmp_path, None, RESULT, table_files(tables), command="run-p4")

    program_folder("hosts").save({"tables/hosts.csv": ""} | record(command="run-p4"))
    put(tmp_path / "tables/events.csv")
    program_folder("hosts")
    with pytest.raises(InputError, match=r"events\.csv: is not from an earlier run"):
        program_folder("hosts", "events")
    with pytest.raises(InputError, match=r"result\.json: is not from an earlier run"):
        run_folder(tmp_path)
