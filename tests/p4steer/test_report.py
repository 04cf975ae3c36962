"""report.html in headless Chromium."""

import json
import re
import shutil
from dataclasses import replace
from itertools import combinations, count
from math import dist
from statistics import correlation

import pytest
from playwright.sync_api import sync_playwright

from control_plane.planning.model.plan import Options
from control_plane.planning.planner import checked_plan
from p4steer.results.tables import slot_result
from p4steer.views import findings
from p4steer.views.report.layout import WIDTH, layout
from p4steer.views.report.page import Comparison, render
from p4steer.views.results import Results
from p4steer_base.phrases import milliseconds, percent
from tests import runs
from tests.builders import flow, load_topology, network, slot_of
from tests.commands import ROOT
from tests.lab import split
from tests.runs import planned, scenario_of, simulate
from topologies.model import Controller, Link

HOSTILE = "</script><img src=x onerror=alert(1)>"
LAPTOP, PHONE = {"width": 1366, "height": 768}, {"width": 390, "height": 800}
# The texts of the elements that lie wholly on the first screen, with nothing over their middle.
IN_SIGHT = """(elements) => elements.filter((each) => {
  const { left, top, right, bottom } = each.getBoundingClientRect();
  const front = document.elementFromPoint((left + right) / 2, (top + bottom) / 2);
  return left >= 0 && top >= 0 && right <= innerWidth && bottom <= innerHeight
    && each.contains(front);
}).map((each) => each.textContent)"""


@pytest.fixture(scope="module")
def tab():
    """One page for all tests, and what it did that no report should."""
    names = ["chromium", "chromium-browser", "google-chrome"]
    if not (path := next(filter(None, map(shutil.which, names)), None)):
        pytest.skip("Chromium is not on PATH")
    surprises = []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=path).new_page(offline=True)
        for event in ("pageerror", "dialog", "console"):
            page.on(event, lambda what: surprises.append(what))
        page.on("request", lambda r: r.is_navigation_request() or surprises.append(r.url))
        yield page, surprises


@pytest.fixture
def opened(tab, tmp_path):
    """Opens results or a page, and fails the test on an error, a dialog or another request."""
    (page, surprises), numbers = tab, count()

    def open_one(report, screen=LAPTOP):
        path = tmp_path / f"{next(numbers)}.html"
        path.write_text(report if isinstance(report, str) else report.files()["report.html"])
        page.set_viewport_size(screen)
        page.goto(path.as_uri())
        return page

    surprises.clear()
    yield open_one
    assert surprises == []


def in_sight(page, selector):
    return page.locator(selector).evaluate_all(IN_SIGHT)


def marks(page):
    """The map's labels that are in sight, each with the switches that it points at."""
    labels = page.locator(".mark").all()
    return {
        each.text_content(): json.loads(each.get_attribute("data-at"))
        for each in labels
        if each.locator("rect").evaluate_all(IN_SIGHT)
    }


def column(page, table, title):
    at = page.locator(f"{table} th").all_text_contents().index(title) + 1
    return page.locator(f"{table} tbody td:nth-child({at})").all_text_contents()


def first_slot(results):
    alone = Results(results.topology, results.head)
    alone.append(results.slot(0))
    return alone


