"""Topologies, entries and programs, as users have them and as they get them wrong."""

import binascii
import json
import shutil
import zlib

import pytest

from p4src.compiler import COMPILER, CompileError
from p4steer import InputError, P4Network, load_scenario
from p4steer.own_p4.settings import NetworkSettings
from p4steer.own_p4.topology import read_lab
from tests.data_plane.small_programs import PROGRAMS as SMALL
from tests.p4steer.own_p4.labs import (
    ANY,
    ROUTER,
    TOOLBOX,
    frame,
    receivers,
    star,
    with_commands,
    with_entries,
)

needs_p4c = pytest.mark.skipif(not shutil.which(COMPILER), reason=f"needs {COMPILER}")


def lab(**document):
    return read_lab(document, NetworkSettings())


def test_p4_utils_numbers_ports_in_the_order_of_names_and_the_cpu_s_last():
    links = [["s1", "s10"], ["s1", "s2"], ["h2", "s1"], ["h1", "s1", {"port2": 2}]]
    switches = {"s1": {"cpu_port": True}, "s2": {"cpu_port": "64"}, "s10": {}}
    cabling = lab(topology={"hosts": ["h1", "h2"], "switches": switches, "links": links}).cabling
    ports = {e.end.node: e.start.number for e in cabling.links if e.start.node == "s1"}
    assert ports == {"h2": 1, "h1": 2, "s2": 3, "s10": 4}
    assert cabling.cpu_ports == {"s1": 5, "s2": 64, "s10": 510}


@pytest.mark.parametrize(
    ("strategy", "ip", "other", "next_hop"),
    [
        ("l2", "10.0.0.7", "10.0.0.1", "00:00:0a:00:00:01"),
        ("mixed", "10.0.2.7", "10.0.1.1", "00:01:0a:00:02:07"),
        ("l3", "10.2.7.2", "10.1.1.2", "00:01:0a:02:07:02"),
    ],
)
def test_p4_utils_strategies_give_their_addresses(strategy, ip, other, next_hop):
    network = {"hosts": ["h7", "web"], "switches": ["s2", "s1"], "assignment_strategy": strategy}
    hosts = lab(topology=network | {"links": [["h7", "s2"], ["web", "s1"]]}).hosts
    assert (hosts["h7"].ip, hosts["web"].ip) == (ip, other)
    assert hosts["h7"].next_hop_mac(other, hosts["web"]) == next_hop


def test_a_host_s_commands_give_its_gateway_and_are_not_run(tmp_path):
    commands = ["route add default gw 10.0.1.9 dev eth0", "arp -i eth0 -s 10.0.1.9 8:0:0:0:1:0"]
    own = {"ip": "10.0.1.1/24", "commands": [*commands, f"touch {tmp_path}/ran"]}
    network = P4Network(ROUTER, star() | {"hosts": {"h1": own, "h2": {}, "h3": {}}})
    assert network.host("h1").next_hop_mac("10.0.2.2", network.host("h2")) == "08:00:00:00:01:00"
    assert not (tmp_path / "ran").exists()


def test_links_have_their_own_settings_or_the_defaults():
    own = {"bw": 20, "delay": "5ms", "loss": 1, "max_queue_size": 100}
    links = [["h1", "s1", own], ["h2", "s1", 3, 0.5], ["h3", "s1"]]
    found = lab(**star() | {"links": links}).cabling.links[::2]
    assert [(e.mbps, e.delay_ms, e.loss, e.queue_bytes) for e in found] == [
        (20, 5, 0.01, 151_400),
        (0.5, 3, 0, 150_000),
        (1000, 0, 0, 150_000),
    ]


