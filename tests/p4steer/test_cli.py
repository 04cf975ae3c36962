"""The commands, from arguments to files and exit status."""

import json
import subprocess
import sys
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import pytest
from scapy.utils import RawPcapReader
from typer.testing import CliRunner

import p4steer as package
from p4steer.cli.app import app
from p4steer.experiment.networks import emulation
from p4steer.results.folder import capture_names
from tests.builders import network
from tests.commands import ROOT, inputs, p4steer
from topologies.model import Link

NETWORK = network("abcd bm", {"m": "ABD", "c": "A"}, "abm cd")
HEADER = "slot,id,source,destination,rate_mbps,requests,chain\n"
FLOWS = HEADER + "0,f,a,d,10,9,A\n0,g,a,d,20,8,B\n0,h,a,d,5,3,C\n1,f,d,a,7,5,A>D\n"


def decisions(document):
    return [slot["flows"] for slot in document["slots"]]


def test_plan_prints_only_json(tmp_path):
    done = p4steer("plan", *inputs(tmp_path, NETWORK, FLOWS), "--json", "--slots", 1, cwd=tmp_path)
    document = json.loads(done.stdout)
    assert (document["format"], document["algorithm"], len(document["slots"])) == (1, "rl_rfrd", 1)
    _, g, h = document["slots"][0]["flows"]
    assert (g["route"], g["middlebox_hop"]) == (list("abmbcd"), 2)
    assert h == {"id": "h", "accepted": False, "reason": "no middlebox has C"}


def test_a_run_writes_results_that_agree_with_its_captures_and_repeat_it(tmp_path, backend):
    arguments = [*inputs(tmp_path, NETWORK, FLOWS), "--backend", backend.name, "--out", "out"]
    # A proxy that gRPC must not use: nothing listens on it.
    done = p4steer("run", *arguments, "--pcap", cwd=tmp_path, http_proxy="http://127.0.0.1:1")
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.startswith(f"backend: {backend.name} ")
    assert "h rejected: no middlebox has C" in done.stdout
    result = json.loads((tmp_path / "out/result.json").read_text())
    assert result["backend"] == backend.name
    counted = {}
    for measured in (slot["measured"] for slot in result["slots"]):
        assert measured["packets"]["sent"] == measured["packets"]["delivered"] > 0
        for link in measured["links"]:
            name = f"{link['from']}-{link['to']}.pcap"
            counted[name] = (
                counted.get(name, 0) + link["measured_mbps"] * measured["bytes_per_mbps"]
            )
    captured = {}
    for path in (tmp_path / "out/pcaps").iterdir():
        with RawPcapReader(str(path)) as frames:
            captured[path.name] = sum(len(frame) for frame, _ in frames)
    assert captured == pytest.approx(counted)
    again = ["--topology", "out/topology.json", "--flows", "out/flows.csv", "--json"]
    assert decisions(json.loads(p4steer("plan", *again, cwd=tmp_path).stdout)) == decisions(result)