@pytest.mark.parametrize(
    ("run", "words", "mark", "at"),
    [
        (runs.healthy, "Lost none", "link b to c is the fullest, at 79.9%", ["b", "c"]),
        (runs.overloaded, "all at the middlebox at s14", "middlebox at s14 dropped", ["s14"]),
        (lambda: first_slot(runs.broken()), "rejected 1 of 3", "switch e failed at 0.1 s", ["e"]),
        (runs.day, "slots 5, 17 and 20 rejected", "link a to b is the fullest", ["a", "b"]),
        (runs.tcp, "TCP transfers finished within", "link b to c dropped", ["b", "c"]),
        (runs.released, "Lost none", "middlebox at s14 is the fullest", ["s14"]),
    ],
    ids=["healthy", "overloaded", "failure", "24 slots", "TCP", "released"],
)
def test_the_first_screen_says_what_happened_and_where(opened, run, words, mark, at):
    page = opened(results := run())
    slots = list(results.by_slot.values())
    said = in_sight(page, "#summary, #headline, #explanations li, #notes li")
    assert said == findings.summary(slots)
    assert words in said[0]
    assert ("trouble" in page.locator(".headline").first.get_attribute("class")) == (
        words != "Lost none"
    )
    assert in_sight(page, "#verdict") == [findings.verdict(slots)]
    assert [place for label, place in marks(page).items() if label.startswith(mark)] == [at]
    assert len(in_sight(page, "#map, #legend")) == 2
    page.set_viewport_size(PHONE)
    page.wait_for_function("() => document.documentElement.scrollWidth === 390", timeout=5000)


def test_links_and_middleboxes_share_one_scale_from_0_to_100(opened):
    def colours(rate):
        flows = [flow("ab", "I", rate=rate)]
        page = opened(planned(scenario_of(network("ab", {"a": "I"}), flows)))
        return page.get_attribute(".link", "stroke"), page.get_attribute(".switch rect", "fill")

    assert colours(50) == ("rgb(247,160,72)",) * 2
    assert colours(100) == ("rgb(160,12,20)",) * 2


def test_under_load_a_healthy_link_is_shown_to_carry_what_was_due(opened):
    page = opened(results := runs.overloaded())
    titles = ("Where", "Planned × 2", "Measured")
    where, due, measured = (column(page, "#queues", title) for title in titles)
    assert (where[0], due[0]) == ("middlebox at s14", "168")
    at = where.index("link s5 to s1")
    assert float(measured[at]) == pytest.approx(float(due[at]), 0.01)
    assert in_sight(page, ".tile.bad")[0].endswith(
        "{lost:,} of {sent:,}".format(**results.rows("slots")[0])
    )


def test_completion_times_by_size_are_on_the_first_screen(opened):
    page, sizes = opened(runs.tcp()), runs.tcp().rows("sizes")
    assert len(in_sight(page, "#sizes tbody tr")) == len(sizes) > 1
    assert column(page, "#sizes", "99%") == [milliseconds(e["completion_p99_ms"]) for e in sizes]


def test_what_a_failure_did_to_each_flow_and_each_part(opened):
    page = opened(runs.broken())
    assert marks(page)["link a,c failed at 0.2 s"] == ["a", "c"]
    assert column(page, "#flows", "State") == [
        "rejected after the failure: no path from a to e",
        "rerouted after the failure",
        "accepted",
    ]
    page.select_option("#flow", "0")
    assert re.search(r"From 0.2\d* s to 0.4 s: a → b → c", page.text_content("#story"))
    assert [page.locator(each).count() for each in (".route.old .hop", ".hop")] == [1, 3]
    page.click("#slots button:nth-child(2)")
    assert page.locator(".mark.down, .mark.repaired").all_text_contents() == [
        "link a,c was down before this slot",
        "switch e was down before this slot, and was repaired at 0.1 s",
    ]


def test_the_overview_leads_to_each_slot_and_back_to_the_worst(opened):
    page = opened(runs.day())
    assert page.locator("#slots button").count() == 24
    assert page.locator("#slots .trouble").count() == page.locator("#strips .loss").count() == 3
    assert in_sight(page, "#slots .chosen")[0].startswith("slot 17: ")
    assert in_sight(page, "#strips .alarm") == ["▲17"]
    page.click("#strips", position={"x": 2, "y": 50})
    assert page.text_content("#headline").startswith("Slot 0: ")
    page.click("#worst")
    assert page.text_content("#headline").startswith("Slot 17: ")


