"""compare and reproduce: their statistics, their files, resuming, and Dask."""

import csv
import json
import os
import shutil
import signal
import subprocess
import time
from dataclasses import replace

import distributed
import psutil
import pytest

from control_plane.controllers.root import controller as root
from control_plane.planning.model.plan import Options
from control_plane.planning.planner import plan_slot, solve
from p4steer.inputs.scenario import load_scenario
from p4steer.inputs.settings import Dynamics, Forecasting
from p4steer.studies.paper import experiments as paper
from p4steer.studies.settings import Workers
from p4steer.studies.source import PACKAGES
from p4steer.studies.sweeps.comparison import algorithm_names, comparison
from p4steer.studies.sweeps.design import Point
from p4steer.studies.sweeps.figures import CHARTS
from p4steer.studies.sweeps.measuring import perform
from p4steer.studies.sweeps.on_packets import highest
from p4steer.studies.sweeps.summary import Summary
from p4steer.studies.sweeps.sweep import sweep, sweep_folder
from p4steer.studies.sweeps.tasks import Task
from p4steer.studies.workers import in_order, spread
from p4steer_base.errors import InputError
from tests.commands import P4STEER, ROOT, inputs, p4steer
from tests.p4steer.test_any_workload import DIAMOND, write_capture
from tests.p4steer.test_cli import FLOWS, NETWORK
from tests.p4steer.test_ends import left_behind
from topologies.paper import italynet
from traffic.flows.workloads import draw_slots
from traffic.simulation import Simulation

COMPARE = ["compare", "--topology", "italynet", "--algorithm", "rl_rfrd,mat", "--slots", "1"]


def rows(path):
    with path.open() as file:
        return [
            {k: v for k, v in row.items() if "seconds" not in k} for row in csv.DictReader(file)
        ]


def test_the_interval_is_students_over_the_runs():
    def results(algorithm, runs):
        return [
            (Point("t", "flows", 1, algorithm, n), [{"m": v} for v in run])
            for n, run in enumerate(runs)
        ]

    summary = Summary(results("a", [[0, 2], [2, None], [3, 3]]) + results("b", [[2], [4], [6]]))
    a, b = (("t", "flows", 1, name, "m") for name in "ab")
    found = summary.estimates[a]
    assert (found.mean, found.runs, found.slots) == (2, 3, 5)
    assert found.ci95 == pytest.approx(4.3027 / 3**0.5, 1e-4)
    assert (summary.change(a, b).mean, summary.change(a, b).ci95) == pytest.approx((-0.5, 0))


def test_each_point_of_the_paper_has_30_runs_and_600_slots():
    for experiment in paper.experiments(paper.RUNS, paper.SLOTS_A_RUN):
        tasks = [
            task
            for point, task in experiment.tasks()
            if (point.sweep, point.x, point.algorithm) == ("redirect_ratio", 0.2, "rl_rfrd")
        ]
        slots = {slot for task in tasks for slot in task.slots}
        assert (len(tasks), len(slots), {len(slot.flows) for slot in slots}) == (30, 600, {20})
        assert tasks[0].options == Options(redirect_ratio=0.2, simple_paths=True)


