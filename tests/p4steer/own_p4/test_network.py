"""A user's program at work: from Python, and from the command line."""

import asyncio
import json
import shutil
import subprocess
import sys

import pytest
from scapy.layers.inet import IP, UDP
from scapy.utils import rdpcap

from data_plane.errors import SwitchFailed
from data_plane.pcap import read_frames
from p4steer import InputError, P4Network, Runaway, read_results
from p4steer.own_p4 import traffic
from tests.commands import p4steer
from tests.data_plane.small_programs import PROGRAMS
from tests.data_plane.test_file_ports import write_pcap
from tests.p4steer.own_p4.labs import (
    ANY,
    EXAMPLE,
    ROUTER,
    TOOLBOX,
    frame,
    receivers,
    star,
    with_commands,
)

UDP_FLOW = {"source": "h1", "destination": "h2", "rate_mbps": 8, "frame_bytes": 1000}


def routed(h2_link=(), **settings):
    links = [["h1", "s1-p1"], ["h2", "s1-p2", dict(h2_link)], ["h3", "s1-p3"]]
    network = P4Network(ROUTER, star() | {"links": links}, **settings)
    for n in (1, 2):
        network.switch("s1").add_entry("routes", [f"10.0.0.{n}/32"], "forward", [n, n])
    return network


def ring(**settings):
    """Port 1 of each switch leads to port 2 of the next, and port 3 to its host."""
    links = [[f"s{n}-p1", f"s{n % 3 + 1}-p2"] for n in (1, 2, 3)]
    links += [[f"h{n}", f"s{n}-p3"] for n in (1, 2, 3)]
    network = P4Network(
        TOOLBOX, star() | {"switches": ["s1", "s2", "s3"], "links": links}, **settings
    )
    return network, [network.switch(f"s{n}") for n in (1, 2, 3)]


def test_a_program_sees_the_queue_before_a_host_s_link():
    """Frames come 1 us apart, and each takes 1 ms to leave, 26 bytes longer."""
    links = [["h1", "s1-p1", 0, 7792], ["h2", "s1-p2", 3, 8]]
    topology = star() | {"hosts": ["h1", "h2"], "links": links}
    network = P4Network(PROGRAMS / "queues/main.p4", topology)
    network.send("h1", [frame()[:14] + b"\2" + bytes(959)] * 4)
    network.run()
    spans = ((15, 21), (31, 35), (35, 38), (38, 41))
    seen = [
        (round(each.time * 1e6), *(int.from_bytes(each.original[a:b]) for a, b in spans))
        for each in network.received("h2")
    ]
    # The arrival, the time of ingress, the wait, and the frames waiting when it joined and left.
    assert seen == [
        (4001, 1, 0, 0, 0),
        (5001, 2, 999, 0, 2),
        (6001, 3, 1998, 1, 1),
        (7001, 4, 2997, 2, 0),
    ]


def test_counters_registers_digests_and_the_cpu_port(tmp_path):
    network = with_commands(
        tmp_path,
        f"table_add rules learn 1 {ANY} => 2 1\ntable_add rules report 2 {ANY} => 1\n"
        f"table_add rules add_up 3 {ANY} => 1 1\nregister_write totals 1 {2**70}",
    )
    s1 = network.switch("s1")
    for host, count in (("h1", 2), ("h2", 1), ("h3", 3)):
        network.send(host, [frame(size=125)] * count, after_s=1)
    network.run()
    assert [s1.counter("hits", at) for at in range(3)] == [(2, 250), (1, 125), (3, 375)]
    assert s1.register("totals", 1) == 2**70 + 375
    assert s1.digests[1] == (1.000002, "seen_t", {"source": 2 << 40, "port": 1})
    assert list(s1.packet_ins) == [(1.000001, {"port": 2}, frame(size=125))]
    s1.packet_out(frame(9), {"port": 3})
    network.run()
    assert [each.original for each in network.received("h3")] == [frame(9)]
    with pytest.raises(InputError, match="has 4 cells, and so no index 4"):
        s1.register("totals", 4)