def test_the_planner_and_the_lab_read_a_link_alike(tmp_path):
    links = [["s1-p2", "s2", {"delay": 500}], ["s2", "s3-p7", 3, "1 Gbps"]]
    network = {"switches": ["s1", "s2", "s3"], "links": links, "default_bw": 40}
    (path := tmp_path / "p4app.json").write_text(json.dumps(network))
    planned = [(e.a, e.b, e.capacity_mbps, e.delay_ms) for e in load_scenario(path).topology.links]
    run = [(e.start.node, e.end.node, e.mbps, e.delay_ms) for e in lab(**network).cabling.links]
    assert planned == run[::2] == [("s1", "s2", 40, 0.5), ("s2", "s3", 1000, 3)]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"links": [["h1", "s11-p1"]]}, r"links\[0\]: unknown host or switch 's11'; did you mean"),
        ({"links": [["h1", "s1-p1"], ["h2", "s1-p1"]]}, r"links\[1\]: port 1 of s1 is taken"),
        ({"links": [["h1", "s1-p511"]]}, "has the ports 0 to 510, not 511"),
        ({"links": [["h1", "s1", {"bw": "fast"}]]}, r"links\[0\]: bw must be"),
        ({"links": [["h1", "s1"], ["h1", "s1"]]}, "is a second link of h1"),
        ({"links": [["h1", "s1"]]}, "hosts.h2: has no link"),
        ({"hosts": {"h1": {"ip": "10.0.1"}, "h2": {}, "h3": {}}}, "hosts.h1: '10.0.1' is not an"),
        ({"switches": {"s1": {"cli_input": "gone.txt"}}}, "s1.cli_input: there is no file"),
        ({"routers": {"r1": {}}}, "only hosts and P4 switches"),
    ],
)
def test_a_bad_topology_is_refused_with_its_place(change, message):
    with pytest.raises(InputError, match=message):
        lab(**star() | change)


def test_a_misspelt_key_is_named_once(caplog):
    links = [[f"h{n}", "s1", {"dealy": "1ms", "weight": 2}] for n in (1, 2, 3)]
    lab(**star(cli_inputs="s1.txt") | {"links": links})
    switch, link = caplog.messages
    assert "switches.s1: ignoring the unknown key 'cli_inputs'; did you mean 'cli_input'?" in switch
    assert "links[0]: ignoring the unknown key 'dealy'; did you mean 'delay'?" in link


def test_the_command_line_s_lowest_priority_wins_and_the_json_s_highest(tmp_path):
    text = (
        f"table_add rules forward 1 {ANY} => 2 1\ntable_add rules forward 1 2&&&2 0->0x9000 => 3 9"
    )
    assert receivers(with_commands(tmp_path, text), frame()) == ["h2"]
    entries = [
        {"table": "Inward.rules", "match": {"ingress_port": 1} | match, "priority": priority}
        | {"action_name": "Inward.forward", "action_params": {"port": port}}
        for match, port, priority in (({}, 2, 1), ({"destination": [2, 2]}, 3, 9))
    ]
    network = with_entries(tmp_path, table_entries=entries)
    assert (receivers(network, frame(2)), receivers(network, frame(4))) == (["h3"], ["h2"])


def test_both_files_set_up_multicast_and_mirroring(tmp_path):
    flood = "table_set_default rules flood 7 // to all\nmc_mgrp_create 7\n"
    flood += (
        "mc_node_create 0 1 2\nmc_node_create 1 3 2\nmc_node_associate 7 0\nmc_node_associate 7 1"
    )
    assert receivers(with_commands(tmp_path, flood), frame()) == ["h2", "h2", "h3"]
    mirror = "# a comment\ntable_set_default rules mirror 2 5\nmirroring_add 5 3"
    assert receivers(with_commands(tmp_path, mirror), frame()) == ["h2", "h3"]
    replicas = [{"egress_port": 3.0, "instance": 1}]
    network = with_entries(
        tmp_path,
        multicast_group_entries=[{"multicast_group_id": 1, "replicas": replicas}],
        clone_session_entries=[{"clone_session_id": 1, "replicas": replicas * 2}],
    )
    network.switch("s1").set_default("rules", "flood", [1])
    assert receivers(network, frame()) == ["h3"]
    network.switch("s1").set_default("rules", "mirror", [2, 1])
    assert receivers(network, frame()) == ["h2", "h3", "h3"]


def test_a_meter_may_allow_under_one_packet_a_second(tmp_path):
    text = "table_set_default rules police 2\nmeter_set_rates limits 1 0.0000005:1 0.0000005:1"
    network = with_commands(tmp_path, text)
    for second in range(8):
        network.send("h1", frame(), after_s=second + 0.1)
    network.run()
    assert [int(each.time) for each in network.received("h2")] == [0, 2, 4, 6]