def test_reproduce_writes_every_figure_and_claim(tmp_path):
    done = p4steer("reproduce", "--quick", "--out", ".", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "claims of the paper, we confirm" in done.stdout
    assert all((tmp_path / f"{chart.stem}.pdf").stat().st_size > 5000 for chart in CHARTS[:9])
    assert len(list(tmp_path.glob("*.pdf"))) == 9  # The other charts need packets.
    assert all(claim["change"] and claim["ci95"] for claim in rows(tmp_path / "claims.csv"))
    timed = {
        (row["topology"], row["algorithm"]) for row in rows(tmp_path / "table3_running_time.csv")
    }
    assert len(timed) == 9


def test_a_sweep_holds_the_planners_own_figures(tmp_path):
    assert p4steer(*COMPARE, "--runs", 2, "--seed", 5, "--out", ".", cwd=tmp_path).returncode == 0
    wanted = {"sweep": "flows", "x": "20", "algorithm": "rl_rfrd", "run": "1"}
    [row] = [row for row in rows(tmp_path / "slots.csv") if wanted.items() <= row.items()]
    [slot] = draw_slots(italynet(), 6, flows=20)
    assert float(row["objective"]) == plan_slot(italynet(), slot).metrics.objective


def test_algorithms_with_different_objectives_are_compared_on_one():
    task = Task(italynet(), draw_slots(italynet(), 0, flows=5), "", "headroom", Options(omega=0.3))
    [row] = perform(task).rows
    assert row["objective"] == row["peak"]
    assert row["paper_objective"] == pytest.approx(0.3 * row["eta1"] + 0.7 * row["eta2"])


def test_a_sweep_overwrites_no_file_of_the_users(tmp_path):
    (tmp_path / "slots.csv").write_text(FLOWS)
    assert p4steer(*COMPARE, "--out", ".", cwd=tmp_path).returncode == 2
    assert (tmp_path / "slots.csv").read_text() == FLOWS


def test_a_figure_that_is_not_drawn_again_goes(tmp_path):
    command = ["compare", *inputs(tmp_path, NETWORK, FLOWS), "--algorithm=shortest", "--out=o"]
    assert p4steer(*command, cwd=tmp_path).returncode == 0
    assert (tmp_path / "o/peak.svg").exists()
    inputs(tmp_path, NETWORK, "source,destination,rate_mbps\na,d,1\n")
    assert p4steer(*command, cwd=tmp_path).returncode == 0
    assert not list(tmp_path.glob("o/*.svg"))


def test_a_sweep_keeps_off_its_input_and_a_folder_in_use(tmp_path):
    command = ["compare", *inputs(tmp_path, NETWORK, FLOWS), "--algorithm=shortest", "--out=."]
    (tmp_path / "journal.jsonl").touch()
    (tmp_path / "slots.csv").write_text(FLOWS)
    assert "slots.csv: is an input" in p4steer(*command, "--flows=slots.csv", cwd=tmp_path).stderr
    with sweep_folder(tmp_path).locked():
        assert "another run is writing there" in p4steer(*command, cwd=tmp_path).stderr
    assert (tmp_path / "slots.csv").read_text() == FLOWS


def test_changed_flows_are_not_taken_for_finished(tmp_path):
    def busiest(flows):
        arguments = [*inputs(tmp_path, NETWORK, flows), "--algorithm", "shortest", "--out", "o"]
        assert p4steer("compare", *arguments, cwd=tmp_path).returncode == 0
        return max(float(row["eta2"]) for row in rows(tmp_path / "o/slots.csv"))

    assert (busiest(FLOWS), busiest(FLOWS.replace(",20,", ",40,"))) == pytest.approx((0.4, 0.7))


def test_a_sweep_is_planned_again_after_an_edit_of_our_source(tmp_path):
    packages = {each.parent.name for each in ROOT.glob("*/__init__.py")} - {"tests", "benchmarks"}
    assert packages == set(PACKAGES.split())
    for package in packages:
        shutil.copytree(ROOT / package, tmp_path / "copy" / package)
    command = ["compare", *inputs(tmp_path, NETWORK, FLOWS), "--algorithm=shortest", "--jobs=1"]

    def finished():
        done = p4steer(*command, cwd=tmp_path, PYTHONPATH=str(tmp_path / "copy"))
        return int(done.stdout.split()[2])

    assert p4steer(*command, cwd=tmp_path).returncode == 0
    assert finished() > 0
    with (tmp_path / "copy/traffic/flows/chain.py").open("a") as file:
        file.write("EDITED = True\n")
    assert finished() == 0


def test_a_sweep_is_planned_again_after_an_edit_of_a_module_that_the_user_imports(tmp_path):
    (tmp_path / "mine.py").write_text("def plan(*given):\n import near\n return near.plan(*given)")
    (tmp_path / "near.py").write_text("from helpers.far import plan")
    (tmp_path / "helpers").mkdir()
    command = ["compare", *inputs(tmp_path, NETWORK, FLOWS), "--algorithm=mine.py", "--out=o"]

    def compared(ending):
        (tmp_path / "helpers/far.py").write_text(
            "import p4steer\ndef plan(net, flows, _):\n"
            f" return p4steer.plan_slot(net, p4steer.Slot(0, flows), 'shortest').decisions{ending}"
        )
        return p4steer(*command, "--jobs=1", cwd=tmp_path)

    assert compared("").returncode == 0
    (tmp_path / "unrelated.py").touch()
    assert ", 0 of them" not in compared("").stdout
    assert "has 0 decisions" in compared("[1:]").stderr


@pytest.mark.parametrize(
    ("number", "jobs"), [(signal.SIGINT, 2), (signal.SIGKILL, 2), (signal.SIGINT, 1)]
)
def test_an_interrupted_sweep_loses_and_repeats_nothing(tmp_path, number, jobs):
    command = [*COMPARE, "--runs", "20", "--out", "o", f"--jobs={jobs}"]
    journal = tmp_path / "o/journal.jsonl"
    with subprocess.Popen([*P4STEER, *command], cwd=tmp_path, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None and not (journal.exists() and journal.stat().st_size > 5000):
            time.sleep(0.01)
        workers = psutil.Process(process.pid).children()
        process.send_signal(number)
    assert process.returncode != 0
    assert left_behind(workers) == []
    before = journal.read_text().splitlines()
    journal.write_text("\n".join([*before, '{"task": "cut sh']))
    resumed = p4steer(*command, cwd=tmp_path)
    assert resumed.stdout.startswith(f"280 tasks, {len(before)} of them already finished")
    after = [line for line in journal.read_text().splitlines() if line.endswith("}")]
    assert after[: len(before)] == before
    assert len({json.loads(line)["task"] for line in after}) == len(after) == 280


@pytest.mark.parametrize(
    ("jobs", "worth_s", "here"), [(None, 1e9, 3), (None, 0, 1), (1, 0, 3), (2, 1e9, 0)]
)
def test_work_goes_to_workers_if_it_is_long_or_they_are_asked_for(monkeypatch, jobs, worth_s, here):
    monkeypatch.setattr("p4steer.studies.workers._WORTH_WORKERS_S", worth_s)
    monkeypatch.setattr(time, "process_time", iter([0, 0, 1, 2]).__next__)
    processes = list(in_order([os.getpid] * 3, Workers(jobs)))
    assert [each == os.getpid() for each in processes] == [True] * here + [False] * (3 - here)


def dask_cluster(workers, threads):
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=threads,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    )


def test_packets_on_a_dask_cluster_resume_and_give_the_same_rows(tmp_path):
    command = ["compare", *inputs(tmp_path, NETWORK, FLOWS), "--algorithm=rl_rfrd,mat"]
    command += ["--backend=simulator", "--duration=0.1", "--warm-up=0.1", "--only-load"]
    with dask_cluster(workers=1, threads=3) as cluster:
        far = [*command, "--scheduler", cluster.scheduler_address, "--out=far"]
        assert p4steer(*far, "--loads=1", cwd=tmp_path).returncode == 0
        resumed = p4steer(*far, "--loads=1,9", cwd=tmp_path)
    assert resumed.stdout.startswith("12 tasks, 8 of them already finished"), resumed.stderr
    p4steer(*command, "--loads=1,9", "--out=near", "--jobs=1", cwd=tmp_path)
    found = rows(tmp_path / "far/slots.csv")
    assert found == rows(tmp_path / "near/slots.csv")
    assert max(float(row["loss"] or 0) for row in found) > 0


def test_reproduce_measures_figure_6_on_packets(tmp_path):
    [italynet_only] = paper.experiments(1, 1, ["italynet"])
    small = replace(
        italynet_only,
        algorithms={name: name for name in ("rl_rfrd", "rdmar", "mat")},
        flow_counts=[20],
        redirect_ratios=[0.2],
        simulation=Simulation(0.05),
    )
    sweep([small], sweep_folder(tmp_path), Workers(jobs=1), paper.against_the_paper)
    claims = {row["claim"]: float(row["change"]) for row in rows(tmp_path / "claims.csv")}
    assert claims["mat takes over twice as long, measured"] > 0
    assert (tmp_path / "fig06_measured_response_time.pdf").exists()


def test_an_option_after_a_name_is_for_that_algorithm_alone():
    names = ["joint", "joint@split-chains", "joint@split-chains@rate-blind", "rl_rfrd@rate-blind"]
    experiment = comparison(load_scenario("italynet"), names, 1, 1)
    found = {
        (task.name, task.algorithm, task.options.split_chains, task.options.rate_blind)
        for _, task in experiment.tasks()
    }
    assert found == {
        ("joint", "joint", False, False),
        ("joint@split-chains", "joint", True, False),
        ("joint@split-chains@rate-blind", "joint", True, True),
        ("rl_rfrd@rate-blind", "rl_rfrd", False, True),
    }


def test_a_dask_cluster_gives_the_same_rows(tmp_path):
    with dask_cluster(workers=2, threads=1) as cluster, distributed.Client(cluster) as client:
        far = ["--scheduler", cluster.scheduler_address, "--out", "far"]
        assert p4steer(*COMPARE, "--runs", 4, *far, cwd=tmp_path).returncode == 0
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert len(executed) == 2
    assert min(executed.values()) > 0
    assert sum(executed.values()) >= 56
    p4steer(*COMPARE, "--runs", 4, "--out", "near", cwd=tmp_path)
    assert rows(tmp_path / "far/slots.csv") == rows(tmp_path / "near/slots.csv")


def test_a_sweep_on_packets_finds_where_each_plan_begins_to_lose(tmp_path):
    example = ROOT / "examples/overload"
    arguments = [f"--topology={example}/network.yaml", f"--flows={example}/flows.csv", "--out=o"]
    arguments += ["--algorithm=rl_rfrd,rl_rfrd@rate-blind", "--backend=simulator", "--jobs=1"]
    arguments += ["--only-load", "--loads=0.5,1,2"]
    done = p4steer("compare", *arguments, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    with (tmp_path / "o/summary.csv").open() as file:
        rows = [
            row for row in csv.DictReader(file) if (row["sweep"], row["metric"]) == ("load", "loss")
        ]
    loss = {(row["algorithm"], float(row["x"])): float(row["mean"]) for row in rows}
    # The aware plan's narrowest link takes 90 of its 80 Mbit/s, and the blind one's 100 of its 120.
    expected = {
        (name, load): max(0, 1 - room / load)
        for name, room in (("rl_rfrd", 90 / 80), ("rl_rfrd@rate-blind", 100 / 120))
        for load in (0.5, 1, 2)
    }
    assert loss == pytest.approx(expected, abs=0.015)
    answer, *lines = done.stdout.partition("8 of 8 tasks finished\n")[2].splitlines()
    assert answer.startswith("rl_rfrd has the highest goodput before 0.1% is lost")
    assert answer in (tmp_path / "o/report.html").read_text().partition("<table")[0]
    table = [line.split() for line in lines]
    assert [line[0] for line in table if line[1] == "rl_rfrd"] == ["0.5", "1", "2"]
    limits = {line[0]: float(line[1]) for line in table if len(line) == 3 and "rl_" in line[0]}
    assert limits == pytest.approx({"rl_rfrd": 90 / 80, "rl_rfrd@rate-blind": 100 / 120}, rel=0.03)
    assert [each.name for each in tmp_path.glob("o/*.pdf")] == ["load.pdf"]
    assert "8 tasks, 8 of them already" in p4steer("compare", *arguments, cwd=tmp_path).stdout


@pytest.mark.parametrize("limit", [0.02, 0.6, 1, 1.01, 7, 900])
def test_the_search_for_the_highest_load_ends_just_below_it(limit):
    assert limit / 1.031 < highest(lambda load: load <= limit, 1) <= limit


def test_the_search_ends_if_every_load_passes_or_none_does():
    assert (highest(lambda _: True, 1), highest(lambda _: False, 1)) == (1000, None)


def test_commas_separate_algorithms_but_not_the_name_of_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("mine.py", "a,b.py"):
        (tmp_path / name).touch()
    names = ["mine.py:nearest_first", "rl_rfrd", "a,b.py:f@rate-blind", "joint@max-routes=2"]
    assert algorithm_names([",".join(names), "mat"]) == [*names, "mat"]


def test_an_option_is_for_the_algorithms_that_take_it(caplog):
    scenario = replace(load_scenario("italynet"), options=Options(max_routes=2))
    experiment = comparison(scenario, ["rl_rfrd", "ecmp", "ecmp@max-routes=3"], 1, 1)
    found = {task.name: task.options.max_routes for _, task in experiment.tasks()}
    assert found == {"rl_rfrd": None, "ecmp": 2, "ecmp@max-routes=3": 3}
    assert "rl_rfrd does not take --max-routes 2" in caplog.text
    with pytest.raises(InputError, match="mat does not take"):
        comparison(scenario, ["mat"], 1, 1)


def test_a_comparison_under_a_capture_and_a_failure(tmp_path):
    flows = "source,destination,rate_mbps,requests,chain,match\na,d,4,8,A,proto=udp\n"
    command = ["compare", *inputs(tmp_path, DIAMOND, flows), "--algorithm=shortest", "--out=o"]
    command += ["--jobs=1", "--fail=middlebox:b"]
    packets = ["--backend=simulator", f"--traffic={write_capture(tmp_path)}", "--only-load"]
    done = p4steer(*command, *packets, "--loads=1,2", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    once, twice = (row for row in rows(tmp_path / "o/slots.csv") if row["sweep"] == "load")
    assert 0 < float(once["loss"]) < float(twice["loss"]) < 0.5
    assert (once["accepted_after"], 0.05 < float(once["recovery_s"]) < 0.1) == ("1", True)
    assert p4steer(*command, "--fail=middlebox:c", cwd=tmp_path).returncode == 0
    assert {row["accepted"] for row in rows(tmp_path / "o/slots.csv")} == {"0"}


@pytest.mark.parametrize(("max_moved", "forecast"), [(0, "known"), (None, "history")])
def test_healing_in_a_comparison_keeps_to_the_options(monkeypatch, max_moved, forecast):
    asked = []

    def noting(topology, flows, algorithm, options, previous, outcomes):
        asked.append((options.max_moved, bool(previous), bool(outcomes)))
        return solve(topology, flows, algorithm, options, previous, outcomes)

    monkeypatch.setattr(root, "solve", noting)
    flow = {"id": "f", "source": "a", "destination": "d", "rate_mbps": 1, "chain": "A"}
    slots = load_scenario(DIAMOND, [flow | {"slot": number} for number in range(2)]).slots
    task = Task(DIAMOND, slots, "", "headroom", Options(max_moved=max_moved))
    task = replace(task, simulation=Simulation(duration_s=0.2), forecasting=Forecasting(forecast))
    outcome = perform(replace(task, dynamics=Dynamics(failures=("middlebox:b",))))
    assert outcome.rows[-1]["accepted_after"] == 1
    assert asked[-1] == (max_moved, True, forecast == "history")


def test_a_dask_worker_with_another_p4steer_is_refused():
    def change():
        from p4steer.studies import source

        source.PACKAGES = source.PACKAGES.replace("traffic", "")
        source.source_digest.cache_clear()

    with dask_cluster(workers=1, threads=1) as cluster, distributed.Client(cluster) as client:
        far = Workers(scheduler=cluster.scheduler_address)
        assert list(spread([int], far)) == [(0, 0)]
        [address] = client.run(change)
        with pytest.raises(InputError, match=f"worker at {address} does not have the same"):
            list(spread([int], far))


def test_a_comparison_of_tcp_has_completion_times_by_size(tmp_path):
    flows = "source,destination,rate_mbps,chain\na,d,20,A\n"
    (tmp_path / "sizes.txt").write_text("1000 0\n10000 80\n90000 100\n")
    command = ["compare", *inputs(tmp_path, DIAMOND, flows), "--algorithm=shortest", "--out=o"]
    command += ["--backend=simulator", "--transport=tcp", "--transfer-bytes=sizes.txt", "--jobs=1"]
    done = p4steer(*command, "--only-load", "--loads=1", "--duration=0.3", cwd=tmp_path)
    assert done.stdout.count("TCP transfers") == 2, done.stderr
    assert "10 kB to 100 kB  shortest" in done.stdout and "unfinished  accepted, %" in done.stdout
    small, large = (
        float(row["mean"])
        for row in sorted(rows(tmp_path / "o/summary.csv"), key=lambda row: float(row["x"]))
        if (row["sweep"], row["metric"]) == ("transfer_bytes", "completion_p50_ms")
    )
    assert 0 < small < large
    assert (tmp_path / "o/completion.pdf").exists() and (tmp_path / "o/slowdown.pdf").exists()


def test_a_comparison_with_a_python_middlebox_and_a_user_s_overloaded_plan(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from p4steer import Decision\n"
        "def keep(frame): return frame\n"
        "def plan(net, flows, _): return [Decision(f.id, ['a', 'b'], 0) for f in flows]\n"
    )
    (tmp_path / "net.yaml").write_text(
        "functions: {keep: {kind: program, python: 'mine.py:keep'}}\n"
        "switches: {a: {middlebox: {capacity_mbps: 9, functions: keep}}, b: {}}\n"
        "links: [{a: a, b: b, capacity_mbps: 1, queue_bytes: 3000}]"
    )
    (tmp_path / "flows.csv").write_text("source,destination,rate_mbps,chain\na,b,2,keep")
    command = "compare --topology net.yaml --flows flows.csv --algorithm mine.py --out o --jobs 1"
    packets = "--backend simulator --only-load --loads 1 --allow-programs --allow-overload"
    done = p4steer(*command.split(), *packets.split(), cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    [row] = (row for row in rows(tmp_path / "o/slots.csv") if row["sweep"] == "load")
    assert float(row["loss"]) == pytest.approx(0.5, abs=0.05)
