"""The CSV format of macroflows, and drawn workloads."""

from dataclasses import replace

import pandas as pd
import pytest

from p4steer_base.errors import InputError
from tests.builders import ALL, flow, network
from topologies.paper import fattree, italynet
from traffic.flows.file_format import format_flows, read_flows
from traffic.flows.macroflow import Macroflow, Slot
from traffic.flows.objects import flows_from
from traffic.flows.workloads import draw_slots

TOPOLOGY = network("abé", {"b": ALL})
HEADER = "slot,id,source,destination,rate_mbps,requests,chain,rules,ratio,frame_bytes\n"
CLEAN = "source,destination,rate_mbps,chain\na,é,12.5,A>B\né,b,3,\n"


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "flows.csv").write_bytes(text.encode(encoding))
        return read_flows(tmp_path / "flows.csv", TOPOLOGY)

    return read


def test_three_columns_are_enough(read):
    assert read("source,destination,rate_mbps\na,b,5\na,b,6") == (
        Slot(0, (Macroflow("f0", "a", "b", 5), Macroflow("f1", "a", "b", 6))),
    )


def test_slots_come_in_order_and_missing_ids_avoid_the_given_ones(read):
    slots = read(HEADER + "7,,a,b,1,,,,,\n2,x,a,b,1,,,,,\n7,f0,a,b,1,,,,,\n")
    assert [(s.number, [f.id for f in s.flows]) for s in slots] == [(2, ["x"]), (7, ["f1", "f0"])]


@pytest.mark.parametrize(
    ("cells", "ratio"),
    [("A>B>D,,,", 1.8), ("T,,,", 1.152), ("T,,,100", 1.76), ("A>T,,,200", 0.98), ("A,,0.5,", 0.5)],
)
def test_the_ratio(read, cells, ratio):
    assert read(f"{HEADER}0,f,a,b,1,1,{cells}\n")[0].flows[0].ratio == pytest.approx(ratio)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8-sig"),
        (CLEAN, "cp1252"),
        (CLEAN.replace("\n", "\r\n").replace(",", "\t"), "utf-16"),
        (CLEAN.replace(",", ";").replace(".", ","), "utf-8"),
        ("sep=;\n" + CLEAN.replace(",", ";"), "utf-8"),
        ("My flows,,,\n\n" + CLEAN + ",,,\n\n", "utf-8"),
        (CLEAN.replace(",", " , ").replace(">", " > "), "utf-8"),
        (CLEAN.replace("source", "Source").replace("rate_mbps", '"RATE MBPS"'), "utf-8"),
        (CLEAN.replace("\n", ",,\n"), "utf-8"),
        (CLEAN.replace("é", "e\u0301"), "utf-8"),
        ("Src,Dst,Rate (Mbps),Functions\nA,É,12.5,a -> b\né,B,3,none\n", "utf-8"),
        ('From,To,Bandwidth,Chain\na,é,12500 kbit/s,"A, B"\né,b,3M,-\n', "cp1252"),
        ("source;destination;rate_gbps;chain\na;é;0,0125;A → B\né;b;3 Mb/s;\n", "utf-8"),
    ],
)
def test_files_as_people_save_them(read, text, encoding):
    assert read(text, encoding) == read(CLEAN)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("0,g,aa,b,1,1,,1,,", "source: unknown switch 'aa'; did you mean 'a'"),
        ("0,g,a,b,1 GB,1,,1,,", "rate_mbps: 'GB' could be bits or bytes"),
        ("0,g,a,b,1,1,A -> Q,1,,", "chain: unknown function 'Q'"),
        ("0,g,a,,1,1,,1,,", "destination: is empty"),
        (",g,a,b,1,1,,1,,", "slot: is empty"),
        ("0,g,a,b,1,1,A>Q,1,,", "chain: unknown function 'Q'"),
        ("0,g,a,b,-1,1,,1,,", "rate_mbps: must be greater than 0, not -1"),
        ("0,g,a,b,nan,1,,1,,", "rate_mbps: must be a finite number"),
        ("0,g,a,b,1e999,1,,1,,", "rate_mbps: must be a finite number"),
        ("0,g,a,b,1_0,1,,1,,", "rate_mbps: must be a number"),
        ('0,g,a,b,"1,250",1,,1,,', "rate_mbps: '1,250' is ambiguous: write 1250 or 1.2500"),
        ("0,g,a,b,1,2.5,,1,,", "requests: must be a whole number"),
        ("0,g,a,b,1,1,,1,,9000", "frame_bytes: must be a whole number from 60 to 1,514"),
        ("0,f,a,b,1,1,,1,,", "id: duplicate id 'f' in slot 0, also on line 2"),
        ("0,g,a,b,1,1,,1,2,", "ratio: a flow with no chain has the ratio 1"),
        ("0,g,a,b,1,1,A,1,2,", "ratio: the chain A cannot produce the ratio 2"),
        ("0,g,a,b,1,1,B>I,1,0.5,", "ratio: the chain B>I cannot produce the ratio 0.5"),
        ("0,g,a,b,1", "has 5 cells, but the header has 10"),
        ("0,g,a,b,1,1,,1,,,x", "'x' is in a column that has no header"),
    ],
)
def test_each_fault_is_named_with_its_line(read, row, message):
    with pytest.raises(InputError) as caught:
        read(f"{HEADER}0,f,a,b,1,1,,1,,\n{row}\n")
    [problem] = caught.value.problems
    assert f"flows.csv: line 3: {message}" in problem


