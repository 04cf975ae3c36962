"""Keeping the compiled program current, and loading it."""

import shutil
import textwrap
from dataclasses import replace
from pathlib import Path

import pytest

from control_plane.errors import ControlError
from data_plane.backends.catalogue import BACKENDS
from data_plane.child import ProcessFailed
from p4src.compiler import COMPILER, SOURCES, CompileError, compiled_program
from tests.builders import flow, network
from tests.lab import LAB_NETWORK, decide
from tests.test_manual import examples
from topologies.file_format import format_topology, read_topology
from topologies.functions import KINDS
from topologies.wiring import with_hosts_at

needs_p4c = pytest.mark.skipif(not shutil.which(COMPILER), reason=f"{COMPILER} is not on PATH")


@pytest.fixture
def sources(tmp_path):
    return Path(shutil.copytree(SOURCES, tmp_path / "p4src"))


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_the_committed_output_is_current_and_names_no_path(sources, monkeypatch):
    monkeypatch.setenv("PATH", "")
    text = compiled_program(sources).pipeline.read_text()
    assert '"program":"main.p4"' in text
    assert "filename" not in text
    assert "/" not in (sources / "compiled/stamp.json").read_text()


@pytest.mark.parametrize("file", ["sizes.p4", "compiled/main.json"])
def test_stale_output_is_an_error_without_p4c(sources, monkeypatch, file):
    monkeypatch.setenv("PATH", "")
    edit(sources / file, "512", "256")
    with pytest.raises(CompileError, match=f"{COMPILER} is not on PATH"):
        compiled_program(sources)


@needs_p4c
def test_a_failed_compilation_keeps_the_old_output(sources):
    before = {file.name: file.read_bytes() for file in (sources / "compiled").iterdir()}
    edit(sources / "tunnel.p4", "apply {", "apply { nonsense")
    with pytest.raises(CompileError, match=r"tunnel\.p4"):
        compiled_program(sources)
    assert {file.name: file.read_bytes() for file in (sources / "compiled").iterdir()} == before


@pytest.fixture(scope="module")
def edited_program(tmp_path_factory):
    """With other limits, and the manual's new kind of function. One compilation serves both."""
    sources = Path(shutil.copytree(SOURCES, tmp_path_factory.mktemp("edited") / "p4src"))
    edit(sources / "sizes.p4", "MAX_HOPS 255", "MAX_HOPS 2")
    edit(sources / "sizes.p4", "MAX_GROWTH_BYTES 512", "MAX_GROWTH_BYTES 600")
    (sources / "histogram.p4").write_text(examples("pipeline.md", "p4")[0])
    edit(sources / "middlebox.p4", "table chain {", '#include "histogram.p4"\ntable chain {')
    edit(sources / "middlebox.p4", "finish; no_function;", "histogram; finish; no_function;")
    return compiled_program(sources)


@needs_p4c
def test_the_manuals_new_kind_of_function_runs(edited_program, simulated, monkeypatch, tmp_path):
    module = {}
    exec(textwrap.dedent(examples("pipeline.md", "python")[0]), module)
    monkeypatch.setitem(KINDS, "histogram", module["Histogram"]())
    line = with_hosts_at(network("ab", {"a": "AI"}), "ab")
    (tmp_path / "t.json").write_text(format_topology(line).replace("inspect", "histogram"))
    lab = simulated(read_topology(tmp_path / "t.json"), edited_program, duration_s=0.01)
    lab.install([flow("ab", "IA")], [decide("ab", 0)])
    assert lab.play().mismatches == ()
    assert [each.packets for each in lab.seen.readings if each.rule.action == "histogram"] == [25]


@needs_p4c
def test_an_edit_to_the_p4_alone_changes_the_embedded_switch(edited_program, labs):
    lab = labs(LAB_NETWORK, BACKENDS["embedded"], program=edited_program)
    lab.install([flow("ae")], [decide("abcde")])
    assert "flow f: 8 of 8 packets were lost between c and d" in lab.play(patience_s=1).mismatches
    [each] = lab.install([flow("am", "D")], [decide("abm", 1, 2)])
    [rule, _] = lab.rulebook.chain_rules(each)
    rule.parameters["ratio"] = 100 << 16
    lab.write("modify", rule)
    with pytest.raises(ProcessFailed, match="switch b stopped, as BMv2 would: a frame grew by 515"):
        lab.play()


def test_the_embedded_switch_refuses_a_construct_by_name(labs, tmp_path):
    program = compiled_program()
    edited = tmp_path / "main.json"
    edited.write_text(program.pipeline.read_text().replace('"op":"recirculate"', '"op":"teleport"'))
    with pytest.raises(ControlError, match="does not support the primitive teleport"):
        labs(LAB_NETWORK, BACKENDS["embedded"], program=replace(program, pipeline=edited))