def test_a_thousand_slots_and_five_thousand_flows(opened):
    def report(slots, flows):
        one = planned(scenario_of(network("ab"), [flow("ab", rate=1)])).slot()
        given = [replace(one.given.flows[0], id=f"f{n}") for n in range(flows)]
        decisions = [one.document["flows"][0] | {"id": each.id} for each in given]
        decisions[-1] = {"id": given[-1].id, "accepted": False, "reason": "no room"}
        results = Results(one.topology, {"algorithm": "any"})
        for number in range(slots):
            slot = replace(one.given, number=number, flows=tuple(given))
            results.add(slot, one.document | {"slot": number, "flows": decisions})
        return render("large", {f"slot {n}": each for n, each in results.by_slot.items()})

    long, wide, least = report(1000, 2), report(1, 5000), len(report(1, 2))
    assert len(long) - least < 11 * (len(report(100, 2)) - least)
    assert len(wide) - least < 11 * (len(report(1, 500)) - least)
    page = opened(long)
    page.click("#slots button:last-child")
    assert in_sight(page, "#headline")[0].startswith("Slot 999: ")
    page = opened(wide)
    names = column(page, "#flows", "Flow")
    assert (names[0], len(names)) == ("f4999", 200)
    page.click("#flows tfoot button")
    assert page.locator("#flows tbody tr").count() == 5000


def test_a_flow_s_route_notes_and_mismatches_with_names_that_stay_text(opened):
    plain = network("abcd bm", {"m": "B", "b": "A"}, "abm cd")
    topology = replace(
        plain,
        name=HOSTILE,
        switches=(*plain.switches, replace(plain.switch["d"], id=HOSTILE)),
        links=(*plain.links, Link("d", HOSTILE, 10)),
    )
    flows = [flow("ad", "A", requests=9), flow("ad", "B", 20, 8), flow(("d", HOSTILE), rate=9)]
    results = simulate(scenario_of(topology, [*flows, flow("ad", "C")]), duration_s=0.05)
    results.slot().row.update(passed=False, mismatches=[HOSTILE], notes=[HOSTILE])
    page = opened(results)
    assert in_sight(page, "h1, #verdict.fail, #mismatches, #notes") == [
        f"{HOSTILE}: rl_rfrd on simulator",
        "FAIL: the packets contradicted the plan.",
        HOSTILE,
        f"Note: {HOSTILE}.",
    ]
    assert list(marks(page).values()) == [["d", HOSTILE]]
    drawn = (".switch", ".switch rect", ".link", ".hop")
    assert [page.locator(each).count() for each in drawn] == [6, 2, 5, 0]
    assert column(page, "#flows", "State")[0] == "rejected: no middlebox has C"
    page.click("#flows [data-flow='0']")
    hops = (".hop", ".hop.redirected", ".hop.processed")
    assert [page.locator(each).count() for each in hops] == [3, 2, 2]
    assert list(marks(page)) == ["c: reports to c1", "b: 10 → 6 Mbit/s"]
    assert "a → b → c → d" in page.text_content("#story")


def test_a_shared_flow_shows_each_route_with_its_planned_and_measured_share(opened):
    flows = [flow("ad", requests=30)]
    results = simulate(scenario_of(network("abd acd"), flows, algorithm="ecmp"), duration_s=0.3)
    page = opened(results)
    assert column(page, "#flows", "State") == ["shared among 2 routes"]
    page.select_option("#flow", "0")
    carried = {row["to"]: row["measured_bytes"] for row in results.rows("links")}
    shares = {via: percent(carried[via] / (carried["b"] + carried["c"])) for via in "bc"}
    assert shares["b"] != shares["c"]
    assert sorted(line.partition(";")[0] for line in in_sight(page, "#story li")) == sorted(
        f"50.0% planned, {share} measured: a → {via} → d" for via, share in shares.items()
    )
    assert set(marks(page)) == {f"{share} (plan 50.0%)" for share in shares.values()}
    assert page.locator(".route").count() == 2


