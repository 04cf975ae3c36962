"""TCP, random loss and the warm-up, in whole runs and with everything else that a run can have."""

import json
import re
import resource
import subprocess
import sys
from dataclasses import replace

import pytest

from control_plane.rules.rulebook import replies_of
from p4steer import Dynamics, InputError, Options, Simulation, Slot, run_scenario
from p4steer.experiment.observations import Transfer
from p4steer.inputs.scenario import Scenario, load_scenario
from p4steer.results.completion import completion, size_rows
from tests.builders import FUNCTIONS, flow, network
from tests.commands import ROOT
from tests.data_plane.test_simulator import line, played, steady
from tests.data_plane.test_tcp import tcp, transfers
from tests.lab import LAB_NETWORK, decide, shared, split
from topologies.model import Function, Middlebox
from traffic.flows.macroflow import chain_ratio

RING = network("abd acd", {"b": "AD", "c": "AD"}, requests=10**5)
RING = replace(RING, links=tuple(replace(each, delay_ms=1) for each in RING.links))


@pytest.fixture
def run(runner):
    def run(topology, *slots, algorithm="shortest", backend="simulator", dynamics=None, **pace):
        slots = tuple(Slot(number, tuple(flows)) for number, flows in enumerate(slots))
        scenario = Scenario(topology, slots, algorithm, Options())
        simulation = Simulation(**pace)
        done = runner.run(run_scenario(scenario, backend, dynamics=dynamics, simulation=simulation))
        assert [each for _, verdict in done.slots for each in verdict.mismatches] == []
        return done.results

    return run


def test_segments_of_any_length_cross_every_kind_of_function(simulated):
    """Sizes are exponential, so last segments have all lengths. Replies pass the chain too."""
    more = (
        Function("V", "encapsulate", overhead_bytes=50, protocol="vxlan"),
        Function("G", "encapsulate", overhead_bytes=24, protocol="gre"),
        Function("L", "compress", 0.5, codec="deflate"),
    )
    functions = {each.id: each for each in (*FUNCTIONS, *more)}
    box = Middlebox(1000, tuple(functions))
    topology = replace(
        LAB_NETWORK,
        functions=tuple(functions.values()),
        switches=tuple(replace(each, middlebox=box) for each in LAB_NETWORK.switches),
    )
    chains = ["A", "D", "Z", "T", "I", "V", "G", "L", "ABCD", "DA", "AV", "LG", "AD"]
    flows = [
        replace(
            tcp(None, "ae", requests=60, name=chain, replies="same", rate=2),
            chain=tuple(chain),
            ratio=chain_ratio([functions[name] for name in chain]),
        )
        for chain in chains
    ]
    decisions = [decide("abcde", 1, 2, name=each) for each in chains[:-1]]
    lab = simulated(topology, duration_s=0.5)
    lab.install(flows, [*decisions, split("abcde", 1, 3, name="AD")], split_chains=True)
    verdict = lab.play()
    assert verdict.mismatches == ()
    assert sum(each.completion_ms is not None for each in transfers(verdict)) == 30 * len(chains)
    sizes = {each.id: each.frame_bytes for each in verdict.flows}
    assert sizes["I"] == sizes["L"] == 1514 > sizes["A"] > 1000 > sizes["Z"]
    assert verdict.seen.statistics[0].ratio == pytest.approx(0.6, abs=0.04)


@pytest.mark.parametrize("replies", ["same", "shortest"])
def test_transfers_share_routes_beside_datagrams(simulated, replies):
    lab = simulated(LAB_NETWORK, duration_s=0.2)
    both = shared((0.5, "abcde", 2), (0.5, "abxde", 2))
    flows = [tcp(20_000, "ae", "A", requests=500, replies=replies), flow("ea", name="u")]
    lab.install(flows, [both, decide("edcba", name="u")], max_routes=2)
    verdict = lab.play()
    assert verdict.mismatches == ()
    assert [each.measured_share for each in verdict.routes] == pytest.approx(
        [0.5, 0.5, 1], abs=0.15
    )
    assert list(verdict.seen.transfers) == ["f"] and verdict.flows[1].delivered == 500


def test_acknowledgements_that_skip_the_middlebox_and_a_lazy_compressor_are_found(simulated):
    lab = simulated(LAB_NETWORK)
    [each] = lab.install([tcp(300_000, "ae", "A", replies="same")], [decide("abcde", 2)])
    lab.write("modify", replace(lab.rulebook.hop_rule(replies_of(each), 2), action="forward"))
    [compress, _] = lab.rulebook.chain_rules(each)
    mark = {"function": compress.parameters["function"]}
    lab.write("modify", replace(compress, action="inspect", parameters=mark))
    lab.write("insert", *(lab.rulebook.hop_rule(stepless(each), hop) for hop in (3, 4)))
    found = "\n".join(lab.play().mismatches)
    assert re.search(r"(\d+) of \1 acknowledgements did not take the same way back", found)
    assert "function A at c had the ratio 1; planned 0.6" in found


