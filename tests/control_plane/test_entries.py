"""Rules as P4Runtime entries."""

import finsy as fy
import pytest
from finsy.proto import p4r
from hypothesis import given
from hypothesis import strategies as st

from control_plane.errors import ControlError
from control_plane.p4runtime.client import schema_of
from control_plane.p4runtime.entries import EntryCodec
from control_plane.rules.rule import Rule
from p4src.compiler import compiled_program

SCHEMA = schema_of(compiled_program())
WIDTHS = {field.name: field.bitwidth for field in SCHEMA.tables["admit"].match_fields}
MICROFLOWS = st.fixed_dictionaries({n: st.integers(0, 2**bits - 1) for n, bits in WIDTHS.items()})


def encoded(codec, rule, key_only=False):
    codec.encode(rule, entry := p4r.TableEntry(), key_only)
    return entry


@given(st.lists(st.tuples(MICROFLOWS, st.sampled_from([0, 2, 30]), st.booleans()), max_size=12))
def test_a_run_of_like_rules_is_encoded_as_finsy_encodes_each(rows):
    codec = EntryCodec(SCHEMA)
    for match, seconds, key_only in rows:
        wanted = fy.P4TableEntry("admit", match=fy.P4TableMatch(match))
        if not key_only:
            wanted.action, wanted.idle_timeout_ns = fy.P4TableAction("admitted"), seconds * 10**9
        rule = Rule("s", "admit", match, "admitted", idle_timeout_s=seconds)
        assert encoded(codec, rule, key_only) == wanted.encode_entry(SCHEMA)


@pytest.mark.parametrize(
    "rules",
    [
        [Rule("s", "direct", {"label": n, "step": 0}, "forward", {"port": n}) for n in (1, 2)],
        [Rule("s", "classify", {"destination": (n, 7)}, "reject", priority=1) for n in (1, 2)],
        [Rule("s", "port", {"port": 1}, "from_host"), Rule("s", "probe", {"port": 2}, "answer")],
    ],
)
def test_a_rule_takes_nothing_from_the_one_before(rules):
    codec = EntryCodec(SCHEMA)
    assert [codec.decode("s", encoded(codec, rule)).rule for rule in rules] == rules


@pytest.mark.parametrize("port", [-1, 512, (1, 1)])
def test_a_value_that_does_not_fit_is_refused_after_one_that_did(port):
    codec = EntryCodec(SCHEMA)
    encoded(codec, Rule("s", "port", {"port": 511}, "from_host"))
    with pytest.raises(ControlError, match="does not fit the P4 program"):
        encoded(codec, Rule("s", "port", {"port": port}, "from_host"))
