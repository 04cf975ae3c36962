"""SNDlib's units, directions and modules, and its XML."""

from dataclasses import replace

import pytest

from control_plane.planning.planner import plan_slot
from p4steer.inputs.scenario import load_scenario
from p4steer_base.errors import InputError
from tests.topologies.samples import SNDLIB, SNDLIB_XML, demands, links


def native(*link_records, demand=5, before="", after=""):
    records = "\n".join(link_records)
    return (
        f"?SNDlib native format; type: network; version: 1.0\n{before}\nNODES (\na\nb\n)\n"
        f"LINKS (\n{records}\n)\nDEMANDS (\nD ( a b ) 1 {demand} UNLIMITED\n)\n{after}\n"
    )


@pytest.mark.parametrize("where", ["before", "after"])
@pytest.mark.parametrize(
    ("meta", "mbps"),
    [
        ("META ( unit = BITSPERSEC )", 5),
        ("META (\n granularity = 1min\n unit = BITSPERSEC\n origin = a (b) c\n)", 5),
        ("META ( time = 2013 UNIT=bitpersec origin = x )", 5),
        ("META ( unit = KBITSPERSEC )", 5000),
        ("META ( unit = BYTESPERSEC )", 40),
        ("META ( unit = Mbit/s )", 5_000_000),
        ("META (\n unit =\n)", 5_000_000),
    ],
)
def test_the_unit_holds_for_links_and_demands(saved, where, meta, mbps):
    text = native("L ( a b ) 10000000 0 0 0 ( )", demand=5000000, **{where: meta})
    scenario = load_scenario(saved("n.txt", text))
    assert (scenario.flows[0].rate_mbps, links(scenario.topology)) == (mbps, {("a", "b"): 2 * mbps})


@pytest.mark.parametrize("unit", ["ERLANG", "MB/s", "packets per second"])
def test_an_unknown_unit_is_an_error(saved, unit):
    for text in native(before=f"META ( unit = {unit} )"), SNDLIB_XML.replace("MBITPERSEC", unit):
        with pytest.raises(InputError, match=f"unknown unit '{unit}'"):
            load_scenario(saved("n.txt", text))


def test_topohubs_brain_counts_in_bits():
    assert load_scenario("sndlib/brain").flows[0].rate_mbps == 69.112405


@pytest.mark.parametrize(("second", "mbps"), [("b a ) 10", 10), ("b a ) 8", 8), ("a b ) 10", 20)])
def test_two_directions_are_one_link_and_parallel_links_add_up(saved, second, mbps):
    text = native("L ( a b ) 10 0 0 0 ( )", f"M ( {second} 0 0 0 ( )")
    assert links(load_scenario(saved("n.txt", text)).topology) == {("a", "b"): mbps}


@pytest.mark.parametrize(
    ("modules", "demand", "mbps", "warning"),
    [
        ("40000 1", 400, 40010, "on 1 of 1 link the largest module is added"),
        ("100 9000 600 9000", 400, 2410, "until it reaches 2,000 Mbit/s"),
        ("40000 1", 2, 10, "no modules are counted"),
    ],
)
def test_modules_are_bought_if_the_demands_need_them(saved, caplog, modules, demand, mbps, warning):
    text = native(f"L ( a b ) 10 0 0 0 ( {modules} )", demand=demand)
    scenario = load_scenario(saved("n.txt", text))
    assert links(scenario.topology) == {("a", "b"): mbps}
    assert plan_slot(scenario.topology, scenario.slots[0]).metrics.accepted == 1
    assert warning in caplog.text


def test_demands_that_no_link_can_carry_are_pointed_out(saved, caplog):
    load_scenario(saved("n.txt", native("L ( a b ) 10 0 0 0 ( )", demand=400)))
    assert "1 of 1 demand is larger than the fastest link, of 10 Mbit/s" in caplog.text


def test_a_comment_may_be_in_any_code_page(saved):
    text = SNDLIB.replace("A comment", "Zentrum für Informationstechnik")
    assert len(load_scenario(saved("n.txt", text, "cp1252")).flows) == 2
    with pytest.raises(InputError, match="line 5: byte 0xe4 is not UTF-8"):
        load_scenario(saved("n.txt", text.replace("Bern", "Bärn"), "cp1252"))


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("skipped", [0, 1], ids=["declared", "bare"])
@pytest.mark.parametrize("rate", ["10.0", "1000.0"])
def test_xml_reads_as_the_native_format_does(saved, encoding, skipped, rate):
    text = SNDLIB_XML.replace(" 10.0 ", rate).split("\n", skipped)[-1]
    xml = load_scenario(saved("n.xml", text, encoding))
    same = load_scenario(saved("n.txt", SNDLIB.replace("10.00", rate)))
    assert replace(xml, files=()) == replace(same, files=())


def test_an_xml_matrix_as_the_flows(saved):
    matrix = saved("m.xml", SNDLIB_XML.replace("MBITPERSEC", "KBITPERSEC"))
    scenario = load_scenario(saved("n.txt", SNDLIB), matrix, demands=1)
    assert demands(scenario) == [("Rome", "Bern", 0.04, 200)]


def test_pixels_give_no_delays(saved):
    topology = load_scenario(saved("n.xml", SNDLIB_XML.replace("geographical", "pixel"))).topology
    assert [link.delay_ms for link in topology.links] == [0, 0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<source>Bern", "<source>Berne", "link L2: unknown node 'Berne'; did you mean 'Bern'"),
        (">40<", ">lots<", "demand D2: 'lots' is not"),
        (' id="Rome"', "", "node 3: has no id"),
        ("ISO-8859-1", "nonsense", "not valid XML: unknown encoding"),
    ],
)
def test_faults_in_xml_are_named(saved, old, new, message):
    with pytest.raises(InputError, match=message):
        load_scenario(saved("n.xml", SNDLIB_XML.replace(old, new)))


def test_a_misspelt_section_is_pointed_out(saved, caplog):
    load_scenario(saved("n.txt", native(before="MEAT ( unit = BITSPERSEC )")))
    assert "line 2: ignoring the unknown section 'MEAT'; did you mean 'META'" in caplog.text
