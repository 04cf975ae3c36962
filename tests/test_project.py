"""The project's own rules: which way imports run, and that the manual's examples work."""

import ast
import json
import re
import shlex
import subprocess
import sys

import pytest

from tests.commands import ROOT, p4steer

MAY_IMPORT = {
    "p4src": set(),
    "topologies": set(),
    "traffic": {"topologies"},
    "control_plane": {"p4src", "topologies", "traffic"},
    "data_plane": {"p4src", "topologies"},
    "p4steer": {"p4src", "topologies", "traffic", "control_plane", "data_plane"},
}
# The switch reads capture files too. It may see nothing else of the traffic that checks it.
CAPTURE_READER = "traffic.packets.capture_records"


def examples(page, language):
    return re.findall(f"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_run_one_way(package):
    imported = set()
    for path in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                if (package, node.module) != ("data_plane", CAPTURE_READER):
                    imported.add(node.module.split(".")[0])
            elif isinstance(node, ast.Import):
                imported.update(alias.name.split(".")[0] for alias in node.names)
    assert imported & {*MAY_IMPORT, "tests", "benchmarks"} <= MAY_IMPORT[package] | {package}


# The folders of p4steer/, each of which may import those before it.
LAYERS = ["inputs", "experiment", "checking", "output", "run", "evaluation", "live", "cli"]


@pytest.mark.parametrize("layer", LAYERS)
def test_a_scenario_passes_through_the_layers_once(layer):
    files = [*(ROOT / "p4steer" / layer).rglob("*.py"), *(ROOT / "p4steer").glob(f"{layer}.py")]
    used = {name for file in files for name in re.findall(r"from p4steer\.(\w+)", file.read_text())}
    assert files
    assert used <= set(LAYERS[: LAYERS.index(layer) + 1])


def test_p4steer_holds_only_entry_points_beside_its_folders():
    loose = {path.stem for path in (ROOT / "p4steer").glob("*.py")}
    assert loose == {"__init__", "__main__", "run"}


def test_the_example_files_run(tmp_path):
    (tmp_path / "t.json").write_text(examples("formats.md", "json")[0])
    (tmp_path / "f.csv").write_text(examples("formats.md", "csv")[0])
    arguments = ["--topology", "t.json", "--flows", "f.csv", "--backend", "embedded", "--json"]
    [slot] = json.loads(p4steer("run", *arguments, cwd=tmp_path).stdout)["slots"]
    assert (slot["metrics"]["accepted"], slot["measured"]["passed"]) == (2, True)


def test_the_python_example_runs(tmp_path):
    command = [sys.executable, "-c", examples("running.md", "python")[0]]
    output = subprocess.check_output(command, cwd=tmp_path, text=True)
    assert output.splitlines()[1].startswith("True ")


def test_the_tutorial_prints_what_it_shows(tmp_path):
    """Each block of commands, in one shell, against the block of text that directly follows it."""
    page = (ROOT / "docs/tutorial.md").read_text()
    steps = re.findall("```sh\n(.*?)```\n(?:```text\n(.*?)```)?", page, re.S)
    for name, target in ((".venv", sys.prefix), ("examples", ROOT / "examples")):
        (tmp_path / name).symlink_to(target)
    makefile = shlex.quote(str(ROOT / "Makefile"))
    make = f'make() {{ command make -s -f {makefile} -o install "$@"; }}'
    script = [make, "trap 'make down' EXIT", *(f"{commands}echo '<END>'" for commands, _ in steps)]
    done = subprocess.run(
        ["sh", "-ec", "\n".join(script)], cwd=tmp_path, capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stderr
    printed = re.sub(" +\n", "\n", done.stdout).split("<END>\n")[:-1]
    compared = [(shown, output) for (_, shown), output in zip(steps, printed, strict=True) if shown]
    assert len(compared) == page.count("```text") - 1  # The other is the drawing.
    for shown, output in compared:
        pattern = "(?:.*\n)*".join(map(re.escape, shown.split("...\n")))
        assert re.fullmatch(pattern, output), f"The tutorial shows:\n{shown}It prints:\n{output}"
    assert re.search("backend embedded +ok", printed[0])
    for path in re.findall(r"`(\S*/report.html)`", page):
        assert (tmp_path / path).exists()


def test_the_manual_builds_in_strict_mode_and_its_index_has_every_page(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    listed = re.findall(r"\| \[.*?\]\((.*?)\)", (ROOT / "docs/index.md").read_text())
    assert ["index.md", *listed] == re.findall(r"\S+\.md", (ROOT / "mkdocs.yml").read_text())


def test_links_also_lead_somewhere_in_plain_markdown():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), f"{page.name}: {file}"
            if anchor:
                titles = re.findall("^#+ (.*)", target.read_text(), re.M)
                slugs = [
                    re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles
                ]
                assert anchor in slugs, f"{page.name}: {file}#{anchor}"
