"""The verdict can fail: each fault is put into a running network, and must be caught and named."""

import json
import re
from dataclasses import replace

import pytest

from control_plane.p4runtime.client import schema_of
from control_plane.planning.model.plan import Decision
from control_plane.rules.rule import Rule
from control_plane.rules.rulebook import TABLES
from p4src.compiler import compiled_program
from p4steer.checking.verdict import judge
from p4steer.experiment.observations import CaptureCounts
from tests.builders import flow
from tests.lab import LAB_NETWORK, decide
from topologies.functions.function import TUNNEL_OVERHEAD_BYTES
from topologies.model import Function, Middlebox
from traffic.packets.sender import Sender


@pytest.fixture
def each(lab):
    """A flow that is inspected at b and reports at e."""
    return lab.install([flow("ae", "I")], [decide("abcde", 1, 4)])[0]


def tamper_with_sending(monkeypatch, number, change):
    """Send `change(frame)`, a list of frames, in place of one frame."""
    send = Sender._send

    async def tampered(sender, stream, at):
        if at != number:
            return await send(sender, stream, at)
        host, _, frame = stream.frame(at)
        sender.receiver.tallies[stream.flow.id].count_sent(frame)
        for changed in change(frame):
            sender._hosts[host].send(changed)

    monkeypatch.setattr(Sender, "_send", tampered)


def test_a_wrong_rule(lab, each):
    planned = lab.rulebook.hop_rule(each, 1)
    lab.write("modify", replace(planned, parameters={"port": lab.wiring.port["b", "x"]}))
    onward = {"port": lab.wiring.port["x", "d"]}
    lab.write("insert", replace(lab.rulebook.hop_rule(each, 2), switch="x", parameters=onward))
    verdict = lab.play()
    assert verdict.packets.misrouted == verdict.packets.delivered == 8
    assert verdict.mismatches[:3] == (
        "wrong rule on b: it has [redirect label=1 step=0 -> process_and_forward(port=4)], "
        "and flow f needs [redirect label=1 step=0 -> process_and_forward(port=2)]",
        "unplanned rule on x: [redirect label=1 step=1 -> forward(port=2)]",
        "flow f: 8 of 8 packets did not take the planned route and chain",
    )
    assert "link b to c carried 0 Mbit/s; planned 10" in verdict.mismatches
    assert "link b to x carried 10 Mbit/s; planned 0" in verdict.mismatches


@pytest.mark.parametrize("table", ["port", "probe", "route", "deliver", "classify"])
def test_a_standing_rule_that_no_packet_needs(lab, each, table):
    rule = next(rule for rule in lab.rulebook.standing("m") if rule.table == table)
    lab.write("delete", rule)
    assert lab.play().mismatches == (f"missing rule on m: the network needs [{rule}]",)


@pytest.mark.parametrize(
    "rule",
    [
        Rule("x", "outage", {}, "out_of_order", priority=1),
        Rule("x", "admit", {"label": 1, "microflow": 7}, "admitted"),
    ],
    ids=["outage", "admit"],
)
def test_a_stray_entry_off_the_route(lab, each, rule):
    lab.write("insert", rule)
    [mismatch] = lab.play().mismatches
    lab.write("delete", rule)
    assert mismatch.startswith(f"unplanned rule on x: [{rule.table} ")


def test_the_verdict_reads_every_table_of_the_program():
    assert set(TABLES) == {table.alias for table in schema_of(compiled_program()).tables}


def doing_nothing(tmp_path, *actions):
    """Our program, in which these actions are `inspect` under other names."""
    program = compiled_program()
    document = json.loads(program.pipeline.read_text())
    by_name = {each["name"].rpartition(".")[2]: each for each in document["actions"]}
    [chain] = (t for t in document["pipelines"][0]["tables"] if t["name"].endswith(".chain"))
    for action in map(by_name.get, actions):
        action["primitives"] = by_name["inspect"]["primitives"]
        chain["next_tables"][action["name"]] = chain["next_tables"][by_name["inspect"]["name"]]
    (tmp_path / "main.json").write_text(json.dumps(document))
    return replace(program, pipeline=tmp_path / "main.json")