def test_a_split_chain_is_drawn_at_the_rate_after_each_middlebox(opened):
    topology, slot = network("abcd", {"a": "A", "c": "CD"}), slot_of(flow("ad", "ADC"))
    plan = checked_plan(
        topology, slot, [split("abcd", 0, 2, 2, name="f0")], Options(split_chains=True)
    )
    page = opened(render("split", {"slot 0": slot_result(topology, plan)}))
    assert column(page, "#flows", "Middlebox") == ["a, c"]
    page.select_option("#flow", "0")
    assert "A at a: 10 → 6 Mbit/s; D>C at c: 6 → 9.6 Mbit/s" in page.text_content("#story")
    widths = [float(each.get_attribute("stroke-width")) for each in page.locator(".hop").all()]
    assert widths[0] == widths[1] < widths[2]


def test_a_comparisons_report(opened):
    case = network("abcd", domains="ab cd"), [flow("ad")]
    views = {name: planned(scenario_of(*case, algorithm=name)).slot() for name in ("rdmar", "mat")}
    figure = (ROOT / "docs/report.png").read_bytes()
    comparison = Comparison(
        {"Means": [{"algorithm": e} for e in ("rdmar", HOSTILE)]}, {"loss": figure}
    )
    page = opened(render("Comparison", views, comparison))
    assert column(page, ".summary", "algorithm") == ["rdmar", HOSTILE]
    assert page.evaluate("document.images[0].naturalWidth") > 0
    assert len(column(page, "#controllers", "Controller")) == 2
    page.select_option("#view", label="mat")
    assert len(column(page, "#controllers", "Controller")) == 1


def test_the_last_release_s_results_open(opened):
    page = opened(results := runs.released("21eb80a"))
    assert findings.headline(results.slot()) in page.text_content("#headline")


def test_the_simulator_s_plots(opened):
    page, slot = opened(runs.overloaded()), runs.overloaded().slot()

    def heights(plot):
        points = page.locator(f"#{plot} .series").first.get_attribute("points").split()
        return [-float(point.split(",")[1]) for point in points]

    assert correlation(heights("delays"), slot.row["delay_percentiles_ms"]) > 0.999
    assert correlation(heights("drops")[::2], [each["dropped"] for each in slot.timeline]) > 0.999
    longest = max(slot.middleboxes, key=lambda each: each["dropped"])["peak_bytes_by_step"]
    assert correlation(heights("lengths")[::2], longest) > 0.999
    assert page.locator("#responses .series").count() == 4
    page.select_option("#flow", "3")
    assert page.locator("#delays + figcaption").text_content() == "all packetsf3"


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


def test_a_failure_and_its_repair_are_plotted_and_the_detour_is_shown(opened):
    page = opened(results := runs.repaired())
    for plot, name in (("losses", "lost"), ("goodput", "goodput_mbps")):
        assert page.locator(f"#{plot} .event").count() == 4
        points = page.locator(f"#{plot} .series").get_attribute("points").split()[::2]
        heights = [-float(point.split(",")[1]) for point in points]
        assert correlation(heights, results.timeline[name].tolist()) > 0.9
    assert "1: link a,b failed at 0.1 s" in page.text_content("#losses + figcaption")
    assert column(page, "#flows", "Middlebox") == ["b, then c, then b"]
    page.select_option("#flow", "0")
    assert [re.search(": (.*?);", e)[1] for e in in_sight(page, "#story li")] == [
        *("a → b → d", "a → c → d", "a → b → d")
    ]
    assert any(label.startswith("c: 10 → 6") for label in marks(page))
    page.select_option("#period", "2")
    assert any(label.startswith("b: 10 → 6") for label in marks(page))


def test_a_reload_keeps_the_slot_the_flow_and_the_period(opened):
    page = opened(runs.broken())
    page.select_option("#flow", "0")
    page.select_option("#period", "0")
    page.reload()
    assert (page.input_value("#flow"), page.input_value("#period")) == ("0", "0")
    page.click("#slots button:nth-child(2)")
    page.select_option("#flow", "2")
    assert page.url.endswith("#slot=1&flow=f2")
    page.reload()
    assert page.text_content("#headline").startswith("Slot 1: ")
    assert "a → d" in page.text_content("#story")