def stepless(each):
    back = replies_of(each)
    return replace(back, flow=replace(back.flow, chain=()), decision=decide("edcba"))


def test_transfers_outlive_a_failure_and_a_change_of_plan(run):
    first = [tcp(200_000, "ad", "A", requests=20, rate=32, replies="same")]
    second = [replace(first[0], chain=("D",), ratio=1.4)]
    dynamics = Dynamics(continuous=True, failures=("link:b,d@0",))
    results = run(RING, first, second, dynamics=dynamics, duration_s=0.5)
    hit, after = (each["measured"] for each in results.document["slots"])
    assert hit["failure"]["packets_lost"] > 0 == hit["completion"]["unfinished"]
    assert (
        hit["completion"]["completion_ms"]["p99"]
        > 200
        > after["completion"]["completion_ms"]["p99"]
    )
    assert after["handover"]["changed_flows"] == 1
    assert after["handover"]["sent"] == after["handover"]["by_new_plan"]


def test_a_seed_gives_the_same_tables_twice(run):
    topology = line(link={"delay_ms": 1, "loss": 0.01})
    flows = [flow("ab", requests=50), flow("ba", name="u", transport="udp")]
    first, second = (run(topology, flows, transport="tcp", warm_up_s=0.2) for _ in range(2))
    assert first.rows("transfers") == second.rows("transfers")
    assert first.rows("flows") == second.rows("flows")
    assert len(first.transfers) == 50 and first.transfers.start_s.between(0, 1).all()
    assert first.slots.slowdown_p99[0] > 1 and first.slots.retransmitted[0] > 0


def test_an_unfinished_transfer_counts_as_the_slowest():
    done = [Transfer(0, 10_000, n, n / 10, 0) for n in range(1, 100)]
    transfers = [*done, *[Transfer(0, 10_001, None, None, 3)] * 2]
    ranks, (small, large) = ("mean", "p50", "p99"), size_rows(transfers)
    assert [completion(transfers)[f"completion_{rank}_ms"] for rank in ranks] == [None, 51, None]
    assert (small["most_bytes"], *(small[f"slowdown_{e}"] for e in ranks)) == (10_000, 5, 5, 9.9)
    assert (large["least_bytes"], large["finished"], large["unfinished"]) == (10_001, 0, 2)


def test_random_loss_is_counted_apart_from_a_full_queue(run):
    results = run(line(link={"loss": 0.05}), [steady(100)], load=1.25, warm_up_s=0.2)
    [row], [link] = results.rows("flows"), results.rows("links")
    assert row["lost"] == row["dropped"] + row["randomly_lost"]
    assert (link["dropped"], link["randomly_lost"]) == (row["dropped"], row["randomly_lost"])
    assert row["randomly_lost"] / (row["sent"] - row["dropped"]) == pytest.approx(0.05, rel=0.1)


@pytest.mark.parametrize("warm_up_s", [0, 2])
def test_a_warm_up_settles_a_link_that_is_just_overloaded(simulated, warm_up_s):
    lab = simulated(line(), duration_s=0.5, load=1.02, arrivals="even", warm_up_s=warm_up_s)
    verdict = played(lab, steady(100, requests=10))
    loss = verdict.dropped / verdict.packets.sent
    assert (verdict.packets.sent, verdict.controllers[0].requests) == (12_750, 5)
    if warm_up_s:
        assert (loss, verdict.notes) == (pytest.approx(1 - 1 / 1.02, rel=0.01), ())
        assert verdict.links[0].measured_mbps == pytest.approx(100)
    else:
        assert loss < 0.01 and "queue of link a to b had not settled" in verdict.notes[0]


@pytest.mark.parametrize("feedback", [False, True])
def test_a_light_warm_up_is_no_part_of_a_flow_s_measured_rate(run, feedback):
    pace = {"duration_s": 0.2, "warm_up_s": 0.2, "warm_up_load": 0.1}
    results = run(line(), [steady(50)], [steady(50)], dynamics=Dynamics(feedback=feedback), **pace)
    for row in results.rows("flows"):
        assert (row["rate_mbps"], row["planned_mbps"]) == pytest.approx((50, 50), rel=0.001)


def test_a_busy_controller_has_not_settled_after_a_second(simulated):
    [note] = played(simulated(line(requests=1000)), steady(10, requests=950)).notes
    assert note.startswith("the queue of controller c0 had not settled: at 95.0% of its capacity")