def test_functions_that_do_nothing_where_no_link_shows_it(simulated, tmp_path):
    lab = simulated(LAB_NETWORK, doing_nothing(tmp_path, "compress", "encapsulate"), duration_s=0.1)
    flows = [flow("ae", "", 100), flow("ae", "A", 1, name="small"), flow("ae", "ID", name="last")]
    hops = {"f": None, "small": 1, "last": 4}
    lab.install(flows, [decide("abcde", hop, name=name) for name, hop in hops.items()])
    assert lab.play().mismatches == (
        "flow small: function A at b had the ratio 1; planned 0.6",
        "flow last: function D at e had the ratio 1; planned 2",
    )


def test_standard_tunnels_that_do_nothing(simulated, tmp_path):
    tunnels = [Function(p, "encapsulate", 1, size, p) for p, size in TUNNEL_OVERHEAD_BYTES.items()]
    box = Middlebox(100, tuple(TUNNEL_OVERHEAD_BYTES))
    switches = tuple(replace(each, middlebox=box) for each in LAB_NETWORK.switches)
    topology = replace(LAB_NETWORK, functions=tuple(tunnels), switches=switches)
    lab = simulated(topology, doing_nothing(tmp_path, *TUNNEL_OVERHEAD_BYTES), duration_s=0.02)
    for each in tunnels:
        tunnelled = replace(flow("ae"), chain=(each.id,), ratio=1 + each.overhead_bytes / 500)
        lab.install([tunnelled], [decide("abcde", 4)])
        assert any(f"{each.id} at e had the ratio 1;" in text for text in lab.play().mismatches)


def test_a_tunnel_that_does_nothing_to_packets_of_any_size(simulated, tmp_path):
    lab = simulated(LAB_NETWORK, doing_nothing(tmp_path, "encapsulate"), duration_s=0.1)
    lab.install([flow("ae", "T")], [decide("abcde", 4)])
    lab.play()
    seen = replace(lab.seen, capture=CaptureCounts(0, {}))
    assert judge(lab.rulebook, lab.plan, lab.flows, seen).mismatches == (
        "flow f: function T at e is a tunnel, and added no byte",
    )


@pytest.mark.parametrize(("rate", "load", "passed"), [(1100, 1, False), (550, 2, True)])
def test_a_short_slot_does_not_hide_a_middlebox_over_its_capacity(simulated, rate, load, passed):
    """The plan is to blame only if the flow's own rate is too much."""
    lab = simulated(LAB_NETWORK, duration_s=0.002, load=load, arrivals="even")
    [each] = lab.install([flow("aa", "I", rate=550, requests=1)], [decide("a", 0)])
    lab.flows = [replace(each, flow=replace(each.flow, rate_mbps=rate))]
    verdict = lab.play()
    assert (verdict.dropped, verdict.passed) == (0, passed)
    [found, unsettled] = (*verdict.mismatches, *verdict.notes)
    assert found.startswith("the middlebox at a served 1,100 Mbit/s; its capacity is 1,000, and")
    assert unsettled.startswith("the queue of the middlebox at a had not settled")


def test_a_middlebox_over_its_capacity(lab, each):
    lab.flows = [replace(each, flow=replace(each.flow, rate_mbps=1100))]
    mismatch = lab.play().mismatches[-1]
    assert re.fullmatch(
        r"the middlebox at b served 1,[01]\d\d Mbit/s; its capacity is 1,000", mismatch
    )


def test_a_switch_over_its_rule_budget(lab):
    [each] = lab.install([flow("ae", rules=600)], [decide("abcde")])
    visit = lab.rulebook.hop_rule(each, 2)
    lab.write("insert", replace(visit, match=visit.match | {"step": 1}))
    assert "the entries on c stand for 1200 rules; its budget is 1000" in lab.play().mismatches


