"""report.html in headless Chromium."""

import json
import shutil
from dataclasses import replace
from itertools import combinations
from math import dist
from statistics import correlation

import pytest
from playwright.sync_api import sync_playwright

from control_plane.planning.model.plan import Options
from control_plane.planning.planner import checked_plan
from p4steer.output.report.layout import WIDTH, layout
from p4steer.output.report.page import View, render
from tests.builders import flow, load_topology, network, slot_of
from tests.commands import inputs, p4steer
from tests.lab import split

HOSTILE = "</script><img src=x onerror=alert(1)>"
FLOWS = f"""slot,id,source,destination,rate_mbps,requests,chain
0,f,a,d,10,9,A
0,g,a,d,20,8,B
0,{HOSTILE},a,d,5,3,C
1,f,d,a,7,5,A
"""


@pytest.fixture
def opened():
    """Opens a file, and fails the test if its page has an error, a dialog or another request."""
    browser_path = next(
        filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
    )
    if not browser_path:
        pytest.skip("Chromium is not on PATH")
    surprises = []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=browser_path).new_page(offline=True)
        for event in ("pageerror", "dialog", "console"):
            page.on(event, lambda what: surprises.append(what))
        page.on("request", lambda r: r.is_navigation_request() or surprises.append(r.url))
        yield lambda path: page.goto(path.as_uri()) and page
    assert surprises == []


def cells(page, table):
    return [
        row.locator("td").all_text_contents() for row in page.locator(f"{table} tbody tr").all()
    ]


def test_a_runs_report(tmp_path, opened):
    topology = replace(network("abcd bm", {"m": "B", "b": "A"}, "abm cd"), name=HOSTILE)
    p4steer(
        "run",
        *inputs(tmp_path, topology, FLOWS),
        "--backend",
        "embedded",
        "--out",
        "o",
        cwd=tmp_path,
    )
    page = opened(tmp_path / "o/report.html")
    assert page.text_content("h1") == f"{HOSTILE}: rl_rfrd on embedded"
    assert page.text_content("#verdict").startswith("PASS")
    assert [page.locator(each).count() for each in (".switch", ".switch rect", ".link")] == [
        5,
        2,
        4,
    ]
    assert cells(page, "#rejections") == [[HOSTILE, "no middlebox has C"]]
    assert cells(page, "#controllers") == [["c0", "1000", "8", "8"], ["c1", "1000", "9", "9"]]
    measured = json.loads((tmp_path / "o/result.json").read_text())["slots"][0]["measured"]
    shown = {(row[0], row[1]): float(row[4]) for row in cells(page, "#links")}
    assert shown == pytest.approx(
        {(e["from"], e["to"]): e["measured_mbps"] for e in measured["links"]}, 1e-3
    )

    assert page.locator(".hop").count() == 0
    page.click("#flows tbody tr:first-child")
    assert [
        page.locator(each).count() for each in (".hop", ".hop.redirected", ".hop.processed")
    ] == [3, 2, 2]
    assert page.locator(".note").all_text_contents() == ["reports to c1", "10 → 6 Mbit/s"]
    assert "a → b → c → d" in page.text_content("#story")
    page.select_option("#flow", index=3)
    assert page.text_content("#story") == f"{HOSTILE} is rejected: no middlebox has C."
    page.select_option("#view", label="slot 1")
    assert [row[:3] for row in cells(page, "#flows")] == [["f", "d", "a"]]


def test_a_split_chain_is_drawn_at_the_rate_after_each_middlebox(tmp_path, opened):
    topology, slot = network("abcd", {"a": "A", "c": "CD"}), slot_of(flow("ad", "ADC"))
    plan = checked_plan(
        topology, slot, [split("abcd", 0, 2, 2, name="f0")], Options(split_chains=True)
    )
    (tmp_path / "report.html").write_text(render("split", [View("slot 0", topology, plan)]))
    page = opened(tmp_path / "report.html")
    assert cells(page, "#flows")[0][6] == "a, c"
    page.click("#flows tbody tr:first-child")
    assert "A at a changes its rate, 10 → 6 Mbit/s; then D>C at c" in page.text_content("#story")
    assert page.locator(".note").all_text_contents()[1] == "6 → 9.6 Mbit/s"
    widths = [float(each.get_attribute("stroke-width")) for each in page.locator(".hop").all()]
    assert widths[0] == widths[1] < widths[2]


def test_a_comparisons_report(tmp_path, opened):
    arguments = [
        "--topology",
        "topozoo/Abilene",
        "--algorithm",
        "rdmar,mat",
        "--quick",
        "--out",
        "o",
    ]
    p4steer("compare", *arguments, cwd=tmp_path)
    page = opened(tmp_path / "o/report.html")
    assert [row[0] for row in cells(page, ".summary")] == ["rdmar", "mat"]
    assert page.evaluate("[...document.images].filter((each) => each.naturalWidth).length") == 8
    page.select_option("#view", label="mat on topozoo/Abilene")
    page.select_option("#flow", index=1)
    assert (len(cells(page, "#controllers")), page.locator(".report").count()) == (1, 1)


@pytest.mark.parametrize(
    "name", ["fattree", "fattree:2", "italynet", "sndlib/geant", "topozoo/Uninett2010"]
)
def test_no_two_switches_overlap(name):
    places, height, _ = layout(load_topology(name))
    assert min(dist(a, b) for a, b in combinations(places.values(), 2)) > 30
    assert all(0 < x < WIDTH and 0 < y < height for x, y in places.values())


@pytest.mark.parametrize("paths", ["a", "ab", "ab cd e"])
def test_tiny_and_broken_networks_have_a_layout(paths):
    places, _, _ = layout(network(paths))
    assert len(set(places.values())) == len(paths.replace(" ", ""))


@pytest.mark.parametrize("width", [1280, 390], ids=["laptop", "phone"])
def test_the_simulator_s_plots(tmp_path, opened, width):
    arguments = inputs(tmp_path, network("abcd", {"b": "ABC"}, "ab cd"), FLOWS)
    p4steer("run", *arguments, "--backend", "simulator", "--load", 3, "--out", "o", cwd=tmp_path)
    measured = json.loads((tmp_path / "o/result.json").read_text())["slots"][0]["measured"]
    page = opened(tmp_path / "o/report.html")
    page.set_viewport_size({"width": width, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") == width
    assert f"dropped {measured['packets']['dropped']:,} packets" in page.text_content("#queueing")
    assert measured["packets"]["dropped"] > 0

    def heights(plot):
        points = page.locator(f"#{plot} .series").first.get_attribute("points").split()
        return [-float(point.split(",")[1]) for point in points]

    assert correlation(heights("delays"), measured["delay_ms"]["percentiles"]) > 0.999
    assert correlation(heights("drops")[::2], measured["timeline"]["dropped"]) > 0.999
    longest = measured["timeline"]["queues"][0]["max_bytes"]
    assert correlation(heights("queues")[::2], longest) > 0.999
    assert page.locator("#responses .series").count() == 2
    page.select_option("#flow", index=3)
    assert page.locator("#delays + figcaption").text_content() == f"all packets{HOSTILE}"
