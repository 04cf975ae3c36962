"""`plan --out`, `whatif` and `place`."""

import json
import os
import pty
import random
import select
import signal
import subprocess
import time
from dataclasses import replace
from functools import partial
from html import escape
from itertools import combinations

import pytest

import p4steer
from control_plane.planning.placement import SiteSearch, with_middleboxes
from p4steer_base.errors import InputError
from tests import commands
from tests.builders import flow, network, slot_of
from topologies.file_format import read_topology
from topologies.model import Middlebox

RING = network("abcda ce", {"b": "A", "d": "AB"}, "ab cde", mbps={"da": 60})
FLOWS = slot_of(flow("ac", "A", 40), flow("ac", "B", 20), flow("ea", "", 30))
LINE = network("abc bd", {"d": "A"})
CSV = "source,destination,rate_mbps,chain\na,c,40,A\n"


def test_a_saved_plan_opens_with_its_load_and_failure(tmp_path):
    slots = [FLOWS, replace(FLOWS, number=1)]
    made = p4steer.plan(RING, slots, load=0.5, fail="link:a,b", out=tmp_path)
    opened = p4steer.read_results(tmp_path)
    assert opened.flows.planned_mbps.tolist() == [20, 10, 15] * 2
    assert opened.links.equals(made.links)
    assert (tmp_path / "peak.png").read_bytes().startswith(b"\x89PNG")
    assert {"report.html", "tables", "plan.json"} < {each.name for each in tmp_path.iterdir()}
    assert len(p4steer.plan(RING, FLOWS, out=tmp_path).slots) == 1
    assert len(p4steer.read_results(tmp_path).slots) == 1


@pytest.mark.parametrize(
    "settings",
    [
        {"algorithm": "headroom", "max_moved": 0.0, "load": 0.3},
        {"algorithm": "rl_rfrd", "fail": ["link:c,e"]},
    ],
)
def test_each_row_is_what_plan_gives_without_that_part(settings):
    slots = [FLOWS, replace(slot_of(*FLOWS.flows[:2], flow("ba", "", 70)), number=1)]
    rows = p4steer.whatif(RING, slots, **settings).document["failures"]
    assert len(rows) == 5 + 5 + 2 + 2 - len(settings.get("fail", ()))
    assert any(row["moved"] for row in rows)
    assert rows == sorted(rows, key=lambda row: (-row["rejected"], -row["peak"]))
    for row in rows:
        failed = {"fail": [*settings.get("fail", ()), row["failed"]]}
        planned = p4steer.plan(RING, slots, **settings | failed)
        rejected = planned.flows.query("not accepted").id
        assert (row["rejected"], row["peak"]) == (len(rejected), planned.slots.peak.max())
        assert set(row["rejected_flows"]) == set(rejected)
        if "max_moved" in settings:
            assert row["moved"] == planned.slots.moved[0]
            assert bool(row["notes"]) == (row["moved"] > 0)


def test_moved_is_the_share_of_traffic_that_the_failure_reroutes():
    flows = slot_of(flow("ab", rate=10), flow("cd", rate=30))
    answer = p4steer.whatif(network("abcda"), flows, algorithm="shortest")
    rows = answer.failures.set_index("failed")
    assert rows.moved[["link:a,b", "link:c,d", "link:b,c"]].tolist() == [0.25, 0.75, 0]
    assert rows.cut_off["switch:a"] == rows.rejected["switch:a"] == 1
    assert "controller:c0" not in rows.index


def test_the_simulator_rejects_the_flows_of_the_worst_failure():
    worst = p4steer.whatif(RING, FLOWS, algorithm="rl_rfrd").document["failures"][0]
    run = p4steer.simulate(RING, FLOWS, fail=worst["failed"], load=0.05)
    after = run.document["slots"][0]["measured"]["failure"]["flows"]
    assert [each["id"] for each in after if not each["accepted"]] == worst["rejected_flows"] != []


def test_healing_keeps_to_max_moved():
    """Once the wide way is repaired, the flow would be better off there."""
    topology, flows = network("abd acd", mbps={"ac": 50}), slot_of(flow("ad", rate=40))
    given = {"algorithm": "headroom", "max_routes": 1, "load": 0.05}
    given |= {"fail": "switch:b@0:0.2", "repair": "switch:b@0:0.6"}
    for most, last in ((0.0, "a c d"), (1.0, "a b d")):
        run = p4steer.simulate(topology, flows, max_moved=most, **given)
        assert run.routes.route.tolist()[:2] == ["a b d", "a c d"]
        assert run.routes.route.tolist()[-1] == last