def test_each_bad_command_is_refused_with_its_line(tmp_path):
    lines = {
        "table_add route forward 10.0.0.0/8 => 1 1": "table 'route'; did you mean 'routes'?",
        "table_add routes forwards 10.0.0.0/8 => 1 1": "unknown action 'forwards'; did you mean",
        "table_add routes forward 10.0.0.0/8 => 1 512": "port has 9 bits, and '512' does not fit",
        "table_add routes forward 10.0.0.0/33 => 1 1": "32 bits, and a prefix of 33 does not fit",
        "table_add routes forward 10.0.0.1 => 1 1": "is lpm, and takes a value and its prefix",
        "table_add routes forward 10.0.0/8 => 1 1": "or an address, not '10.0.0'",
        "table_add routes forward 10.0.0.0/8 => 1": "are mac, port, and this gives 1",
        "mirroring_add 5": "mirroring_add takes SESSION PORT",
        "mc_node_associate 1 0": "has not been created",
        "table_ad routes": "unknown command 'table_ad'; did you mean 'table_add'?",
    }
    with pytest.raises(InputError) as caught:
        with_commands(tmp_path, "\n".join(lines), ROUTER)
    for at, (problem, cause) in enumerate(zip(caught.value.problems, lines.values(), strict=True)):
        assert problem.startswith(f"{tmp_path}/s1.txt: line {at + 1}: ")
        assert cause in problem


def test_each_bad_json_entry_is_refused_with_its_place(tmp_path):
    good = {"table": "routes", "match": {"destination": ["10.0.0.0", 8]}, "action_name": "drop"}
    changes = [
        ({"table": "Inward.nothing"}, "unknown table 'Inward.nothing'"),
        ({"match": {"destination": [1 << 32, 8]}}, "has 32 bits, and 4294967296 does not fit"),
        ({"action_name": "forward"}, "the parameter mac of Inward.forward is missing"),
        ({"priority": 3}, "take no priority"),
        ({"matches": {}}, "unknown key 'matches'; did you mean 'match'?"),
        ({}, "exists"),
    ]
    with pytest.raises(InputError) as caught:
        with_entries(tmp_path, ROUTER, table_entries=[good, *(good | e for e, _ in changes)])
    for at, (problem, (_, cause)) in enumerate(zip(caught.value.problems, changes, strict=True)):
        assert problem.startswith(f"{tmp_path}/s1.json: table_entries[{at + 1}]: ")
        assert cause in problem


def test_a_switch_may_run_another_program_and_paths_start_above_the_topology(tmp_path):
    for folder in ("build", "topo"):
        (tmp_path / folder).mkdir()
    for source, name in ((ROUTER, "router"), (TOOLBOX, "toolbox")):
        for end, new in ((".json", ".json"), (".p4info.txtpb", ".p4.p4info.txtpb")):
            shutil.copy(source.parent / f"compiled/main{end}", tmp_path / f"build/{name}{new}")
    (tmp_path / "topo/s1.json").write_text('{"bmv2_json": "build/router.json"}')
    switches = {"s1": {"runtime_json": "topo/s1.json"}, "s2": {"program": "build/toolbox.json"}}
    (tmp_path / "topo/t.json").write_text(json.dumps(star() | {"switches": switches}))
    for given in ("router", "toolbox"):
        network = P4Network(tmp_path / f"build/{given}.json", tmp_path / "topo/t.json")
        assert [network.switch(each).program.stem for each in switches] == ["router", "toolbox"]
    with pytest.raises(InputError, match="its switches run router and toolbox, and none runs main"):
        P4Network(ROUTER, tmp_path / "topo/t.json")


def test_a_program_that_cannot_run_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    (source := tmp_path / "mine.p4").write_text("// #include <tna.p4>\n#include <v1model.p4>\n")
    with pytest.raises(CompileError, match=r"mine\.p4: needs compiling, and p4c-bm2-ss is not on"):
        P4Network(source, star())
    source.write_text("/* one\ntwo */\n#include <psa.p4>\n")
    with pytest.raises(InputError, match=r"mine\.p4: line 3: is written for the architecture psa"):
        P4Network(source, star())
    (compiled := tmp_path / "mine.json").write_text("{}")
    with pytest.raises(InputError, match=r"mine\.json: has no P4Info beside it"):
        P4Network(compiled, star())
    for architecture, message in (("pna", "is written for the arch"), ("v1model", "not a v1model")):
        (tmp_path / "mine_p4rt.txt").write_text(f'pkg_info {{ arch: "{architecture}" }}')
        with pytest.raises(InputError, match=rf"mine\.json: {message}"):
            P4Network(compiled, star())


