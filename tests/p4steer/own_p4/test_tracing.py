"""A packet's story, and what the summary says of the packets that a program lost."""

import pytest
from scapy.layers.inet import IP
from scapy.layers.l2 import Ether

from p4steer import InputError, P4Network, Runaway, read_results
from tests.commands import p4steer
from tests.data_plane.test_file_ports import write_pcap
from tests.p4steer.own_p4.labs import (
    ANY,
    EXAMPLE,
    ROUTER,
    TOOLBOX,
    frame,
    router,
    star,
    with_commands,
)

FLOW = {"id": "f", "source": "h1", "destination": "h3", "rate_mbps": 0.1}


def example(**settings):
    return P4Network(EXAMPLE / "main.p4", EXAMPLE / "topology.json", **settings)


def steps(trace):
    return [line.split(" ms  ")[1] for line in str(trace).splitlines()]


def test_a_trace_has_a_row_for_each_table_and_prints_as_a_story():
    network = example()
    trace = network.trace("h1", IP(dst="10.0.2.3") / bytes(966))
    to, port = "h.ipv4.destination=10.0.2.3", "std.egress_port={}".format
    assert trace.drop(columns="time_s").values.tolist() == [
        ["s1", "Route.routes", to, True, "Route.forward"],
        ["s1", "DropEarly.thresholds", port(3), True, "DropEarly.drop_above"],
        ["s2", "Route.routes", to, True, "Route.forward"],
        ["s2", "DropEarly.thresholds", port(2), False, "NoAction"],
    ]
    assert trace.time_s.tolist() == pytest.approx([8e-6] * 2 + [2.408e-3] * 2)
    assert steps(trace)[:2] == [
        "h1 sent it",
        f"s1: table Route.routes matched {to} and ran Route.forward(port=3)",
    ]
    assert str(trace).splitlines()[-1].startswith("    2.416 ms  h3 received it")
    assert "time_s" in str(trace[trace.hit])
    assert len(network.received("h3")) == 1


@pytest.mark.parametrize(
    ("commands", "end"),
    [
        (
            "",
            "table Inward.routes had no entry for h.ip.destination=10.0.0.3 and ran Inward.drop()",
        ),
        (
            "table_add routes drop 10.0.0.0/8 =>",
            "table Inward.routes matched h.ip.destination=10.0.0.3 and ran Inward.drop()",
        ),
        (
            "table_add routes forward 10.0.0.3/32 => 1 9",
            "table Inward.routes matched h.ip.destination=10.0.0.3 and ran "
            "Inward.forward(mac=00:00:00:00:00:01, port=9), and port 9 has no link",
        ),
    ],
    ids=["miss", "drop", "port"],
)
def test_a_wrong_entry_is_named_by_a_trace_and_by_the_summary(tmp_path, commands, end):
    network = with_commands(tmp_path, commands, ROUTER)
    assert steps(network.trace("h1", IP(dst="10.0.0.3")))[-1] == f"s1 dropped it: {end}"
    assert f"At s1, {end}." in network.simulate([FLOW]).summary()


def test_a_miss_is_blamed_although_a_statement_drops_the_packet():
    network = example()
    network.switch("s2").clear_table("routes")
    assert network.simulate([FLOW]).summary()[1:3] == [
        "The program dropped 25 packets at s2.",
        "At s2, ingress called mark_to_drop, and table Route.routes had no entry for "
        "h.ipv4.destination=10.0.2.3 and ran NoAction().",
    ]


def test_a_miss_that_chooses_no_port_is_blamed_and_a_later_hit_is_not():
    network = router(priority_queues=2)
    network.switch("s1").delete_entry("routes", ["10.0.0.3/32"])
    [why] = network.simulate([FLOW | {"source": "h2"}]).switches.why_unsent
    assert why.startswith("table Inward.routes had no entry for h.ip.destination=10.0.0.3")
    assert why.endswith("and port 0 has no link") and "priorities" not in why
    [why] = network.simulate([FLOW]).switches.why_unsent
    assert "routes had no entry" in why and "priorities had no entry" in why


def test_a_cause_that_begins_late_in_a_slot_is_found_among_many_drops():
    network = P4Network(ROUTER, star())
    s1 = network.switch("s1")
    network.every(0.6, lambda: s1.add_entry("routes", ["10.0.0.3/32"], "drop"))
    [why] = network.simulate([FLOW | {"rate_mbps": 100}]).switches.why_dropped
    assert ["had no entry" in each for each in why.split("; for others, ")] == [True, False]