def test_a_skipped_middlebox(lab, each):
    """Inspection changes no size, so only the trail and the function's counter can show it."""
    lab.write("modify", replace(lab.rulebook.hop_rule(each, 1), action="forward"))
    onward = [lab.rulebook.hop_rule(each, hop) for hop in (2, 3, 4)]
    lab.write("insert", *(replace(rule, match=rule.match | {"step": 0}) for rule in onward))
    verdict = lab.play()
    assert verdict.packets.misrouted == verdict.packets.delivered == 8
    assert "flow f: 8 of 8 packets skipped the middlebox that has I" in verdict.mismatches
    assert "flow f: function I at b counted 0 of 8 packets" in verdict.mismatches
    assert not any(mismatch.startswith("link") for mismatch in verdict.mismatches)


def test_one_lost_packet_among_many(lab, monkeypatch):
    lab.install([flow("ae", requests=100)], [decide("abcde")])
    tamper_with_sending(monkeypatch, 150, lambda frame: [])
    verdict = lab.play()
    assert verdict.mismatches == (
        "flow f: 1 of 200 packets were lost between the source host and a",
    )
    assert (verdict.packets.sent, verdict.packets.delivered) == (200, 199)


def test_packets_lost_on_a_link(lab, each):
    lab.write("modify", replace(lab.rulebook.hop_rule(each, 2), parameters={"port": 99}))
    verdict = lab.play(patience_s=1)
    assert "flow f: 8 of 8 packets were lost between c and d" in verdict.mismatches
    assert "controller c2 got 0 requests; planned 4" in verdict.mismatches


def test_a_missing_redirect_sends_requests_to_the_wrong_controller(lab, each):
    lab.write("delete", lab.rulebook.hop_rule(each, 2))
    verdict = lab.play(patience_s=1)
    assert verdict.mismatches[0].startswith("missing rule on c")
    assert [controller.requests for controller in verdict.controllers] == [0, 4, 0]


def test_a_loop_ends(lab, each):
    back = {"port": lab.wiring.port["d", "c"]}
    lab.write("modify", replace(lab.rulebook.hop_rule(each, 3), parameters=back))
    verdict = lab.play(patience_s=2)
    assert verdict.packets.delivered == 0
    assert 0 < lab.seen.link_bytes["d", "c"] <= 128 * lab.seen.link_bytes["a", "b"]


def test_a_function_with_the_wrong_ratio(lab):
    [each] = lab.install([flow("ae", "D")], [decide("abcde", 3, 4)])
    [rule, _] = lab.rulebook.chain_rules(each)
    lab.write("modify", replace(rule, parameters=rule.parameters | {"ratio": 3 << 15}))
    assert "link d to e carried 15 Mbit/s; planned 20" in lab.play().mismatches


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda frame: [frame[:-1] + bytes([frame[-1] ^ 1])], "1 of 8 packets arrived corrupted"),
        (lambda frame: [frame[:-1]], "1 of 8 packets arrived corrupted"),
        (lambda frame: [frame, frame], "1 of 8 packets arrived twice"),
    ],
    ids=["flipped bit", "truncated", "duplicated"],
)
def test_a_damaged_packet(lab, each, monkeypatch, change, named):
    tamper_with_sending(monkeypatch, 5, change)
    assert f"flow f: {named}" in lab.play().mismatches


def test_a_rejected_flow_that_gets_through(lab):
    [each] = lab.install([flow("ae")], [Decision("f", reason="no room")])
    drop = lab.rulebook.classifying(each)
    lab.write("modify", Rule("a", "classify", drop.match, "join", {"label": 0}, drop.priority))
    assert "flow f: is rejected, but a dropped 0 of its 4 packets, and 4 arrived" in (
        lab.play().mismatches
    )


@pytest.mark.parametrize(("factor", "passed"), [(1.019, True), (1.021, False), (0.979, False)])
def test_a_link_may_be_two_percent_off(lab, each, factor, passed):
    lab.play()
    link_bytes = lab.seen.link_bytes | {("a", "b"): factor * 10 * lab.seen.bytes_per_mbps}
    seen = replace(lab.seen, link_bytes=link_bytes)
    assert judge(lab.rulebook, lab.plan, lab.flows, seen).passed == passed
