"""A user's controller at work: callbacks, failures and ping."""

import shutil
import subprocess
import sys

import pytest
from scapy.layers.inet import ICMP, IP
from scapy.layers.l2 import ARP

from p4steer import CallbackFailed, InputError, P4Network, Runaway, read_results
from p4steer.own_p4 import agenda
from tests.commands import ROOT, p4steer
from tests.p4steer.own_p4.labs import (
    ANY,
    ROUTER,
    TOOLBOX,
    frame,
    receivers,
    router,
    star,
    with_commands,
)

LEARNING = ROOT / "examples/learning-switch"
FILES = LEARNING / "main.p4", "--topology", LEARNING / "topology.json"
FLOW = {"source": "h1", "destination": "h3", "rate_mbps": 4}


def reporting(**settings):
    network = P4Network(TOOLBOX, star(), **settings)
    network.switch("s1").set_default("rules", "report")
    return network, network.switch("s1")


def hub(**document):
    network = P4Network(TOOLBOX, {"topology": star() | document})
    network.switch("s1").set_default("rules", "flood", [1])
    network.switch("s1").set_multicast_group(1, [1, 2, 3])
    return network


def test_the_example_s_tests_pass(tmp_path):
    folder = shutil.copytree(LEARNING, tmp_path / "example")
    command = [sys.executable, "-m", "pytest", "-q"]
    done = subprocess.run(
        command, cwd=folder, env={"PATH": "", "PYTHONPATH": ROOT}, capture_output=True, text=True
    )
    assert "3 passed" in done.stdout


def test_a_callback_runs_at_once_and_its_writes_act_after_the_delay():
    (network, s1), called_s = reporting(controller_delay_ms=20), []

    def admit(packet_in):
        called_s.append(network.time_s)
        s1.set_default("rules", "forward", [2])
        s1.packet_out(packet_in.payload, {"port": 3})

    s1.on_packet_in(admit)
    for after_ms in (0, 19, 21):
        network.send("h1", frame(), after_s=after_ms / 1000)
    network.run()
    assert called_s == pytest.approx([0, 0.019], abs=1e-6)
    assert [e.time for e in network.received("h3")] == pytest.approx([0.02, 0.039], abs=2e-6)
    assert [e.time for e in network.received("h2")] == pytest.approx([0.021], abs=2e-6)


def test_flows_that_a_controller_floods_arrive_after_its_delay():
    network, s1 = reporting(controller_delay_ms=50)
    s1.on_packet_in(lambda each: [s1.packet_out(each.payload, {"port": n}) for n in (2, 3)])
    [row] = network.simulate([FLOW], duration=0.1).rows("flows")
    assert row["sent"] == row["delivered"] == row["stray"] == 100
    assert row["delay_mean_ms"] == pytest.approx(50, abs=0.02)


def test_a_periodic_callback_reads_counters_while_flows_run(tmp_path):
    network, seen = with_commands(tmp_path, f"table_add rules learn 1 {ANY} => 3 1"), []
    s1, digests = network.switch("s1"), []
    s1.on_digest(digests.append)
    network.every(0.25, lambda: seen.append((network.time_s, s1.entries("rules").packets[0])))
    network.simulate([FLOW], arrivals="even")
    assert seen == [(0.25, 250), (0.5, 500), (0.75, 750)]
    assert digests == list(s1.digests) and len(digests) == 1000


def test_entries_come_back_as_they_can_be_written(tmp_path):
    network = with_commands(tmp_path, "table_add rules mirror 1 2&&&0xff 7->0x9000 => 3 9 5")
    s1 = network.switch("s1")
    receivers(network, frame())
    [entry] = s1.entries("rules").to_dict("records")
    assert [*entry["match"].values()] == [1, "00:00:00:00:00:02&&&0xff", "7->36864"]
    assert (entry["action"], entry["parameters"]) == ("Inward.mirror", {"port": 3, "session": 9})
    assert (entry["packets"], entry["bytes"]) == (1, 60)
    s1.delete_entry("rules", entry["match"], entry["priority"])
    assert s1.entries("rules").empty
    assert router().switch("s1").entries("routes").match[2] == {"h.ip.destination": "10.0.0.3/32"}


