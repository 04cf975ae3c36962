"""Reading a flow's match."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from p4steer_base.errors import InputError
from tests.builders import network
from traffic.flows.file_format import format_flows, read_flows
from traffic.flows.match import parse_match

LINE = network("ab")


def read(tmp_path, match, replies=""):
    (tmp_path / "f.csv").write_text(
        f"source,destination,rate_mbps,match,replies\na,b,1,,\na,b,1,{match},{replies}\n"
    )
    return read_flows(tmp_path / "f.csv", LINE)


def test_a_match_is_written_and_read_again(tmp_path):
    slots = read(tmp_path, " SRC=2001:db8::/32  proto=TCP dport=80-89", "Same")
    second = slots[0].flows[1]
    assert (parse_match(second.match).destination_ports, second.replies) == (range(80, 90), "same")
    (tmp_path / "g.csv").write_text(format_flows(slots, LINE))
    assert read_flows(tmp_path / "g.csv", LINE) == slots


@pytest.mark.parametrize(
    ("match", "cause"),
    [
        ("tcp", "write KEY=VALUE"),
        ("dprt=80", "did you mean 'dport'"),
        ("dport=1 dport=2", "dport is given twice"),
        ("src=10.0.0.300", "is not an address or a prefix"),
        ("src=10.0.0.1/8", "did you mean 10.0.0.0/8"),
        ("src=10.0.0.1 dst=::1", "both be IPv4, or both IPv6"),
        ("proto=256", "or 0 to 255"),
        ("proto=icmp dport=1", "only tcp and udp have ports"),
        ("sport=9-1", "lowest first"),
        ("sport=65536", "from 0 to 65535"),
        ("sport=http", "write a port"),
    ],
)
def test_a_bad_match_is_an_error_with_its_line_and_cause(tmp_path, match, cause):
    with pytest.raises(InputError, match=f"line 3: match: .*{cause}"):
        read(tmp_path, match)


@given(
    st.lists(
        st.tuples(
            st.sampled_from(["src", "dst", "proto", "sport"]),
            st.text("0123456789.:/-%²f", max_size=9),
        )
    )
)
def test_any_text_is_a_match_or_a_named_error(terms):
    try:
        match = parse_match(" ".join(f"{key}={value}" for key, value in terms))
    except ValueError as error:
        assert any(key in str(error) for key, _ in terms)
    else:
        assert match.reverse.reverse == match