@pytest.mark.parametrize(
    ("link", "prepare", "end"),
    [
        ({"loss": 100}, None, "the lossy link from s1 to h3 lost it"),
        ({}, lambda n: n.fail("link:s1,h3"), "s1 dropped it: the link at port 3 was down"),
        ({}, lambda n: n.fail("switch:s1"), "it was lost at h1, whose link is down"),
        (
            {"delay": "5ms"},
            lambda n: n.every(0.003, lambda: n.time_s < 0.004 and n.fail("link:h3,s1")),
            "it was lost on the link from s1 to h3, which is down",
        ),
        (
            {},
            lambda n: n.switch("s1").set_queue_depth(0),
            "the full queue from s1 to h3 dropped it",
        ),
        (
            {},
            lambda n: n.switch("s1").add_entry("priorities", ["10.0.0.1"], "set_priority", [1]),
            "s1 dropped it: the priority was too high for --priority-queues 1",
        ),
        (
            {},
            lambda n: n.switch("s1").modify_entry("routes", ["10.0.0.3/32"], "forward", [2]),
            "h2 received it, but it is for the MAC address 00:00:0a:00:00:03",
        ),
    ],
)
def test_a_story_says_how_its_packet_ended(link, prepare, end):
    network = router(link)
    if prepare:
        prepare(network)
    assert steps(network.trace("h1", IP(dst="10.0.0.3")))[-1] == end


def test_a_story_says_that_a_host_would_refuse_a_wrong_checksum():
    packet = Ether() / IP(dst="10.0.0.3", chksum=1)
    assert steps(router().trace("h1", packet))[-1].endswith("but its IPv4 checksum is wrong")


def test_a_story_follows_copies_and_a_packet_that_the_controller_sends_back(tmp_path):
    text = f"table_add rules mirror 1 {ANY} => 2 5 1\nmirroring_add 5 3\n"
    text += f"table_add rules report 2 {ANY} => 1\ntable_add rules flood 3 {ANY} => 7 1"
    network = with_commands(tmp_path, text)
    s1, everyone = network.switch("s1"), frame((1 << 48) - 1)
    s1.on_packet_in(lambda each: s1.packet_out(each.payload, {"port": 1}))
    mirrored = network.trace("h1", everyone)
    assert len(mirrored) == 1
    assert {"s1 cloned it to session 5", "h2 received it", "h3 received it"} < {*steps(mirrored)}
    assert steps(network.trace("h2", everyone))[-3:] == [
        "s1 gave it to the controller",
        "s1 sent it out of port 1",
        "h1 received it",
    ]
    assert steps(network.trace("h3", everyone))[-1].endswith("multicast group 7 has no port")


def test_a_loop_stops_a_trace_with_the_start_of_its_story():
    network = P4Network(TOOLBOX, star())
    network.switch("s1").set_default("rules", "again")
    with pytest.raises(Runaway) as caught:
        network.trace("h1", frame())
    assert "s1 parsed it again" in caught.value.__notes__[0]


def test_tracing_changes_no_figure():
    def tables(trace):
        results = example().simulate(EXAMPLE / "flows.csv", duration=0.5, load=1, trace=trace)
        return [results.rows(each) for each in ("flows", "links", "transfers")], results.traces

    (plain, none), (traced, traces) = tables(0), tables(300)
    assert plain == traced
    assert none.empty and traces.groupby("flow").packet.max()["download"] == 300


def test_run_p4_traces_each_flow_s_and_each_capture_s_first_packets(tmp_path):
    write_pcap(tmp_path / "a.pcap", [(0, frame())] * 3)
    files = EXAMPLE / "main.p4", "--topology", EXAMPLE / "topology.json"
    (tmp_path / "f.csv").write_text("id,source,destination,rate_mbps\nf,h1,h3,0.1\n")
    more = "--flows", "f.csv", "--send", "h2=a.pcap", "--trace", 2, "--out", "out"
    lines = p4steer("run-p4", *files, *more, cwd=tmp_path).stdout.splitlines()
    titles = [f"Packet {n} of {flow}:" for flow in ("--send h2", "f") for n in (1, 2)]
    assert [each for each in lines if each.startswith("Packet")] == titles
    results = read_results(tmp_path / "out")
    assert results.stories() == lines[lines.index(titles[0]) : -1]
    assert results.traces.query("flow == 'f'").table.count() == 2 * 4
    with pytest.raises(InputError, match="--trace takes 0 to 1,000 packets"):
        example().simulate([FLOW], trace=-1)
