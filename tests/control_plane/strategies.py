"""Random small planning problems, overloaded and disconnected ones included."""

from itertools import combinations

from hypothesis import strategies as st

from control_plane.planning.model.plan import Options
from tests.builders import FUNCTIONS, flow
from topologies.model import Controller, Link, Middlebox, Switch, Topology
from traffic.flows.macroflow import Slot


@st.composite
def problems(draw, most_switches=8, most_flows=10, split_chains=False):
    names = "abcdefghijkl"[: draw(st.integers(2, most_switches))]
    controllers = [
        Controller(f"c{number}", draw(st.sampled_from([30, 100, 1000])))
        for number in range(draw(st.integers(1, 3)))
    ]
    box = st.builds(
        Middlebox,
        st.sampled_from([15, 40, 500]),
        st.sampled_from(
            ["ABD", "AD", "A", "BD", "B"] if split_chains else ["ABD", "ABD", "A", "BD"]
        ).map(tuple),
    )
    switches = [
        Switch(
            name,
            draw(st.sampled_from(controllers)).id,
            draw(st.sampled_from([100, 100, 100, 7, 3, 0])),
            draw(st.one_of(box, box, st.none()) if split_chains else box | st.none()),
        )
        for name in names
    ]
    tree = [(draw(st.sampled_from(names[:at])), names[at]) for at in range(1, len(names))]
    extra = draw(st.lists(st.sampled_from(list(combinations(names, 2))), max_size=6))
    cut = draw(st.sampled_from([0, 0, 0, 1]))
    links = [
        Link(a, b, draw(st.sampled_from([100, 30, 12.5])))
        for a, b in dict.fromkeys(tree[cut:] + extra)
    ]
    topology = Topology("random", FUNCTIONS, tuple(controllers), tuple(switches), tuple(links))
    chains = (
        ["AB", "ABA", "DA", "ABD", "A", ""]
        if split_chains
        else ["A", "B", "D", "AB", "BD", "", "C"]
    )
    flows = [
        flow(
            draw(st.text(names, min_size=2, max_size=2)),
            draw(st.sampled_from(chains)),
            rate=draw(st.sampled_from([5, 10, 12.5, 0.1, 25])),
            requests=draw(st.integers(1, 40)),
            name=f"f{number}",
            rules=draw(st.integers(1, 4)),
        )
        for number in range(draw(st.integers(1, most_flows)))
    ]
    options = Options(
        omega=draw(st.sampled_from([0.5, 0, 0.9, 1])),
        stretch=draw(st.sampled_from([0.5, 0, 2])),
        redirect_ratio=draw(st.sampled_from([1, 0.4, 0])),
        simple_paths=draw(st.booleans()),
        split_chains=split_chains,
    )
    return topology, Slot(0, tuple(flows)), options
