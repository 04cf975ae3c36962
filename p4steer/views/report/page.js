// Choosing a slot and a flow, and filling the page with them. The address keeps the choice.
const data = JSON.parse(byId("data").textContent);
const FIRST_ROWS = 200;
const MOST_STORIES = 4;
const VIEW_KEY = byId("view") ? "plan" : "slot";
let shown, wanted, view, network, flow, period;

const items = (lines) => lines.map((line) => html("li", {}, [line]));

// The rows in the given order. Of a long table the first ones, until a button asks for all.
function showTable(id, order = [...view.tables[id].rows.keys()], most = FIRST_ROWS) {
  const { header, rows, text_columns: texts } = view.tables[id];
  const cells = (tag, row) => row.map((cell, n) => html(tag, n < texts ? {} : { class: "number" }, [cell]));
  const look = (at) => (id === "flows" ? { "data-flow": at, tabindex: 0, class: view.flows[at].severity ? "trouble" : "" } : {});
  const body = order.slice(0, most).map((at) => html("tr", look(at), cells("td", rows[at])));
  show(id, [html("thead", {}, [html("tr", {}, cells("th", header))]), html("tbody", {}, body)]);
  if (id !== "sizes") byId(id).closest("section").hidden = !order.length;
  if (order.length <= most) return;
  const all = html("button", {}, [`Show all ${order.length.toLocaleString("en")}`]);
  all.addEventListener("click", () => showTable(id, order, Infinity));
  byId(id).append(html("tfoot", {}, [html("tr", {}, [html("td", { colspan: header.length }, [all])])]));
}

// Of a flow that had several plans, the second is shown at first: its detour.
function chooseFlow(index, number = 1) {
  flow = view.flows[index];
  const periods = flow?.periods ?? [];
  period = periods[number] ? number : 0;
  byId("flow").value = flow ? index : -1;
  show("period", periods.map(({ when }, at) => html("option", { value: at }, [when])));
  [byId("period").value, byId("period").hidden] = [period, periods.length < 2];
  for (const row of byId("flows").tBodies[0].rows) row.classList.toggle("chosen", Number(row.dataset.flow) === index);
  const isBrief = periods.flatMap(({ routes }) => routes).length <= MOST_STORIES;
  show("story", [
    ...periods.flatMap(({ when, routes }, at) => (isBrief || at === period ? routes : []).map(({ story }) => (
      html("li", { class: at === period ? "" : "old" }, [when ? `${when}: ${story}` : story])
    ))),
    ...items(flow?.rejection ? [flow.rejection] : []),
  ]);
  drawMap(network, view, flow, period);
  if (view.plots) drawDelays(view, flow);
}

async function unpacked(text) {
  const bytes = Uint8Array.from(atob(text), (each) => each.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).text();
}

// `choice` may name a flow and one of its periods, as the address does.
async function chooseView(index, choice = new URLSearchParams()) {
  const entry = data.views[(wanted = index)];
  const text = entry.plain ?? await unpacked(entry.packed);
  if (wanted !== index) return;
  [shown, view, network] = [index, JSON.parse(text), data.networks[entry.network]];
  if (byId("view")) byId("view").value = index;
  byId("headline").textContent = data.overview ? `Slot ${entry.key}: ${entry.headline}` : entry.headline;
  byId("headline").classList.toggle("trouble", entry.has_trouble);
  show("tiles", view.tiles.map(([title, value, caption, isBad]) => (
    html("div", { class: `tile ${isBad ? "bad" : ""}` }, [title, html("b", {}, [value]), caption])
  )));
  for (const id of ["mismatches", "explanations", "notes", "background"]) show(id, items(view[id]));
  const options = view.flows.map(({ id, ends }, at) => html("option", { value: at }, [`${id}: ${ends.join(" → ")}`]));
  show("flow", [html("option", { value: -1 }, ["none"]), ...options]);
  showTable("flows", [...view.flows.keys()].sort((one, other) => view.flows[other].severity - view.flows[one].severity));
  for (const id of ["sizes", "queues", "controllers", "switches", "hosts"]) showTable(id);
  byId("plots").hidden = !view.plots;
  if (view.plots) drawPlots(network, view.plots);
  if (data.overview) pointAtSlot(index);
  chooseFlow(view.flows.findIndex(({ id }) => id === choice.get("flow")), Number(choice.get("period") ?? 1));
}

function readAddress() {
  const choice = new URLSearchParams(location.hash.slice(1));
  const index = data.views.findIndex(({ key }) => key === choice.get(VIEW_KEY));
  return chooseView(index < 0 ? data.overview?.worst ?? 0 : index, choice);
}

function writeAddress() {
  const choice = new URLSearchParams({ [VIEW_KEY]: data.views[shown].key });
  if (flow) choice.set("flow", flow.id);
  if (flow?.periods.length > 1) choice.set("period", period);
  history.replaceState(null, "", `#${choice}`);
}

// Let a user's action make a choice, which then goes into the address.
function onChoice(element, type, choose) {
  element.addEventListener(type, async (event) => {
    await choose(event);
    writeAddress();
  });
}

function pointAtSlot(index) {
  const [list, line] = [byId("slots"), byId("slots").children[index]];
  list.querySelector(".chosen")?.classList.remove("chosen");
  line.classList.add("chosen");
  const top = line.offsetTop - list.scrollTop;
  if (top < 0 || top + line.offsetHeight > list.clientHeight) list.scrollTop = line.offsetTop - list.clientHeight / 2;
  drawStrips(data.overview, index);
}

function showOverview({ numbers, worst }) {
  byId("slots").classList.toggle("few", numbers.length <= 5);
  show("slots", data.views.map((each, at) => {
    const text = `${each.title}: ${each.has_failed ? "FAIL. " : ""}${each.headline}`;
    const line = html("button", { class: each.has_trouble ? "trouble" : "", title: text }, [text]);
    onChoice(line, "click", () => chooseView(at));
    return line;
  }));
  onChoice(byId("worst"), "click", () => chooseView(worst));
  onChoice(byId("strips"), "click", (event) => {
    const { left, width } = byId("strips").getBoundingClientRect();
    return chooseView(Math.min(numbers.length - 1, Math.max(0, Math.floor((numbers.length * (event.clientX - left)) / width))));
  });
}

function chooseRow(event) {
  const row = event.target.closest("[data-flow]");
  if (!row || (event.type === "keydown" && !["Enter", " "].includes(event.key))) return;
  event.preventDefault();
  chooseFlow(Number(row.dataset.flow));
  byId("first").scrollIntoView({ block: "nearest" });
}

if (data.overview) showOverview(data.overview);
if (byId("view")) {
  show("view", data.views.map((each, at) => html("option", { value: at }, [each.title])));
  onChoice(byId("view"), "change", (event) => chooseView(Number(event.target.value)));
}
onChoice(byId("flow"), "change", (event) => chooseFlow(Number(event.target.value)));
onChoice(byId("period"), "change", (event) => chooseFlow(Number(byId("flow").value), Number(event.target.value)));
for (const type of ["click", "keydown"]) onChoice(byId("flows"), type, chooseRow);
window.addEventListener("resize", () => {
  if (!view) return;
  drawMap(network, view, flow, period);
  if (data.overview) drawStrips(data.overview, shown);
});
window.addEventListener("hashchange", readAddress);
allowZoom(byId("map"));
readAddress();