@pytest.mark.parametrize("go", [lambda n: n.run(1), lambda n: n.simulate([FLOW])])
def test_an_exception_stops_the_run_with_the_user_s_traceback_and_the_time(go):
    def divide():
        return 1 / (network.time_s < 0.2)

    (network := router()).every(0.125, divide)
    with pytest.raises(CallbackFailed) as caught:
        go(network)
    first, _, place, code, *_, last = str(caught.value).splitlines()
    assert first == "a callback failed after 0.25 s of virtual time:"
    assert __file__ in place and "in divide" in place and "1 / (network" in code
    assert last == "ZeroDivisionError: division by zero"
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


def test_a_write_that_is_refused_later_names_the_line_that_made_it():
    network = router(controller_delay_ms=10)
    network.every(
        1, lambda: network.switch("s1").add_entry("routes", ["10.0.0.1/32"], "forward", [1])
    )
    with pytest.raises(CallbackFailed, match=r"(?s)after 1 s .* after 1.01 s .*add_entry.*exists"):
        network.run(2)


def test_a_callback_cannot_let_time_pass():
    (network := router()).every(1, network.run)
    with pytest.raises(CallbackFailed, match="a callback cannot let time pass"):
        network.run(2)


@pytest.mark.parametrize(
    ("delay_ms", "loops", "span"),
    [(0, True, "at that one instant"), (0, False, "at that one"), (1, False, "since a host last")],
)
def test_callbacks_that_never_end_are_stopped(monkeypatch, delay_ms, loops, span):
    monkeypatch.setattr(agenda, "MOST_WRITES", 500)
    network, s1 = reporting(controller_delay_ms=delay_ms)

    def again(packet_in):
        s1.packet_out(frame(), {"port": 510})
        while loops:
            s1.set_register("totals", 0, 1)

    s1.on_packet_in(again)
    network.send("h1", frame(), after_s=2)
    with pytest.raises(Runaway, match=f"after 2.* s of virtual time: .* over 500 writes {span}"):
        network.run()


def test_run_ends_although_probes_are_always_under_way():
    network, s1 = reporting(controller_delay_ms=30)
    network.every(
        0.01, lambda: (s1.packet_out(frame(), {"port": 2}), s1.packet_out(frame(), {"port": 510}))
    )
    s1.on_packet_in(lambda each: s1.set_register("totals", 0, 1))
    network.send("h1", frame(), after_s=3)
    network.run()
    assert network.time_s == pytest.approx(4.04, abs=0.02)


def test_run_p4_shows_a_controller_s_own_traceback(tmp_path):
    text = "def control(network):\n    print('mine')\n    network.every(0.5, lambda: {}['gone'])\n"
    (tmp_path / "c.py").write_text(text)
    done = p4steer("run-p4", *FILES, "--controller", "c.py", "--json", cwd=tmp_path)
    assert (done.returncode, done.stdout, done.stderr.count('File "')) == (1, "", 1)
    assert "after 0.5 s of virtual time" in done.stderr and 'c.py", line 3' in done.stderr
    (tmp_path / "c.py").write_text("def controls(network): pass")
    done = p4steer("run-p4", *FILES, "--controller", "c.py", cwd=tmp_path)
    assert (done.returncode, "did you mean 'controls'" in done.stderr) == (2, True)


def test_run_p4_fails_a_link_and_its_controller_routes_round_it(tmp_path):
    more = "--flows", LEARNING / "flows.csv", "--controller", LEARNING / "controller.py"
    events = "--fail", "link:s2,s1@0:0.301", "--repair", "link:s1,s2@0:0.8", "--arrivals", "even"
    done = p4steer(
        "run-p4", *FILES, *more, *events, "--controller-delay-ms", 11, "--out", ".", cwd=tmp_path
    )
    assert "Link s1,s2 failed at 0.301 s and link s1,s2 was repaired at 0.8 s." in done.stdout
    results = read_results(tmp_path)
    assert results.flows.lost.tolist() == [5, 5]  # For 9 + 11 ms, at 250 a second.
    detour = results.links.set_index(["from", "to"]).measured_mbps["s1", "s3"]
    assert detour == pytest.approx(0.5, abs=0.02)