def test_back_shows_the_plan_that_was_chosen(opened):
    case = network("abcd", domains="ab cd"), [flow("ad")]
    views = {name: planned(scenario_of(*case, algorithm=name)).slot() for name in ("rdmar", "mat")}
    page = opened(render("Comparison", views, Comparison()))
    page.select_option("#view", label="mat")
    page.goto("about:blank")
    page.go_back()
    assert page.input_value("#view") == "1"
    assert len(column(page, "#controllers", "Controller")) == 1


def test_the_keyboard_reaches_the_flows_and_resets_the_zoom(opened):
    page = opened(runs.healthy())
    page.focus("#flows [data-flow='0']")
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    assert page.input_value("#flow") == "1"
    whole = page.get_attribute("#map", "viewBox")
    page.press("#closer", "Enter")
    assert page.get_attribute("#map", "viewBox") != whole
    page.press("#whole", "Enter")
    assert page.get_attribute("#map", "viewBox") == whole


def test_the_labels_of_eight_routes_lie_apart(opened):
    ends = [each.switch for each in load_topology("fattree").hosts]
    flows = [flow((ends[0], ends[-1]))]
    page = opened(planned(scenario_of(load_topology("fattree"), flows, algorithm="ecmp")))
    page.select_option("#flow", "0")
    boxes = [each.bounding_box() for each in page.locator(".of-route rect").all()]
    assert len(boxes) == 8
    for a, b in combinations(boxes, 2):
        assert abs(a["x"] - b["x"]) >= a["width"] - 3 or abs(a["y"] - b["y"]) >= a["height"] - 3


def test_under_load_a_flow_is_labelled_with_what_it_sent(opened):
    scenario = scenario_of(network("ab", {"a": "A"}), [flow("ab", "A")])
    page = opened(simulate(scenario, duration_s=0.1, load=2))
    page.select_option("#flow", "0")
    assert "20 → 12 Mbit/s" in page.text_content("#story")


def test_plots_that_would_say_nothing_are_left_out(opened):
    topology = replace(network("ab"), controllers=(Controller("c0", 1e12),))
    page = opened(simulate(scenario_of(topology, [flow("ab")]), duration_s=0.1))
    plots = ("responses", "losses", "drops", "goodput")
    assert [page.is_visible(f"#{each}") for each in plots] == [False, False, False, True]
    assert not re.search(r"0\.00000", page.inner_text("body"))


def test_a_user_s_program_gets_the_same_page(opened):
    page = opened(results := runs.own_program())
    assert "trouble" in page.get_attribute("#headline", "class")
    assert in_sight(page, "#headline, #explanations li") == results.summary()
    assert "Rates and queues are of the slot's 500 ms" in results.summary()[-1]
    assert any(label.startswith("s1's program dropped") for label in marks(page))
    assert (
        column(page, "#switches", "Dropped by the program")[0] == f"{results.switches.dropped[0]}"
    )
    end_s = results.transfers.eval("start_s + completion_ms / 1000")[0]
    assert results.timeline.time_s.max() == pytest.approx(end_s, rel=0.03) and end_s > 1.5
    assert "the slot ended at 0.5 s" in page.text_content("#lengths + figcaption")


def test_a_large_page_is_packed_and_opens_any_slot(opened):
    flows = [flow("ac", "A", rate=0.01 + number / 1e4) for number in range(200)]
    results = planned(scenario_of(network("abc", {"b": "A"}), *[flows] * 40, algorithm="shortest"))
    text = results.files()["report.html"]
    assert len(text) < 500_000
    page = opened(text)
    page.click("#slots button:last-child")
    page.wait_for_url("**#slot=39")
    assert len(column(page, "#flows", "Flow")) == 200