def test_a_clone_from_ingress_leaves_before_its_original(tmp_path):
    network = with_commands(tmp_path, "table_set_default rules mirror 2 5\nmirroring_add 5 2")
    network.send("h1", frame())
    network.run()
    assert [e.src for e in network.received("h2")] == ["00:00:00:00:c1:0e", "02:00:00:00:00:00"]


def test_the_summary_adds_up_the_hosts_that_it_has_no_room_to_name(tmp_path):
    hosts = [f"h{n}" for n in range(1, 10)]
    network = P4Network(TOOLBOX, star() | {"hosts": hosts, "links": [[h, "s1"] for h in hosts]})
    network.switch("s1").set_default("rules", "flood", [1])
    network.switch("s1").set_multicast_group(1, range(1, 10))
    write_pcap(tmp_path / "a.pcap", [(0, frame())] * 2)
    [line, *_] = network.simulate(send=f"h1={tmp_path}/a.pcap").summary()
    assert line.endswith("h6 received 2 and 3 other hosts received 6.")


def test_more_copies_than_there_are_free_buffers_all_arrive():
    network = P4Network(TOOLBOX, star())
    network.switch("s1").set_default("rules", "flood", [1])
    network.switch("s1").set_multicast_group(1, [(2, rid) for rid in range(2000)])
    assert receivers(network, frame()) == ["h2"] * 2000


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (("forward", [1]), "has crossed over 500 links"),
        (("again", []), "resubmitted or cloned 1,000 times"),
        (("flood", [1]), "over 10,000 copies for each packet"),
    ],
)
def test_a_packet_that_never_ends_stops_the_network(action, cause):
    network, switches = ring()
    for switch in switches:
        switch.set_default("rules", *action)
        switch.set_multicast_group(1, [1, *((3, rid) for rid in range(50))])
    network.send("h1", frame())
    with pytest.raises(Runaway, match=f"stopped at s. after .*{cause}"):
        network.run()


def test_a_parser_that_never_ends_stops_its_switch():
    network = P4Network(TOOLBOX, star())
    network.send("h1", frame(kind=0xDEAD))
    with pytest.raises(SwitchFailed, match=r"s1 stopped.*parser went round a loop over 10,000"):
        network.run()


def test_a_loop_also_stops_flows():
    network, switches = ring()
    for switch in switches:
        switch.set_default("rules", "forward", [1])
    with pytest.raises(Runaway, match="loop for ever"):
        network.simulate([UDP_FLOW])


def test_each_loss_is_counted_where_it_happened():
    network = routed({"bw": 4, "loss": 10}, queue_bytes=10_000)
    flows = [UDP_FLOW, UDP_FLOW | {"destination": "h3"}]
    results = network.simulate(flows, duration_s=4, warm_up_s=1, arrivals="even")
    slow, unrouted = results.rows("flows")
    assert (slow["sent"], slow["dropped"]) == (4000, pytest.approx(2000, abs=2))
    assert slow["randomly_lost"] == pytest.approx(200, rel=0.25)
    assert slow["lost"] == slow["dropped"] + slow["randomly_lost"]
    assert slow["delay_p50_ms"] == pytest.approx(20, rel=0.1)
    assert unrouted["lost"] == results.switches.dropped.sum() == 4000
    assert results.links.set_index("to").utilisation["h2"] == pytest.approx(1, abs=0.001)
    assert "The program dropped 4,000 packets at s1." in results.summary()


def test_tcp_crosses_a_program_that_rewrites_its_headers_even_in_a_notebook():
    flow = UDP_FLOW | {"transport": "tcp", "transfer_bytes": 10**6, "frame_bytes": None}

    async def cell():
        return routed({"bw": 100}, queue_bytes=10**6).simulate([flow], arrivals="even")

    [transfer] = asyncio.run(cell()).rows("transfers")
    assert transfer["completion_ms"] == pytest.approx(80 * 1514 / 1460, rel=0.05)
    assert transfer["slowdown"] == pytest.approx(1, abs=0.01)