def test_a_mismatch_exits_with_1_and_is_saved(tmp_path):
    script = (
        "from control_plane.rules import rulebook; rulebook._TRAIL_START = 2;"
        "from p4steer.cli import main; main()"
    )
    arguments = ["run", *inputs(tmp_path, NETWORK, FLOWS), "--backend", "embedded", "--json"]
    done = subprocess.run(
        [sys.executable, "-c", script, *arguments], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 1
    assert "MISMATCH flow f" in done.stderr
    assert done.stdout == (tmp_path / "results/test-rl_rfrd/result.json").read_text()
    assert json.loads(done.stdout)["slots"][0]["measured"]["passed"] is False


@pytest.mark.parametrize(
    ("flows", "more", "message"),
    [
        (HEADER + "0,f,a,q,1,1,A\n", [], "demand.csv: line 2: destination: unknown switch 'q'"),
        (HEADER + "0,f,a,d,1,1,D>D>D>D\n", [], "line 2: flow 'f': the pipeline cannot produce"),
        (FLOWS, ["--algorithm", "rl_rfdr"], "did you mean 'rl_rfrd'"),
        (FLOWS, ["--backend", "bmv"], "did you mean 'bmv2'"),
        (FLOWS, ["--redirect-ratio", "nan"], "redirect ratio must be between 0 and 1"),
        (FLOWS, ["--slots", "0"], "slots must be from 1"),
        (FLOWS, ["--out", "net.json"], "cannot write results there: it is a file"),
    ],
)
def test_bad_input_starts_nothing(tmp_path, monkeypatch, flows, more, message):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(emulation, "open_testbed", lambda *_, **__: pytest.fail("started"))
    done = CliRunner().invoke(app, ["run", *inputs(tmp_path, NETWORK, flows), *more])
    assert (done.exit_code, done.stdout) == (2, "")
    assert message in done.stderr
    assert not (tmp_path / "results").exists()


def test_a_slot_that_would_overflow_a_table_is_refused(tmp_path):
    arguments = inputs(tmp_path, network("ab", requests=99999), HEADER + "0,f,a,b,1,40000,\n")
    done = p4steer("run", *arguments, cwd=tmp_path)
    assert done.returncode == 2
    assert "switch a would need 40000 entries in its admit table" in done.stderr


def test_a_huge_flow_that_is_rejected_does_not_stop_the_run(tmp_path):
    flows = HEADER + "0,f,a,d,1,5,A\n0,g,a,d,1e9,1e9,A\n"
    done = p4steer("run", *inputs(tmp_path, NETWORK, flows), "--backend", "embedded", cwd=tmp_path)
    assert done.returncode == 0
    assert "g rejected" in done.stdout


def test_auto_falls_back_and_a_named_backend_does_not(tmp_path):
    arguments = ["run", *inputs(tmp_path, NETWORK, FLOWS), "--slots", 1]
    named = p4steer(*arguments, "--backend", "bmv2", cwd=tmp_path, PATH="")
    assert named.returncode == 2
    assert "simple_switch_grpc (BMv2) is not on PATH" in named.stderr
    auto = p4steer(*arguments, cwd=tmp_path, PATH="")
    assert auto.returncode == 0
    assert auto.stdout.startswith("backend: embedded")
    assert "simple_switch_grpc" in auto.stdout.splitlines()[0]


def test_a_run_never_overwrites_the_users_files(tmp_path):
    arguments = ["run", *inputs(tmp_path, NETWORK, FLOWS), "--backend", "embedded", "--out", "."]
    (tmp_path / "flows.csv").write_text(FLOWS)
    refused = p4steer(*arguments, cwd=tmp_path)
    assert refused.returncode == 2
    assert "flows.csv: is not from an earlier run" in refused.stderr
    assert p4steer(*arguments, "--flows", "flows.csv", "--slots", 1, cwd=tmp_path).returncode == 0
    assert (tmp_path / "flows.csv").read_text() == FLOWS


def test_names_stay_text(tmp_path, backend):
    odd = {"a": "../[red]São Paulo", "b": "$(touch x) :smile: " + "y" * 40}
    plain = network("ab")
    topology = replace(
        plain,
        switches=tuple(replace(switch, id=odd[switch.id]) for switch in plain.switches),
        links=(Link(odd["a"], odd["b"], 100),),
    )
    arguments = inputs(tmp_path, topology, f"{HEADER}0,f,{odd['a']},{odd['b']},1,1,\n")
    done = p4steer(
        "run", *arguments, "--backend", backend.name, "--pcap", "--out", "o", cwd=tmp_path
    )
    assert done.returncode == 0
    assert f"{odd['a']} to {odd['b']}" in done.stdout
    assert [path.name for path in (tmp_path / "o/pcaps").iterdir()] == [
        f"%2E.%2F[red]São Paulo-{odd['b']}.pcap"
    ]


def test_two_links_never_share_a_capture():
    names = capture_names([("a-b", "c"), ("a", "b-c")])
    assert list(names.values()) == ["a-b-c.pcap", "a-b-c~2.pcap"]


def test_make_passes_a_value_on_as_it_is(tmp_path):
    name = "a b'\"$(shell touch x)`touch x`;.csv"
    command = ["make", "-f", ROOT / "Makefile", "-o", "install", "plan", f"FLOWS={name}"]
    bin_folder = f"BIN={Path(sys.executable).parent}"
    done = subprocess.run([*command, bin_folder], cwd=tmp_path, capture_output=True, text=True)
    assert f"error: {name}: cannot be read" in done.stderr
    assert not (tmp_path / "x").exists()


def test_help_loads_nothing_heavy():
    done = p4steer("--help", cwd=ROOT, PYTHONPROFILEIMPORTTIME="1")
    loaded = {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"ortools", "numba", "scipy", "scapy", "grpc", "grpclib", "finsy"}


def test_every_public_name_exists():
    assert [getattr(package, name).__name__ for name in package.__all__] == package.__all__


@pytest.mark.parametrize(
    ("options", "warning"),
    [
        ("--flows demand.csv", "--flows is given 2 times, and only the last counts"),
        ("--slots 3", "--slots asks for 3, and the flows have only 2"),
        ("--split-chains", "--split-chains"),
    ],
)
def test_an_option_without_effect_is_named(tmp_path, monkeypatch, caplog, options, warning):
    monkeypatch.chdir(tmp_path)
    done = CliRunner().invoke(app, ["plan", *inputs(tmp_path, NETWORK, FLOWS), *options.split()])
    assert done.exit_code == 0
    assert warning in done.stderr + caplog.text


def test_the_version():
    assert CliRunner().invoke(app, ["--version"]).stdout.split() == ["p4steer", version("p4steer")]