@pytest.mark.parametrize(
    ("text", "encoding", "message"),
    [
        ("source,destination,rate_mbs\n", "utf-8", "did you mean 'rate_mbps'"),
        ("source,destination\n", "utf-8", "the column 'rate_mbps' is missing"),
        ("source,source,destination,rate_mbps\n", "utf-8", "duplicate column 'source'"),
        ("a,b,5\n", "utf-8", "no header found"),
        (HEADER, "utf-8", "has a header but no flows"),
        (CLEAN.replace("a,é", "ü,é"), "cp1252", "line 2: source: is not UTF-8"),
        ("source;destination;rate_mbps\na;b;1.250\n", "utf-8", "'1.250' is ambiguous"),
    ],
)
def test_files_that_cannot_be_read(read, text, encoding, message):
    with pytest.raises(InputError, match=message):
        read(text, encoding)


@pytest.mark.parametrize(
    ("words", "page"), [("Büro für Köln", "cp1252"), ("Потоки", "cp1251"), ("ポート表", "cp932")]
)
@pytest.mark.parametrize("delimiter", ",|")
def test_a_code_page_does_not_matter_in_text_that_is_not_read(read, words, page, delimiter):
    text = f"{words}\nsource,destination,rate_mbps,{words}\na,b,5,{words}\n"
    assert read(text.replace(",", delimiter), page) == (Slot(0, (Macroflow("f0", "a", "b", 5),)),)


def test_names_show_the_code_page_whatever_else_has_accents(read):
    text = "Übersicht\n" + CLEAN.replace("\n", ",Größe\n").replace("12.5", "12.5\u00a0")
    assert read(text, "cp1252") == read(CLEAN)
    with pytest.raises(InputError, match="line 4: destination: is not UTF-8"):
        read(text.replace("é,b", "é,ü"), "cp1252")


def test_an_id_in_a_code_page_is_read_with_a_warning(read, caplog):
    assert read("id,source,destination,rate_mbps\nBüro,a,b,5", "cp1252")[0].flows[0].id == "Büro"
    assert "ids such as 'Büro' are read in the code page cp1252" in caplog.text


def test_a_name_that_two_code_pages_read_as_two_switches_is_refused(tmp_path):
    (path := tmp_path / "f.csv").write_text("source,destination,rate_mbps\né,a,5", "cp1252")
    with pytest.raises(InputError, match="line 2: source: is not UTF-8"):
        read_flows(path, network("aéй"))


def rates(*cells, delimiter=";"):
    rows = [("source", "destination", "rate_mbps"), *(("a", "b", f'"{cell}"') for cell in cells)]
    return "\n".join(map(delimiter.join, rows))


