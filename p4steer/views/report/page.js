// Choosing a slot and a flow, and filling the page with them.
const data = JSON.parse(byId("data").textContent);
const FIRST_ROWS = 200;
let shown, view, network, flow;

const items = (lines) => lines.map((line) => html("li", {}, [line]));

// The rows in the given order. Of a long table the first ones, until a button asks for all.
function showTable(id, order = [...view.tables[id].rows.keys()], most = FIRST_ROWS) {
  const { header, rows, text_columns: texts } = view.tables[id];
  const cells = (tag, row) => row.map((cell, n) => html(tag, n < texts ? {} : { class: "number" }, [cell]));
  const look = (at) => (id === "flows" ? { "data-flow": at, class: view.flows[at].harm ? "trouble" : "" } : {});
  const body = order.slice(0, most).map((at) => html("tr", look(at), cells("td", rows[at])));
  show(id, [html("thead", {}, [html("tr", {}, cells("th", header))]), html("tbody", {}, body)]);
  if (order.length <= most) return;
  const all = html("button", {}, [`Show all ${order.length.toLocaleString("en")}`]);
  all.addEventListener("click", () => showTable(id, order, Infinity));
  byId(id).append(html("tfoot", {}, [html("tr", {}, [html("td", { colspan: header.length }, [all])])]));
}

function chooseFlow(index) {
  flow = view.flows[index];
  byId("flow").value = index;
  for (const row of byId("flows").tBodies[0].rows) row.classList.toggle("chosen", Number(row.dataset.flow) === index);
  show("story", items(flow?.story ?? []));
  drawMap(network, view, flow);
  if (view.plots) drawDelays(view, flow);
}

function chooseView(index) {
  [shown, view] = [index, data.views[index]];
  network = data.networks[view.network];
  byId("headline").textContent = data.overview ? `Slot ${data.overview.numbers[index]}: ${view.headline}` : view.headline;
  byId("headline").classList.toggle("trouble", isTroubled(view));
  show("tiles", view.tiles.map(([title, value, caption, isBad]) => (
    html("div", { class: `tile ${isBad ? "bad" : ""}` }, [title, html("b", {}, [value]), caption])
  )));
  for (const id of ["mismatches", "explanations", "notes", "background"]) show(id, items(view[id]));
  const options = view.flows.map(({ id, ends }, at) => html("option", { value: at }, [`${id}: ${ends.join(" → ")}`]));
  show("flow", [html("option", { value: -1 }, ["none"]), ...options]);
  showTable("flows", [...view.flows.keys()].sort((one, other) => view.flows[other].harm - view.flows[one].harm));
  for (const id of ["sizes", "queues", "controllers"]) showTable(id);
  byId("plots").hidden = !view.plots;
  if (view.plots) drawPlots(network, view.plots);
  if (data.overview) pointAtSlot(index);
  chooseFlow(-1);
}

function isTroubled({ has_trouble: hasTrouble, mismatches }) {
  return hasTrouble || mismatches.length > 0;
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
    const text = `${each.title}: ${each.mismatches.length ? "FAIL. " : ""}${each.headline}`;
    const line = html("button", { class: isTroubled(each) ? "trouble" : "", title: text }, [text]);
    line.addEventListener("click", () => chooseView(at));
    return line;
  }));
  byId("worst").addEventListener("click", () => chooseView(worst));
  byId("strips").addEventListener("click", (event) => {
    const { left, width } = byId("strips").getBoundingClientRect();
    chooseView(Math.min(numbers.length - 1, Math.max(0, Math.floor((numbers.length * (event.clientX - left)) / width))));
  });
}

if (data.overview) showOverview(data.overview);
if (byId("view")) {
  show("view", data.views.map((each, at) => html("option", { value: at }, [each.title])));
  byId("view").addEventListener("change", (event) => chooseView(Number(event.target.value)));
}
byId("flow").addEventListener("change", (event) => chooseFlow(Number(event.target.value)));
byId("flows").addEventListener("click", (event) => {
  const row = event.target.closest("[data-flow]");
  if (!row) return;
  chooseFlow(Number(row.dataset.flow));
  byId("first").scrollIntoView({ block: "nearest" });
});
window.addEventListener("resize", () => {
  drawMap(network, view, flow);
  if (data.overview) drawStrips(data.overview, shown);
});
allowZoom(byId("map"));
chooseView(data.overview?.worst ?? 0);
