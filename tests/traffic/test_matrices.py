"""Series of traffic matrices, in the layouts that they are published in."""

import logging
from itertools import pairwise
from string import ascii_lowercase

import pytest

import p4steer
from p4steer_base.errors import InputError
from tests.builders import network

LINE = network("abc")
EXPECTED = {"a-b": 1, "a-c": 2, "b-a": 3, "c-a": 5, "c-b": 6}


def load(tmp_path, text, topology=LINE, **settings):
    (tmp_path / "m").write_text(text)
    return p4steer.load_scenario(topology, tmp_path / "m", **{"rate_unit": "Mbit/s"} | settings)


def rates(scenario):
    return [{flow.id: flow.rate_mbps for flow in slot.flows} for slot in scenario.slots]


def native(demands, unit="unit = MBITPERSEC"):
    lines = "".join(f" {a}_{b} ( {a} {b} ) 1 {rate} UNLIMITED\n" for (a, b), rate in demands)
    head = "?SNDlib native format; type: network; version: 1.0"
    return f"{head}\nMETA (\n granularity = 5min\n {unit}\n)\nDEMANDS (\n{lines})\n"


def xml(demands, unit="<unit>MBITPERSEC</unit>"):
    lines = "".join(
        f'<demand id="{a}_{b}"><source>{a}</source><target>{b}</target>\n'
        f"<demandValue> {rate} </demandValue></demand>\n"
        for (a, b), rate in demands
    )
    head = '<?xml version="1.0"?>\n<network xmlns="http://sndlib.zib.de/network">'
    return f"{head}\n<meta>{unit}</meta>\n<demands>\n{lines}</demands></network>\n"


@pytest.mark.parametrize(
    "text",
    [
        "9.0e+00 1.0e+00 2.0e+00 3.0e+00 9.0e+00 0.0e+00 5.0e+00 6.0e+00 9.0e+00 \n",
        "# one line\n0,1,2,3,0,0,5,6,0,\n",
        "0 1 2\n3 0 0\n\n5 6 0\n",
        "0,1,2,\n3,0,,\n5,6,0,\n",
        "-;1,0;2\n3;-;0\n5;6,00;-\n",
        ",c,a,b\nb,0,3,\na,2,,1\nc,,5,6\n",
        "from\\to\ta\tb\tc\na\t0\t1\t2\nb\t3\t0\t0\nc\t5\t6\t0\n",
        ",C,A,B\nB,0,3,\nA,2,,1\nC,,5,6\n",
        "c,b,a,from,total\n2,1,0,a,3\n0,0,3,b,3\n0,6,5,c,11\n",
        "c b a\n0 6 5\n0 0 3\n2 1 0\n",
        "b 0 3 0\na 1 0 2\nc 6 5 0\n",
        "2020-05-01 00:05 0 1 2 3 0 0 5 6 0\n",
        "t,p,q,r,s,u,v,w,x,y\n00:05,0,1,2,3,0,0,5,6,0\n",
        "when,C->B,a_b,a to c,b-a,c:a,total\nnoon,6,1,2,3,5,17\n",
        "x2_0;x2_1;x0_1;x0_2;x1_0\n5;6,0;1;2;3\n",
    ],
)
def test_a_matrix_is_read_row_by_row_without_its_diagonal(tmp_path, text):
    assert rates(load(tmp_path, text)) == [EXPECTED]


@pytest.mark.parametrize(
    "text",
    [
        "time,OD_1-1,OD_1-2,OD_2-1,OD_2-2\n2020-05-01 00:00,0,30,5,0\n2020-05-01 00:05,0,40,5,0\n",
        "0 0 0 0 0  30 28 29 27 31  5 6 6 4 5  0 0 0 0 0\n"
        "0 0 0 0 0  40 38 39 37 41  5 6 6 4 5  0 0 0 0 0\n",
    ],
)
@pytest.mark.parametrize("names", ["ab", "01", "12"])
def test_a_table_of_pairs_and_abilene_s_five_numbers_a_pair(tmp_path, text, names):
    there, back = "-".join(names), "-".join(names[::-1])
    expected = [{there: 30, back: 5}, {there: 40, back: 5}]
    assert rates(load(tmp_path, text, network(names))) == expected
    with pytest.raises(InputError, match="line 1: the rates have no unit; give one with --rate-u"):
        load(tmp_path, text, network(names), rate_unit=None)