@pytest.mark.parametrize("delimiter", ";,\t")
@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1.250,25", "1,250.25", "1 250,25", "1\u202f250,25", "1'250.25"], [1250.25] * 5),
        (["1.250.000", "1,250,000", "1\u00a0250"], [1_250_000, 1_250_000, 1250]),
        (["1.250,25", "2.500", "2,500"], [1250.25, 2500, 2.5]),
        (["1,250.25", "2.500", "2,500"], [1250.25, 2.5, 2500]),
        (["0.5", "2.500", "0,250"], [0.5, 2.5, 0.25]),
    ],
)
def test_thousands_are_read_where_they_can_mean_nothing_else(read, delimiter, cells, values):
    assert [each.rate_mbps for each in read(rates(*cells, delimiter=delimiter))[0].flows] == values


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1.250,25", "0.5", "2.500"], "line 4: rate_mbps: '2.500' is ambiguous"),
        (["1.25,25"], "must be a number"),
        (["1.250.25"], "must be a number"),
        (["1.250,250.5"], "must be a number"),
        (["12 50"], "must be a number"),
    ],
)
def test_marks_that_do_not_agree_are_refused(read, cells, message):
    with pytest.raises(InputError, match=message):
        read(rates(*cells))


def test_a_count_s_mark_sets_thousands_apart_unless_only_zeros_follow(read):
    header = "source;destination;rate_mbps;requests;transfer_bytes\n"
    [each] = read(header + "a;b;1;1.800;1,500")[0].flows
    assert (each.requests, each.transfer_bytes) == (1800, 1500)
    for cells in ("1,000;", "1;1,500 kB"):
        with pytest.raises(InputError, match="is ambiguous"):
            read(f"{header}a;b;1;{cells}")


def test_a_rate_with_no_unit_is_not_taken_silently(read, caplog):
    assert (read("Src,Dst,Rate\na,b,5 Gbps")[0].flows[0].rate_mbps, caplog.text) == (5000, "")
    assert read("Src,Dst,Rate\na,b,5")[0].flows[0].rate_mbps == 5
    assert "line 1: numbers with no unit are read as Mbit/s" in caplog.text
    with pytest.raises(InputError, match="both 'Rate' and 'Demand' give it"):
        read("Src,Dst,Rate,Demand\na,b,5,6")


def test_beside_our_own_names_a_synonym_is_the_users_column(read, caplog):
    text = "source,destination,rate_mbps,from,time,name\na,b,5,é,00:05,x\na,b,6,é,00:10,x"
    assert read(text) == read("source,destination,rate_mbps\na,b,5\na,b,6")
    assert "'time' is not one of ours, and is ignored; call it slot to have it read" in caplog.text


def test_the_other_columns_have_units_and_synonyms_too(read):
    [each] = read(
        "Name;Src;Dst;Rate;Max delay (s);Protocol;Transfer size;Match\n"
        "x;a;b;1 Mbps;0,02;TCP;1,5 kB;Protocol = tcp, dst_port=443"
    )[0].flows
    assert (each.id, each.max_delay_ms, each.transport) == ("x", 20, "tcp")
    assert (each.transfer_bytes, each.match) == (1500, "proto=tcp dport=443")
    with pytest.raises(InputError, match="'Mb' could be bits or bytes"):
        read("src,dst,rate_mbps,transfer_bytes\na,b,1,1 Mb")


def in_slots(*slots):
    return "slot,src,dst,rate_mbps\n" + "".join(f'"{s}",a,b,{n}\n' for n, s in enumerate(slots, 1))


@pytest.mark.parametrize(
    "times",
    [
        ["00:05", "0:10", "00:05:00", "9:00"],
        ["11:55 AM", "12:00 PM", "11:55 am", "1:00 PM"],
        ["2024-03-01 23:55", "2024-03-02", "2024-03-01T23:55:00", "2024-03-02 00:05"],
        ["2/3/2024 0:05", "1/4/2024", "02.03.2024 00:05", "13/04/24 1:00 PM"],
        ["3/2/2024 0:05", "4/1/2024", "2024/03/02 00:05", "4/13/2024"],
        ["3/1/2024 0:05", "3/1/2024 0:10", "3/1/2024 00:05", "3/2/2024"],
        ["1 Mar 2024", "Mar 1, 2024 9:00", "01-Mar-2024", "2 March 2024"],
    ],
)
def test_times_are_slots_in_their_order(read, caplog, times):
    assert (read(in_slots(*times)), caplog.text) == (read(in_slots(0, 1, 0, 2)), "")


