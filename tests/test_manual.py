"""The README and the manual: their commands run and print what is shown, and their links hold."""

import json
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest
import yaml

from data_plane.backends.catalogue import EMULATED
from tests.commands import ROOT, p4steer


def _free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


NAVIGATION = (ROOT / "mkdocs.yml").read_text()
[HOW_TO] = [e["How-to guides"] for e in yaml.safe_load(NAVIGATION)["nav"] if "How-to guides" in e]
MOST_WORDS = 23_000
_FEW_TESTS = shlex.join(["pytest", "-q", str(ROOT / "tests/test_capped.py")])
# What would take long is made small. Its output is then not compared with the page's.
SMALLER = {
    "README.md": {
        "TOPO=fattree ": "TOPO=fattree:4 ",
        "make test\n": f"make test PYTEST={shlex.quote(_FEW_TESTS)}\n",
    },
    "docs/tcp.md": {
        "in italynet fattree;": "in italynet;",
        "rdmar,rl_rfrd,ecmp,greedy,headroom": "rdmar",
        "--runs 8 --duration 0.5": "--runs 1 --duration 0.1",
    },
    "docs/comparing.md": {
        "--duration 2 --warm-up-load 0.02": "--duration 0.02 --warm-up 0 --runs 1",
        "rl_rfrd,ecmp,greedy,headroom": "headroom",
        "--loads 1,1.5,2,2.5,3,3.5": "--loads 1",
        "shortest --quick --scheduler": "shortest --runs 1 --slots 1 --scheduler",
        "8786": str(_free_port()),  # A scheduler of the user's own may have that one.
    },
    "docs/reproduction.md": {
        "--backend simulator\n": (
            "--backend simulator --quick --topology italynet --runs 1 --duration 0.01 --warm-up 0\n"
        ),
    },
}
NEEDS_MININET = "p4steer host "
_FENCE = re.compile(
    r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```\n(?:\n?```text\n(.*?)^```)?', re.S | re.M
)
TEXTS = {
    str(page.relative_to(ROOT)): page.read_text()
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
}
PAGES = [page for page, text in TEXTS.items() if re.search("^```(sh|python)", text, re.M)]
# These need an edited P4 program, so tests/p4src/test_p4_program.py runs them.
RUN_ELSEWHERE = {"docs/pipeline.md": ["p4", "python"]}


@dataclass(frozen=True)
class Step:
    commands: str
    shown: str = ""


def examples(page, language):
    return re.findall(f"```{language}[^\n]*\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)


def steps_of(page):
    """A block with a title is a file to write. The text directly after a block is its output."""
    text, smaller = TEXTS[page], SMALLER.get(page, {})
    assert all(long in text for long in smaller)
    for language, title, body, shown in _FENCE.findall(text):
        small = body
        for long, short in smaller.items():
            small = small.replace(long, short)
        shown = shown if small == body else ""
        if title:
            yield Step(f"printf %s {shlex.quote(body)} > {shlex.quote(title)}\n")
        elif language == "python":
            yield Step(f"python -c {shlex.quote(small)}\n", shown)
        elif language == "sh" and not (NEEDS_MININET in body and EMULATED["mininet"].missing()):
            yield Step(small, shown)


def outputs_of(steps, folder):
    """All in one shell, in a folder that looks like an installed checkout."""
    (folder / ".venv").symlink_to(sys.prefix)
    shutil.copytree(ROOT / "examples", folder / "examples")
    made = "-o install -o .venv/installed-dev -o bytecode"
    script = [
        f'make() {{ command make -s -f {shlex.quote(str(ROOT / "Makefile"))} {made} "$@"; }}',
        "trap '[ ! -e results/live ] || make down || true; kill $(jobs -p) 2>&- || true' EXIT",
        *(f"{step.commands}echo '<END>'" for step in steps),
    ]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-e", "-o", "pipefail", "-c", "\n".join(script)],
        cwd=folder,
        env=os.environ | {"PATH": path, "MPLBACKEND": "agg"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=900,
    )
    printed = re.sub(" +\n", "\n", done.stdout).split("<END>\n")
    assert done.returncode == 0, f"{steps[len(printed) - 1].commands}{printed[-1]}"
    return printed[: len(steps)]


def matches(shown, output):
    """`...` stands for any lines where it is alone, and elsewhere for any part of a line."""
    lines = (
        "(?:.*\n)*" if line == "..." else ".*".join(map(re.escape, line.split("..."))) + "\n"
        for line in shown.splitlines()
    )
    return re.fullmatch("".join(lines), output) is not None


@pytest.mark.parametrize("page", PAGES)
def test_a_page_s_commands_run_and_print_what_it_shows(page, tmp_path):
    steps = list(steps_of(page))
    assert steps
    for step, output in zip(steps, outputs_of(steps, tmp_path), strict=True):
        assert not step.shown or matches(step.shown, output), (
            f"{step.commands}The page shows:\n{step.shown}It prints:\n{output}"
        )
    for path in re.findall(r"`([\w/-]*/report.html)`", (ROOT / page).read_text()):
        assert (tmp_path / path).exists()


@pytest.mark.parametrize("page", TEXTS)
def test_no_block_of_code_escapes_the_tests(page):
    """A block is run, or is plainly data or output. `steps_of` would pass over any other."""
    text = TEXTS[page]
    openings = re.findall(r"^( *)```(\w*)", text, re.M)[::2]
    known = ("sh", "python", "text", "json", "yaml", "csv")
    passed_over = [language for indent, language in openings if indent or language not in known]
    assert passed_over == RUN_ELSEWHERE.get(page, [])
    assert not re.search(r"\n\n {4}\S", re.sub(r" *```.*?```", "", text, flags=re.S))


def test_other_output_than_a_page_shows_is_noticed():
    assert matches("a ... c\n...\nz\n", "a b c\nd\ne\nz\n")
    assert not matches("a ... c\nz\n", "a b\nc\nz\n")
    assert not matches("lost 1\n", "lost 12\n")


@pytest.mark.parametrize("page", HOW_TO)
def test_a_how_to_page_asks_a_question_and_shows_an_answer_first(page):
    opening = (ROOT / "docs" / page).read_text().split("\n## ")[0]
    assert opening.splitlines()[0].endswith("?")
    assert any(shown for *_, shown in _FENCE.findall(opening))


def test_the_example_files_run(tmp_path):
    (tmp_path / "t.json").write_text(examples("formats.md", "json")[0])
    (tmp_path / "f.csv").write_text(examples("formats.md", "csv")[0])
    arguments = ["--topology", "t.json", "--flows", "f.csv", "--backend", "embedded", "--json"]
    [slot] = json.loads(p4steer("run", *arguments, cwd=tmp_path).stdout)["slots"]
    assert (slot["metrics"]["accepted"], slot["measured"]["passed"]) == (2, True)


def test_the_manual_builds_in_strict_mode_and_its_index_has_every_page(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    listed = re.findall(r"\| \[.*?\]\((.*?)\)", (ROOT / "docs/index.md").read_text())
    assert ["index.md", *listed] == re.findall(r"\S+\.md", NAVIGATION)


def test_the_manual_stays_short():
    words = sum(len(page.read_text().split()) for page in (ROOT / "docs").glob("*.md"))
    assert words <= MOST_WORDS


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