@pytest.mark.parametrize("text", ["0 40 0  0 0 0  0 0 0", "0 40 0\n0 0 0\n0 0 0"])
@pytest.mark.parametrize(
    ("names", "flow", "order"),
    [("021", "0-1", "0, 1 and 2"), (["s0", "s2", "s1"], "s0-s2", "s0, s2 and s1")],
)
def test_switches_listed_out_of_order_get_a_warning_with_the_order_used(
    tmp_path, caplog, text, names, flow, order
):
    topology = {"links": [[a, b, "1 Gbps"] for a, b in pairwise(names)]}
    assert rates(load(tmp_path, text, topology)) == [{flow: 40}]
    assert f"the rows and columns are taken as {order}." in caplog.text


@pytest.mark.parametrize(
    "text",
    ["Gbps,a,b\na,0,2\nb,0,0", "Rates (Gbit/s)\n0,2,0,0", "time,a-b (Gbps),b-a (Gbps)\n1:00,2,0"],
)
def test_a_title_or_header_may_state_the_unit(tmp_path, text):
    for unit in (None, "Gbit/s"):
        assert rates(load(tmp_path, text, network("ab"), rate_unit=unit)) == [{"a-b": 2000}]
    with pytest.raises(InputError, match="and --rate-unit give the rates different units"):
        load(tmp_path, text, network("ab"))


def test_a_table_of_many_pairs_is_told_from_flows_with_a_misspelt_header(tmp_path):
    ends = range(1, 27)
    text = ",".join(f"OD_{a}-{b}" for a in ends for b in ends) + "\n" + "1," * 26**2
    with pytest.raises(InputError, match="the rates have no unit"):
        load(tmp_path, text, network(ascii_lowercase), rate_unit=None)
    with pytest.raises(InputError, match="unknown column 'sorce'"):
        load(tmp_path, "sorce,destinaton,rate_mbps\na,b,1", network("ab"), rate_unit=None)


def test_the_rate_unit_is_also_that_of_a_flows_table_s_bare_rates(tmp_path, caplog):
    text = "source,destination,rate,actual\na,b,500,600\nb,c,2 Mbps,\n"
    flows = load(tmp_path, text, rate_unit="kbit/s").flows
    assert [(each.rate_mbps, each.actual_mbps) for each in flows] == [(0.5, 0.6), (2, None)]
    table = [{"src": "a", "dst": "b", "rate": 500}]
    assert rates(p4steer.load_scenario(LINE, table, rate_unit="kbit/s")) == [{"f0": 0.5}]
    assert not caplog.text


@pytest.mark.parametrize("flows", [None, [{"src": "a", "dst": "b", "rate_mbps": 1}]])
def test_a_number_of_demands_without_any_is_said_to_have_no_effect(caplog, flows):
    p4steer.load_scenario(LINE, flows)
    assert not caplog.text
    p4steer.load_scenario(LINE, flows, demands=40)
    assert "--demands has no effect" in caplog.text


def test_a_matrix_of_zeros_is_still_a_slot_when_the_flows_are_saved(tmp_path):
    scenario = load(tmp_path, "0 0 0 0\n0 1 0 0\n0 0 0 0\n", topology := network("ab"))
    p4steer.plan(topology, scenario.slots, out=tmp_path / "out")
    again = p4steer.load_scenario(topology, tmp_path / "out/flows.csv")
    assert rates(again) == [{}, {"a-b": 1}, {}]