def test_place_puts_a_middlebox_where_it_saves_the_detour():
    topology = network("abc bd", {"d": "I"}, mbps={"bd": 50}, box_mbps=1000)
    answer = p4steer.place(topology, [flow("ac", "I", 40)], add=1)
    assert (answer.document["before"]["peak"], answer.peak) == (0.8, 0.4)
    assert answer.least_peak == pytest.approx(0.4, rel=0.01)
    assert answer.topology.switch[answer.sites[0]].middlebox.capacity_mbps == 1000
    assert repr(answer).startswith(f"Add a middlebox at {answer.sites[0]}: the peak goes from 80")


def test_a_bound_above_the_peak_is_an_error_and_not_a_proof(monkeypatch):
    def least_peak(bound):
        monkeypatch.setattr(SiteSearch, "least_peak", lambda *_: bound)
        return p4steer.place(network("abc", {"b": "I"}), [flow("ac", "I", 40)], add=1).least_peak

    assert (least_peak(0.3), least_peak(0.4 + 1e-12)) == (0.3, 0.4)
    with pytest.raises(p4steer.InvalidPlan, match=r"bound of 0\.4001 is above the 0\.4 "):
        least_peak(0.4001)


def test_place_says_when_no_site_helps():
    answer = p4steer.place(network("abc", {"b": "I"}), [flow("ac", "I", 40)], add=1)
    assert repr(answer).startswith("No sites were found that help")


@pytest.mark.parametrize("seed", range(4))
def test_place_is_as_good_as_trying_every_set(seed):
    """Each seed adds a difficulty: many slots, no middlebox yet, split chains, rejected flows."""
    draw, names = random.Random(seed), "abcdef"
    mbps = {ends: draw.choice([60, 100, 200]) for ends in ("ab", "bc", "cd", "de", "ef", "be")}
    topology = network("abcdef be", {} if seed == 1 else {"a": "ZB"}, mbps=mbps)

    def drawn():
        ends, chain = "".join(draw.sample(names, 2)), draw.choice(["Z", "B", "ZB"])
        return flow(ends, chain, draw.uniform(5, 20) * (4 if seed == 3 else 1))

    slots = [
        replace(slot_of(*(drawn() for _ in range(4))), number=n) for n in range(1 if seed else 4)
    ]
    settings = {"split_chains": seed == 2, "algorithm": "headroom"}
    box, scores = Middlebox(150, ("Z", "B")), []
    answer = p4steer.place(
        topology, slots, add=1 + seed % 2, capacity_mbps=150, functions="Z,B", **settings
    )
    free = [each.id for each in topology.switches if not each.middlebox]
    for sites in combinations(free, 1 + seed % 2):
        planned = p4steer.plan(with_middleboxes(topology, sites, box), slots, **settings).slots
        scores.append(((planned.flows - planned.accepted).sum(), planned.peak.max()))
        if set(sites) == set(answer.sites):
            assert scores[-1] == (answer.document["rejected"], answer.peak)
    rejected, peak = min(scores)
    assert answer.document["rejected"] == rejected
    assert 0 < answer.least_peak <= peak * (1 + 1e-9)
    assert answer.peak <= 1.02 * peak


@pytest.mark.parametrize(
    ("topology", "chain", "settings", "message"),
    [
        (LINE, "A", {"add": 4}, "--add 4: there is room at only 3 switches"),
        (LINE, "A", {"add": 3, "fail": "switch:b"}, "there is room at only 2 switches"),
        (LINE, "A", {"add": 0}, "--add must be at least 1"),
        (LINE, "A", {"functions": "A,X"}, "--functions: unknown function 'X'"),
        (LINE, "A", {"capacity_mbps": float("nan")}, "--capacity-mbps must be between"),
        (LINE, "A", {"jobs": 2, "algorithm": lambda *_: []}, "workers cannot be sent a function"),
        (LINE, "", {}, "no flow has a chain"),
        (network("abc"), "A", {}, "give --capacity-mbps"),
    ],
)
def test_place_refuses_what_has_no_answer(topology, chain, settings, message):
    with pytest.raises(InputError, match=message):
        p4steer.place(topology, [flow("ac", chain)], **{"add": 1} | settings)