@needs_p4c
def test_p4c_compiles_a_source_or_names_its_mistake(tmp_path):
    (source := tmp_path / "my router.p4").write_text(ROUTER.read_text())
    network = P4Network(source, star())
    network.switch("s1").set_default("routes", "forward", [1, 3])
    assert receivers(network, frame(kind=0x800)) == ["h3"]
    source.write_text(ROUTER.read_text().replace("h.ip.ttl - 1;", "h.ip.ttl - 1"))
    with pytest.raises(CompileError, match=r"my router\.p4\(26\):.*syntax error"):
        P4Network(source, star())


def test_the_tutorials_old_files_give_their_addresses_and_put_hosts_ports_first():
    links = [["h4", "s1"], ["s1", "s2"], ["s2", "h7"], ["s10", "s1"]]
    found = lab(hosts=["h4", "h7"], switches={"s1": {}, "s2": {}, "s10": {}}, links=links)
    assert [(e.ip, e.mac) for e in found.hosts.values()] == [
        ("10.0.1.4", "00:00:00:00:01:04"),
        ("10.0.2.7", "00:00:00:00:02:07"),
    ]
    assert found.hosts["h4"].next_hop_mac("10.0.2.7", found.hosts["h7"]) == "00:00:00:00:01:04"
    assert [e.start.number for e in found.cabling.links[2:]] == [3, 2, 1, 0, 1, 2]


@pytest.mark.parametrize(
    ("strategy", "addresses"),
    [
        (None, ["10.0.0.3/8", "10.0.0.1/8", "10.0.0.2/8"]),
        ("l2", ["10.0.0.1/16", "10.0.0.2/16", "10.0.0.7/16"]),
        ("mixed", ["10.0.1.1/24", "10.0.1.2/24", "10.0.2.7/24"]),
        ("l3", ["10.1.1.2/24", "10.1.2.2/24", "10.2.7.2/24"]),
    ],
)
def test_hosts_of_any_name_get_the_addresses_that_p4_utils_gives(strategy, addresses):
    links = [["server", "s1"], ["client", "s1"], ["s2", "h7"], ["s1", "s2"]]
    network = {"hosts": ["server", "client", "h7"], "switches": ["s2", "s1"], "links": links}
    hosts = lab(topology=network | {"assignment_strategy": strategy}).hosts
    assert [f"{each.ip}/{each.prefix_length}" for each in hosts.values()] == addresses


def test_entries_are_modified_and_deleted_by_handle_and_what_only_prints_is_passed_over(
    tmp_path, caplog
):
    """BMv2 gives a freed handle out again with 1 more in its top byte."""
    lines = [
        *(f"table_add routes forward 10.0.0.{n}/32 => 1 1" for n in (1, 2)),
        *("table_delete routes 0", "table_add routes drop 10.0.0.3/32 =>"),
        *("table_modify routes forward 1 => 5 2", "table_modify routes forward 16777216 6 3"),
        *("table_dump routes", "show_tables", "counter_read none 0", "port_add veth9 9"),
    ]
    entries = with_commands(tmp_path, "\n".join(lines), ROUTER).switch("s1").entries("routes")
    assert [(*e.match.values(), e.parameters["port"]) for e in entries.itertuples()] == [
        ("10.0.0.2/32", 2),
        ("10.0.0.3/32", 3),
    ]
    assert ["line 10: port_add has no effect" in each for each in caplog.messages] == [True]
    with pytest.raises(InputError, match="line 11: entry 0 has not been created"):
        with_commands(tmp_path, "\n".join([*lines, "table_delete routes 0"]), ROUTER)


@pytest.mark.parametrize(
    ("more", "hosts"),
    [
        ("mc_node_update 0 3", ["h3", "h3"]),
        ("mc_node_dissociate 7 1", ["h2"]),
        ("mc_node_destroy 0\nmc_node_create 5 2 3\nmc_node_associate 7 0", ["h2", "h3", "h3"]),
        ("mc_mgrp_destroy 7", []),
        ("table_set_default rules mirror 2 0\nmirroring_add 0 3", ["h2", "h3"]),
        ("table_set_default rules mirror 2 0\nmirroring_add 0 3\nmirroring_delete 0", ["h2"]),
        (
            "table_set_default rules mirror 1 4\nmirroring_add_mc 4 7\nmc_node_update 1",
            ["h1", "h2"],
        ),
    ],
)
def test_multicast_nodes_and_mirrors_can_be_changed(tmp_path, more, hosts):
    text = "table_set_default rules flood 7\nmc_mgrp_create 7\nmc_node_create 0 2\n"
    text += "mc_node_create 1 3\nmc_node_associate 7 0\nmc_node_associate 7 1\n"
    assert receivers(with_commands(tmp_path, text + more), frame()) == hosts