def test_a_folder_has_a_slot_for_each_totem_matrix(tmp_path):
    unit = '<units><unit type="delay" value="ms"/><unit type="bandwidth" value="kbps"/></units>'
    text = (
        f'<?xml version="1.0"?>\n<TrafficMatrixFile><info>{unit}</info><IntraTM ASID="7">\n'
        '<src id="a"><dst id="a">9</dst><dst id="c">30000</dst></src></IntraTM></TrafficMatrixFile>'
    )
    (tmp_path / "tm-08-00.xml").write_text(text)
    (file := tmp_path / "tm-08-15.xml").write_text(text.replace("30000", "500"))
    assert rates(p4steer.load_scenario(LINE, tmp_path)) == [{"a-c": 30}, {"a-c": 0.5}]
    for old, new, message in (
        ('"c"', '"d"', "a to d: unknown node 'd'"),
        ("TrafficMatrixFile", "domain", "is XML that begins with <domain>"),
        (unit, "", "the rates have no unit"),
    ):
        file.write_text(text.replace(old, new))
        with pytest.raises(InputError, match=message):
            p4steer.load_scenario(LINE, file)
    assert rates(p4steer.load_scenario(LINE, file, rate_unit="bit/s")) == [{"f0": 0.03}]


def test_switches_may_be_named_by_numbers(tmp_path):
    for text in ("0 1\n2 0\n", ",1,0\n1,0,2\n0,1,0\n", "0 1 2 0\n"):
        assert rates(load(tmp_path, text, network("01"))) == [{"0-1": 1, "1-0": 2}]


@pytest.mark.parametrize(("unit", "mbps"), [("bit/s", 4e-6), ("kbyte/s", 0.032), ("2.5Gbps", 1e4)])
def test_the_rate_unit_scales_every_rate(tmp_path, unit, mbps):
    assert rates(load(tmp_path, "0 4 0 0", network("ab"), rate_unit=unit)) == [{"a-b": mbps}]


def test_a_pair_is_the_same_flow_in_every_slot(tmp_path):
    text, topology = (
        "0 1 2 3 0 4 5 6 0\n0 0 0 0 0 0 0 0 0\n0 0 7 0 0 8 9 1 0\n",
        network("abc", {"b": "ABCD"}),
    )
    first, empty, last = load(tmp_path, text, topology).slots
    kinds = [{(f.identity, f.chain, f.rules) for f in slot.flows} for slot in (first, last)]
    assert (len(first.flows), empty.flows, len(last.flows)) == (6, (), 4)
    assert kinds[1] < kinds[0]
    assert all(flow.chain for flow in first.flows)
    assert load(tmp_path, text, topology, slots=1).slots == (first,)
    plain = load(tmp_path, text, topology, no_chains=True)
    assert {(flow.chain, flow.ratio) for flow in plain.flows} == {((), 1)}
    assert plain.topology == topology


def test_a_series_keeps_every_demand_unless_told_a_number(tmp_path, caplog):
    text = " ".join(map(str, range(64)))
    assert len(load(tmp_path, text, network("abcdefgh")).flows) == 56
    assert len(load(tmp_path, text, network("abcdefgh"), demands=40).flows) == 40
    with caplog.at_level(logging.WARNING):
        fewer = load(tmp_path, "0 9 1 0 0 0 0 0 0\n0 1 2 0 0 7 0 0 0\n", demands=2)
    assert rates(fewer) == [{"a-b": 9}, {"a-b": 1, "b-c": 7}]
    assert "taking the 2 largest of 3 demands, 85% of the traffic" in caplog.text