def test_times_that_leave_their_order_in_doubt(read, caplog):
    assert read(in_slots("23:55", "00:00")) == read(in_slots(1, 0))
    assert "if they run past midnight, add dates" in caplog.text
    for other in ("3", "2024-03-01"):
        with pytest.raises(InputError, match="line 3: slot: must be a time like '00:05'"):
            read(in_slots("00:05", other))
    with pytest.raises(InputError, match="'1/2/2024' has no sure day and month"):
        read(in_slots("1/2/2024", "2/1/2024"))


def test_a_dataframe_has_the_same_spellings(read):
    table = pd.DataFrame(
        {"Src": "A", "Dst": "é", "Rate (Gbps)": [0.001, 0.002], "Functions": [["a", "b"], []]},
        pd.date_range("2024-03-01", periods=2, freq="5min", name="Time"),
    )
    expected = read("slot,source,destination,rate_mbps,chain\n0,a,é,1,A>B\n1,a,é,2,")
    assert flows_from(table, TOPOLOGY) == expected


def test_a_column_of_the_users_own_is_ignored_with_a_warning(read, caplog):
    assert read(CLEAN.replace("\n", ",remarks\n")) == read(CLEAN)
    assert "the column 'remarks' is not one of ours" in caplog.text


def test_all_faults_come_at_once(read):
    with pytest.raises(InputError) as caught:
        read("source,destination,rate_mbps\nq,b,0\na,b,1\na,z,1\n")
    assert len(caught.value.problems) == 3


def test_written_flows_read_back_whole_and_hold_no_formula(read):
    names = ["=1+1", "'=1", "-", "@a", 'a,"b"', "'plain"]
    flows = [flow("aé", "AT", 1 / 3, name=name, frame_bytes=300) for name in names]
    slots = (Slot(3, (*flows, flow("ab", "A", 1.234, ratio=0.5))),)
    text = format_flows(slots, TOPOLOGY)
    assert read(text) == slots
    assert not any(f",{sign}" in text for sign in "=+-@")


@pytest.mark.parametrize("topology", [italynet(), fattree()], ids=["italynet", "fattree"])
def test_drawn_flows_keep_to_the_workload(topology):
    slots, workload = draw_slots(topology, seed=1, slots=30), topology.workload
    flows = [each for slot in slots for each in slot.flows]
    assert all(workload.flows[0] <= len(slot.flows) <= workload.flows[1] for slot in slots)
    assert all(workload.requests[0] <= each.requests <= workload.requests[1] for each in flows)
    low, high = workload.rate_mbps or workload.requests
    assert all(low <= each.rate_mbps <= high and each.source != each.destination for each in flows)
    assert len({each.chain for each in flows}) == 15


def test_a_seed_fixes_the_flows():
    assert draw_slots(italynet(), 5, 3)[:2] == draw_slots(italynet(), 5, 2)
    assert draw_slots(italynet(), 5) != draw_slots(italynet(), 6)


def test_a_network_without_a_workload_gets_one_in_proportion():
    flows = draw_slots(replace(network("abc", mbps=1), workload=None), 0)[0].flows
    assert all(0.08 <= each.rate_mbps <= 0.2 and each.chain == () for each in flows)


@pytest.mark.parametrize("column", ["replies", "transport"])
def test_a_long_cell_that_is_no_choice_is_cut_short_in_its_message(read, column):
    with pytest.raises(InputError, match=rf"{column}: must be \w+ or \w+, not 'x{{39}}$"):
        read(f"source,destination,rate_mbps,{column}\na,b,5,{'x' * 5000}\n")