def test_a_flow_s_frames_have_its_match_and_a_right_checksum():
    with routed(pcap=True) as network:
        network.simulate([UDP_FLOW | {"match": "dst=10.9.0.1/32 proto=udp dport=53"}], load=0.001)
        [sent] = rdpcap(str(network.captures()["h1", "s1"]))
    assert (sent[IP].src, sent[IP].dst, sent[UDP].dport, len(sent)) == (
        "10.0.0.1",
        "10.9.0.1",
        53,
        1000,
    )
    checksum, sent[IP].chksum = sent[IP].chksum, None
    assert IP(bytes(sent[IP])).chksum == checksum


def test_run_p4_sends_captures_at_their_times_and_keeps_the_user_s_files(tmp_path):
    with_commands(tmp_path, "table_set_default rules forward 2").close()
    write_pcap(tmp_path / "a.pcap", [(7_000_000, frame(1)), (9_500_000, frame(3))])
    write_pcap(tmp_path / "b.pcap", [(8_000_000, frame(2))])
    topology = (tmp_path / "topology.json").read_text()
    arguments = ["run-p4", TOOLBOX, "--topology", "topology.json", "--pcap", "--out", "."]
    done = p4steer(*arguments, "--send", "h1=a.pcap", "--send", "h3=b.pcap", "--json", cwd=tmp_path)
    assert "h1 sent 2 and h3 sent 1; h2 received 3" in done.stderr
    arrived = [(round(float(e.time), 3), bytes(e)) for e in rdpcap(f"{tmp_path}/pcaps/s1-h2.pcap")]
    assert arrived == [(0, frame(1)), (1, frame(2)), (2.5, frame(3))]
    assert read_results(tmp_path).document == json.loads(done.stdout)
    assert (tmp_path / "topology.json").read_text() == topology
    network = P4Network(TOOLBOX, tmp_path / "topology.json")
    with pytest.raises(InputError, match="is an input of this run"):
        network.simulate(send=f"h1={tmp_path}/pcaps/h1-s1.pcap", out=tmp_path)
    (tmp_path / "result.json").write_text("mine")
    with pytest.raises(InputError, match="is not from an earlier run of this command"):
        network.simulate([UDP_FLOW], out=tmp_path)


def test_the_example_s_tests_pass_and_its_program_shortens_the_queue(tmp_path):
    folder = shutil.copytree(EXAMPLE, tmp_path / "example")
    command = [sys.executable, "-m", "pytest", "-q"]
    done = subprocess.run(command, cwd=folder, env={"PATH": ""}, capture_output=True, text=True)
    assert "4 passed" in done.stdout
    printed = subprocess.check_output([sys.executable, "plot.py"], cwd=folder, text=True)
    full, early = (float(line.split(" ms")[0].split()[-1]) for line in printed.splitlines())
    assert early < full / 4
    assert (folder / "early-drop.png").exists()


def test_a_second_simulation_s_captures_hold_only_its_own_packets(tmp_path):
    flows = [{"source": "h2", "destination": "h3", "rate_mbps": 1}]
    with P4Network(EXAMPLE / "main.p4", EXAMPLE / "topology.json", pcap=True) as network:
        sent = [network.simulate(flows, duration=s, out=tmp_path).slots.sent[0] for s in (0.4, 0.1)]
        assert len(list(read_frames(network.captures()["s2", "h3"]))) == sum(sent)
    assert len(list(read_frames(tmp_path / "pcaps/s2-h3.pcap"))) == sent[1] == 25


def test_ctrl_c_keeps_the_slots_that_have_ended(tmp_path, monkeypatch):
    offers_of = traffic.offers_of

    def interrupting(lab, slot, *rest):
        if slot.number == 3:
            raise KeyboardInterrupt
        return offers_of(lab, slot, *rest)

    monkeypatch.setattr(traffic, "offers_of", interrupting)
    flows = [{"slot": n, "source": "h2", "destination": "h3", "rate_mbps": 1} for n in range(5)]
    network = P4Network(EXAMPLE / "main.p4", EXAMPLE / "topology.json", pcap=True)
    with pytest.raises(KeyboardInterrupt):
        network.simulate(flows, duration=0.1, out=tmp_path)
    assert read_results(tmp_path).slots.delivered.tolist() == [25] * 3
    assert len(list(read_frames(tmp_path / "pcaps/s2-h3.pcap"))) == 75