def test_made_up_requests_fill_no_controller(tmp_path):
    scenario = load(tmp_path, "0 1 2 3 0 4 5 6 0", network("abc", requests=42))
    assert [flow.requests for flow in scenario.flows] == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        ("0 1 2 3 0 4 5 6 0\n0 1 2 3 0 4 5 6\n", {}, "m: line 2: has 8 numbers, but with 3 sw"),
        ("0 1 2 3\n0 1 2 3\n", {}, "m: line 1: has 4 numbers, but with 3 switches"),
        ("0 1 2\n0 1\n1 2 0\n", {}, "m: line 2: has 2 numbers"),
        ("0 1 2\n0 1 2\n", {}, "m: line 2: the table is 2 × 3, and there are 3 switches"),
        ("\n0 1 2 3 0 -4 5 6 0\n", {}, "m: line 2: b to c: '-4' is not a finite number from 0"),
        ("0 1 2 3 0 nan 5 6 0\n", {}, "m: line 1: b to c: 'nan'"),
        (",a,b,d\na,0,1,2\nb,3,0,0\nc,5,6,0\n", {}, "m: line 1: unknown switch 'd'"),
        (",a,b,c\na,0,1,2\na,3,0,0\nc,5,6,0\n", {}, "m: line 3: names the switch 'a' twice"),
        ("0;1,250;2\n3;0;0\n5;6;0\n", {}, "m: line 1: a to b: '1,250' is ambiguous"),
        ("t,a-b,b-a\n1:00,2,3\nTotal,2,3\n", {}, "m: line 3: begins with 'Total', not a time"),
        ("t,a-b,a_b\n1,2,3\n", {}, "m: line 1: names a pair of switches twice"),
        ("t,a-b,b-a\n1,2,3\n2,2\n", {}, "m: line 3: has 2 cells, but the header has 3"),
        ("1 0 0 0 1 0 0 0 1\n", {}, "m: has no demands above 0 between different switches"),
        ("0 1 2 3 0 4 5 6 0\n", {"rate_unit": None}, "m: line 1: the rates have no unit"),
        ("0 1 2 3 0 4 5 6 0\n", {"rate_unit": "MB/s"}, "--rate-unit takes a unit such as"),
        ("source,destination,rate_mbps\na,b,1\n", {}, "--rate-unit is for"),
        (native([("ab", 1)]), {}, "--rate-unit is for"),
        ("source,destination,rate_mbps\na,b,1", {"rate_unit": None, "no_chains": True}, "--no-ch"),
    ],
)
def test_a_bad_matrix_is_refused_with_its_place(tmp_path, text, settings, message):
    with pytest.raises(InputError) as error:
        load(tmp_path, text, **settings)
    assert message in str(error.value)


@pytest.mark.parametrize("write", [native, xml])
def test_a_folder_has_a_slot_for_each_sndlib_matrix(tmp_path, write):
    (tmp_path / "m-10.dat").write_text(write([("ab", 3), ("aa", 9), ("ab", 1)]))
    (tmp_path / "m-9.dat").write_text(write([]))
    (tmp_path / "m-8.dat").write_text(write([("ca", 2), ("ab", 1)]))
    (tmp_path / "README").write_text("Three matrices")
    expected = [{"c-a": 2, "a-b": 1}, {}, {"a-b": 4}]
    assert rates(p4steer.load_scenario(LINE, tmp_path)) == expected
    for text, message in (
        (write([("ab", 1), ("ba", -1)]), r"m-9.dat: line 8: .*'-1' is not a finite number"),
        (write([("ab", 1)], ""), r"m-9.dat: line [67]: .*the rates have no unit"),
        ("", "m-9.dat: line 1: does not begin as the others do"),
    ):
        (tmp_path / "m-9.dat").write_text(text)
        with pytest.raises(InputError, match=message):
            p4steer.load_scenario(LINE, tmp_path)
    (tmp_path / "m-9.dat").write_text(write([("ab", 500)], ""))
    assert rates(p4steer.load_scenario(LINE, tmp_path, rate_unit="kbit/s"))[1] == {"a-b": 0.5}


def test_a_series_runs_on_the_simulator(tmp_path):
    (tmp_path / "m").write_text("0 1 2 3 0 4 5 6 0\n0 0 0 0 0 0 0 0 0\n0 0 7 0 0 8 9 1 0\n")
    results = p4steer.simulate(LINE, tmp_path / "m", rate_unit="Mbit/s", duration_s=0.05)
    assert results.passed
    assert (results.slots.delivered > 0).tolist() == [True, False, True]
