"""Size files, and the flows columns that name them."""

from random import Random
from statistics import mean

import pytest

from p4steer_base.errors import InputError
from tests.builders import network
from traffic.flows.file_format import format_flows, read_flows
from traffic.transfers.arrivals import draw_size
from traffic.transfers.sizes import parse_transfer_bytes, read_sizes, size_files, sizes_of


@pytest.mark.parametrize(
    "text",
    [
        "0 0\n1000 50\n5000 100\n",
        "0     0\n1e+03 0.5\n5000  1",
        "# measured\r\nbytes,cdf\r\n\r\n1000,.5\r\n5000,1.0\r\n",
        "sep=;\nWeb search, 2010\nSize (kB);CDF\n1;0,5\n5;1\n",
        'CDF (%),Flow size,note\n50%,"1,000",checked\n100%,"5,000.0",\n',
        "1000 0,500\n5000 1\n",
        "1 kB, 0.5\n5 kB, 1\n",
        "KB,CDF\n1,0.5\n5,1\n",
        "share of flows,length (K B),note\n-,-,-\n0.5,1,x\n1,5,y\n",
        "CDF,kB\n0.5,1\n1,5\n",
        "flow length (kB),share of flows\n1,0.5\n5,1\n",
        "length in kB  share\n1 0.5\n5 1\n",
        "# length_kB cdf\n1 0.5\n5 1\n",
        "A trace of 10 GB\n1000 0.5\n5000 1\n",
        "bytes one cdf\n1000 1 0.5\n5000 1 1\n",
    ],
)
def test_sizes_between_two_lines_are_equally_likely(tmp_path, text):
    (path := tmp_path / "sizes").write_text(text)
    sizes = read_sizes(path)
    assert (sizes.mean_bytes, sizes.quantile(0.25), sizes.quantile(0.75)) == (1750, 500, 3000)
    draw = Random(0)
    assert mean(draw_size(sizes, draw) for _ in range(5000)) == pytest.approx(1750, rel=0.03)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0 0\n10 0.6\n20 0.5\n30 1", "line 3: the cumulative share falls from 0.6 to 0.5"),
        ("20 0.5\n10 1", "line 2: the size falls from 20 to 10"),
        ("0 0\n10 97", "line 2: the cumulative share ends at 97, and must end at 1 or 100"),
        ("-5 0\n10 1", "line 1: the size is below 0"),
        ("6 2 0.15\n9 1 1", "line 1: must be a size in bytes and its cumulative"),
        ("6 1 0.15\n9 1 1", "may be packets or bytes; name it as sizes@packets or sizes@bytes"),
        ("10,\n20,1", "line 1: must be a size in bytes and its cumulative"),
        ("size;cdf\n1.500;1", "line 2: '1.500' is ambiguous"),
        ("0 0\nnan 1", "line 2: must be a finite number"),
        ("size_kbit cdf\n1 1", "line 1: sizes must be in bytes or packets, not kbit"),
        ("Kb,cdf\n1,1", "line 1: 'Kb' could be bits or bytes"),
        ("kB,packets,cdf\n1,1,1", "line 1: the sizes have several units: kB and packets"),
        ("0 0\n1e99 1", "line 2: the size is over"),
        ("# nothing", "has no sizes"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(tmp_path, text, cause):
    (path := tmp_path / "sizes").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_sizes(path)


@pytest.mark.parametrize(
    ("text", "unit", "mean_bytes"),
    [
        ("6 1 0\n6 1 0.5\n10 1 1\n", "@packets", 7 * 1460),
        ("6 1 0\n6 1 0.5\n10 1 1\n", "@bytes", 7),
        ("size_packets cdf\n6 0\n10 1\n", "", 8 * 1460),
        ("6 0\n10 1\n", "@kB", 8000),
        ("9.0\n6 0.25\n10 1\n", "", 9),
        ("9.0\n6 0.25\n10 1\n", "@packets", 9 * 1460),
    ],
)
def test_pfabric_s_and_homa_s_layouts_and_sizes_in_packets(
    tmp_path, caplog, text, unit, mean_bytes
):
    (path := tmp_path / "me@home").write_text(text)
    name = parse_transfer_bytes(f"me@home{unit}", tmp_path)
    assert (sizes_of(name).mean_bytes, caplog.text) == (mean_bytes, "")
    assert size_files([name, 5, None]) == [path]


def test_a_file_with_a_mean_has_only_its_listed_sizes_and_is_held_to_the_mean(tmp_path, caplog):
    (path := tmp_path / "sizes").write_text("500\n100 0.25\n1000 1\n")
    sizes, draw = read_sizes(path), Random(0)
    assert {draw_size(sizes, draw) for _ in range(100)} == {100, 1000}
    assert "for its mean, 500 bytes, but its sizes have a mean of 775" in caplog.text


@pytest.mark.parametrize("text", ["0", "1.5", "1e999", "no-such-file", "a\0b"])
def test_what_is_neither_a_size_nor_a_file(text):
    with pytest.raises(
        ValueError, match=r"whole number|finite|not a number of bytes or a size file"
    ):
        parse_transfer_bytes(text)


def test_the_columns_are_read_and_written_back(tmp_path):
    (tmp_path / "sizes").write_text("0 0\n2000 1\n")
    (path := tmp_path / "flows.csv").write_text(
        "source,destination,rate_mbps,requests,transport,transfer_bytes\n"
        "a,b,8,,TCP,sizes\na,b,8,,tcp,1.5 MB\na,b,8,3,tcp,1e5\na,b,8,,,\n"
    )
    slots = read_flows(path, network("ab"))
    assert [(f.requests, f.transport, f.transfer_bytes) for f in slots[0].flows] == [
        (1000, "tcp", str(tmp_path / "sizes")),
        (1, "tcp", 1_500_000),
        (3, "tcp", 100_000),
        (1, None, None),
    ]
    path.write_text(format_flows(slots, network("ab")))
    assert read_flows(path, network("ab")) == slots