def test_the_command_line_fills_action_profiles(tmp_path):
    text = """
        act_prof_create_member shared choose 11
        table_indirect_create_member second choose_sum 20 2
        act_prof_modify_member shared choose 0 12
        table_indirect_add first 1 => 1
        table_indirect_set_default first 0
        table_indirect_add second 0&&&0 => 0 5
        act_prof_create_member groups choose 30
        act_prof_create_member groups choose 31
        act_prof_create_member groups choose 32
        act_prof_create_member groups choose 33
        act_prof_create_group groups
        act_prof_create_group groups
        act_prof_delete_group groups 0
        act_prof_add_member_to_group groups 0 1
        act_prof_add_member_to_group groups 1 1
        act_prof_add_member_to_group groups 2 1
        table_indirect_add_member_to_group grouped 3 1
        act_prof_remove_member_from_group groups 2 1
        act_prof_delete_member groups 3
        table_indirect_add_with_group grouped 1 => 1
        table_indirect_set_default_with_group grouped 1
        act_prof_dump groups
    """
    network = with_commands(tmp_path, text, SMALL / "selectors/main.p4")
    network.switch("s1").add_entry("own", [1], "choose", [40])

    def chosen(key):
        network.send("h1", [frame(n, size=14) + bytes([key, 0]) for n in range(20)])
        network.run()
        return {tuple(each.original[16:20]) for each in network.received("h2")}

    assert chosen(1) == {(22, 12, 30, 40), (22, 12, 31, 40)}
    assert chosen(2) == {(12, 12, 30, 30), (12, 12, 31, 31)}


@pytest.mark.parametrize(
    ("line", "at", "expected"),
    [
        ("", slice(22, 26), lambda data: zlib.crc32(b"\x20\xc0").to_bytes(4)),
        (
            "set_crc16_parameters calc 0x1021 ffff 0 false False",
            slice(20, 22),
            lambda data: binascii.crc_hqx(data[:14] + b"\x80", 0xFFFF).to_bytes(2),
        ),
        (
            "set_crc32_parameters calc_0 0x04c11db7 0xffffffff 0x0000ffff true 1",
            slice(22, 26),
            lambda data: (zlib.crc32(b"\x20\xc0") ^ 0xFFFF0000).to_bytes(4),
        ),
    ],
)
def test_a_custom_crc_takes_its_parameters(tmp_path, line, at, expected):
    network = with_commands(tmp_path, line, SMALL / "externs/main.p4")
    network.send("h1", sent := frame(0x123456, size=14) + b"\x08\x83")
    network.run()
    assert network.received("h2")[0].original[at] == expected(sent)


def test_a_negative_number_is_in_two_s_complement(tmp_path):
    entry = {"table": "routes", "match": {"destination": [-2, 32]}, "action_name": "forward"}
    network = with_entries(tmp_path, ROUTER, table_entries=[entry | {"action_params": [-1, -256]}])
    [row] = network.switch("s1").entries("routes").itertuples()
    assert [*row.match.values()] == ["255.255.255.254/32"]
    assert row.parameters == {"mac": "ff:ff:ff:ff:ff:ff", "port": 256}
    with pytest.raises(InputError, match="port has 9 bits, and -257 does not fit"):
        with_entries(tmp_path, ROUTER, table_entries=[entry | {"action_params": [1, -257]}])


@pytest.mark.parametrize("lacking", [["priority"], ["priority", "parser_error", "checksum_error"]])
def test_a_program_runs_without_the_metadata_that_an_older_p4c_lacked(tmp_path, lacking):
    program = json.loads((ROUTER.parent / "compiled/main.json").read_text())
    [standard] = (each for each in program["header_types"] if each["name"] == "standard_metadata")
    standard["fields"] = [each for each in standard["fields"] if each[0] not in lacking]
    del program["checksums"][0]["verify"]
    (tmp_path / "old.json").write_text(json.dumps(program))
    shutil.copy(ROUTER.parent / "compiled/main.p4info.txtpb", tmp_path / "old.p4info")
    network = with_commands(tmp_path, "table_set_default routes forward 1 3", tmp_path / "old.json")
    assert receivers(network, frame(kind=0x800)) == ["h3"]