def test_a_switch_that_fails_keeps_its_entries_and_a_failed_link_stays_down():
    network = router(priority_queues=2)
    network.fail("link:s1,h2")
    results = network.simulate(
        [FLOW], fail="switch:s1@0:0.2", repair="switch:s1@0:0.5", arrivals="even"
    )
    assert results.flows.lost[0] == 300
    assert "300 packets found their host's link down, at h1." in results.summary()
    assert results.events.kind.tolist() == ["failure", "repair"]
    assert set(network.graph()["s1"]) == {"h1", "h3"}
    network.repair("link:h2,s1")
    assert network.graph()["s1"]["h2"]["port"] == 2 and network.ping("h1", "h2")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda n: n.fail("switch:h1"), "unknown link or switch 'switch:h1'; did you mean"),
        (lambda n: n.repair("link:s1,h1"), "link:h1,s1 has not failed"),
        (
            lambda n: n.simulate([FLOW], fail="switch:s1@0:2"),
            "--fail switch:s1@0:2: a slot lasts 1",
        ),
        (lambda n: n.simulate([FLOW], repair="switch:s1"), "--repair switch:s1: .* has not failed"),
        (lambda n: n.every(0, print), "a period must be at least"),
        (lambda n: n.switch("s1").on_digest(None), "a callback must be a function"),
        (lambda n: n.ping("h1", "h1"), "a ping needs two hosts"),
    ],
)
def test_a_bad_call_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call(router())


def test_a_ping_takes_its_links_time_and_leaves_nothing_received():
    network = router({"delay": "3ms"})
    times = network.ping_all()
    assert times["h1", "h3"] == pytest.approx(6 + 4 * 98 * 8e-6)
    assert [pair for pair, ms in times.items() if ms] == [("h1", "h3"), ("h3", "h1")]
    assert network.ping("h1", "h3", timeout_s=0.005) is None
    assert network.received("h3") == []


@pytest.mark.parametrize(("mac", "is_answered"), [("00:00:0a:00:00:02", True), (9, False)])
def test_a_host_ignores_a_ping_for_another_mac_address(mac, is_answered):
    network = P4Network(ROUTER, star())
    network.switch("s1").add_entry("routes", ["10.0.0.1/32"], "forward", ["00:00:0a:00:00:01", 1])
    network.switch("s1").add_entry("routes", ["10.0.0.2/32"], "forward", [mac, 2])
    assert (network.ping("h1", "h2") is not None) == is_answered


def test_a_host_with_no_arp_table_asks_before_its_first_ping():
    network = hub(default={"auto_arp_tables": False, "delay": "1ms"})
    pings = [network.ping(*pair) for pair in (("h1", "h2"), ("h1", "h2"), ("h2", "h1"))]
    assert pings == pytest.approx([8, 4, 4], abs=0.01)
    assert hub(default={"delay": "1ms"}).ping("h1", "h2") == pytest.approx(4, abs=0.01)


@pytest.mark.parametrize("answering", [False, True])
def test_answering_hosts_reply_to_scapy_s_packets(answering):
    network = P4Network(TOOLBOX, star(), answering=answering)
    network.switch("s1").set_default("rules", "flood", [1])
    network.switch("s1").set_multicast_group(1, [1, 2, 3])
    network.send("h1", [ARP(pdst="10.0.0.2"), IP(dst="10.0.0.3") / ICMP(id=7, seq=8) / b"odd"])
    network.run()
    replies = network.received("h1")
    assert len(replies) == 2 * answering
    for arp, echo in [replies] * answering:
        assert (arp[ARP].op, arp[ARP].hwsrc, arp[ARP].pdst) == (
            2,
            network.host("h2").mac,
            "10.0.0.1",
        )
        expected = IP(src="10.0.0.3", dst="10.0.0.1", id=0) / ICMP(type=0, id=7, seq=8) / b"odd"
        assert bytes(echo[IP]) == bytes(expected)