def test_place_writes_a_topology_but_never_over_its_input(tmp_path):
    answer = p4steer.place(LINE, [flow("ac", "A", 40)], add=2, out=tmp_path)
    written = (tmp_path / "topology.json", tmp_path / "flows.csv")
    assert read_topology(written[0]) == answer.topology != LINE
    assert p4steer.plan(*written, algorithm="headroom").slots.peak[0] == answer.peak
    assert json.loads((tmp_path / "place.json").read_text())["sites"] == answer.sites
    assert len((tmp_path / "sites.csv").read_text().splitlines()) == 3
    with pytest.raises(InputError, match="is an input of this run"):
        p4steer.place(*written, add=1, out=tmp_path)


def test_workers_give_the_same_answer_with_a_users_algorithm(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import p4steer\n\ndef plan(topology, flows, options):\n"
        "    return p4steer.plan_slot(topology, p4steer.Slot(0, flows), 'shortest').decisions\n"
    )
    arguments = [*commands.inputs(tmp_path, RING, CSV), "--algorithm", "mine.py:plan"]
    done = commands.p4steer("whatif", *arguments, "--jobs", 2, "--json", cwd=tmp_path)
    here = p4steer.whatif(tmp_path / "net.json", tmp_path / "demand.csv", algorithm="shortest")
    assert json.loads(done.stdout)["failures"] == here.document["failures"]
    saved = {each.name for each in (tmp_path / "results/test-whatif").iterdir()}
    own = {"whatif.json", "failures.csv", "failures.png", "report.html"}
    assert saved == own | {"topology.json", "flows.csv"}


@pytest.mark.parametrize("ask", [p4steer.whatif, partial(p4steer.place, add=1)])
def test_an_answer_s_page_begins_with_it_and_keeps_names_as_text(tmp_path, ask):
    topology = replace(LINE, name="<i>net")
    for _ in range(2):  # The second replaces the first's page.
        answer = ask(topology, [flow("ac", "A", 40)], out=tmp_path)
    page = (tmp_path / "report.html").read_text()
    parts = [escape(answer.sentences()[0]), '<table class="summary"', "<img "]
    assert sorted(parts, key=page.index) == parts
    assert page.partition("</tbody>")[0].count("<tr>") == 1 + len(answer.rows)
    assert "&lt;i&gt;net" in page and "<i>" not in page
    assert ('id="map"' in page) == (answer.COMMAND == "place")


def test_a_user_s_page_in_the_folder_of_a_release_that_wrote_none_stays(tmp_path):
    answer = p4steer.whatif(LINE, [flow("ac", "A", 40)], out=tmp_path)
    (tmp_path / "whatif.json").write_text(json.dumps(answer.document, indent=1))
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(InputError, match=r"report\.html: is not from an earlier run"):
        p4steer.whatif(LINE, [flow("ac", "A", 40)], out=tmp_path)
    (tmp_path / "report.html").unlink()
    p4steer.whatif(LINE, [flow("ac", "A", 40)], out=tmp_path)
    assert (tmp_path / "report.html").exists()


@pytest.mark.parametrize("command", ["plan", "whatif", "place --add 1"])
def test_a_terminal_shows_a_bar_and_ctrl_c_leaves_no_file(tmp_path, command):
    arguments = f"{command} --topology italynet --algorithm rl_rfrd --slots 900 --json --out out"
    screen, terminal = pty.openpty()
    with subprocess.Popen(
        [*commands.P4STEER, *arguments.split()],
        cwd=tmp_path,
        env=os.environ | {"TERM": "xterm"},
        stderr=terminal,
        stdout=subprocess.DEVNULL,
    ) as process:
        shown, deadline = b"", time.monotonic() + 100
        while b"planning" not in shown and process.poll() is None and time.monotonic() < deadline:
            shown += os.read(screen, 4096) if select.select([screen], [], [], 0.1)[0] else b""
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
    os.close(screen)
    os.close(terminal)
    assert b"planning" in shown
    assert not list((tmp_path / "out").iterdir())