def test_sizes_decide_the_requests_that_a_file_leaves_out(runner, tmp_path, caplog):
    (tmp_path / "sizes.txt").write_text("1000 0\n3000 100\n")
    (tmp_path / "f.csv").write_text(
        "id,source,destination,rate_mbps,requests,transfer_bytes\n"
        "derived,s0,s1,1.6,,\nown,s0,s1,1.6,,20 kB\nmissed,s0,s1,1.6,7,sizes.txt\n"
    )
    simulation = Simulation(transport="tcp", transfer_bytes=tmp_path / "sizes.txt")
    scenario = load_scenario("italynet", tmp_path / "f.csv")
    results = runner.run(run_scenario(scenario, "simulator", simulation=simulation)).results
    assert dict(results.transfers.flow.value_counts()) == {"derived": 100, "own": 10, "missed": 7}
    assert list(results.flows.requests) == [100, 10, 7]
    assert "'missed': its 7 transfers a second make 0.112 Mbit/s" in caplog.text


@pytest.mark.parametrize(
    ("flows", "pace", "cause"),
    [
        ([tcp(10, match="proto=udp")], {}, "its match is for no TCP"),
        ([tcp(10, match="src=192.0.2.0/24")], {}, "would find no way back"),
        ([tcp(10), flow("ba", name="g", match="sport=9")], {}, "takes its acknowledgements"),
        ([tcp(10, frame_bytes=60)], {}, "TCP needs frames of at least 64 bytes"),
        ([tcp(10, requests=10**4)], {"duration_s": 1000}, "would have 10,000,000 transfers"),
        ([tcp(10)], {"congestion_control": "cubik"}, "did you mean 'cubic'"),
        ([tcp(10)], {"transfer_bytes": 0.5}, "--transfer-bytes must be a whole number"),
        ([tcp(10)], {"warm_up_s": -1}, "--warm-up takes 0 to 3600"),
    ],
)
def test_what_cannot_run_is_refused(run, flows, pace, cause):
    with pytest.raises(InputError, match=cause):
        run(line(), flows, **pace)


def test_an_emulated_backend_says_that_it_ran_no_tcp(run):
    results = run(line(), [flow("ab")], backend="embedded", transport="tcp")
    assert "no transfer ran" in results.slot().measured["notes"][-1]
    assert results.transfers.empty


def test_a_queue_that_outgrows_the_memory_is_refused(tmp_path):
    document = {
        "name": "deep",
        "controllers": [{"id": "c", "capacity": 1000}],
        "switches": [{"id": name, "controller": "c", "rules": 9} for name in "ab"],
        "links": [{"a": "a", "b": "b", "capacity_mbps": 100, "queue_bytes": 10**9}],
    }
    (tmp_path / "t.json").write_text(json.dumps(document))
    (tmp_path / "f.csv").write_text("source,destination,rate_mbps\na,b,100\n")
    command = [
        "run",
        "--topology",
        "t.json",
        "--flows",
        "f.csv",
        "--backend",
        "simulator",
        "--load",
        "50",
    ]
    done = subprocess.run(
        [sys.executable, "-m", "p4steer", *command],
        cwd=tmp_path,
        env={"PYTHONPATH": str(ROOT), "OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30)),
    )
    assert (done.returncode, "Traceback" in done.stderr) == (2, False), done.stderr
    assert "lower --load, queue_bytes or delay_ms" in done.stderr


@pytest.mark.parametrize("transport", ["tcp", "udp"])
def test_a_program_that_returns_its_frame_gives_the_figures_of_inspect(runner, tmp_path, transport):
    (tmp_path / "p.py").write_text("def f(frame): return frame")

    def figures(**function):
        functions = {"fw": function, "zip": {"kind": "compress", "ratio": 0.6}}
        box = {"capacity_mbps": 100, "functions": ["fw", "zip"]}
        switches = [{"id": "a", "middlebox": box}, {"id": "z"}]
        links = [["a", "z", "10 Mbps", "5 ms"]]
        topology = {"functions": functions, "switches": switches, "links": links}
        flows = [flow("az", rate=4, requests=10, transport=transport)]
        scenario = load_scenario(topology, [replace(flows[0], chain=("fw", "zip"), ratio=0.6)])
        results = runner.run(run_scenario(scenario, "simulator", allow_programs=True)).results
        assert results.passed
        return results.flows.iloc[0]

    program = figures(kind="program", python="p.py:f", folder=str(tmp_path))
    assert program.compare(figures(kind="inspect")).empty
    assert program.frame_bytes == {"tcp": 1187, "udp": 500}[transport]
