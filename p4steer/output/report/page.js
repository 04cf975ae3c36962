"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const DOMAIN_COLOURS = ["#56b4e9", "#009e73", "#b48ad8", "#e6c800", "#0072b2", "#cc79a7", "#8c6d46", "#7f8c8d"];
const RAMP = [[253, 212, 158], [239, 101, 72], [127, 0, 0]];
const IDLE = "#d5dae0";
const number = (value) => (value == null ? "–" : Number(value.toPrecision(4)).toString());
const percent = (share) => `${(100 * share).toFixed(1)}%`;
const pair = (a, b) => JSON.stringify([a, b]);
let view, network, places, radius;

// Names reach the page only as text nodes, through these two.
function html(tag, attributes, ...children) {
  return fill(document.createElement(tag), attributes, children);
}
function svg(tag, attributes, ...children) {
  return fill(document.createElementNS(byId("map").namespaceURI, tag), attributes, children);
}
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  for (const child of children) element.append(child);
  return element;
}

function table(id, header, rows) {
  const row = (tag, cells) => fill(html("tr", {}), {}, cells.map((cell) => html(tag, {}, cell)));
  const body = fill(html("tbody", {}), {}, rows.map((cells) => row("td", cells)));
  byId(id).replaceChildren(html("thead", {}, row("th", header)), body);
  return [...body.rows];
}

function loadColour(share) {
  const at = Math.min(1, share) * (RAMP.length - 1);
  const low = Math.min(RAMP.length - 2, Math.floor(at));
  return `rgb(${RAMP[low].map((part, n) => Math.round(part + (RAMP[low + 1][n] - part) * (at - low)))})`;
}

function domainColour(id) {
  const index = network.controllers.findIndex((controller) => controller.id === id);
  return DOMAIN_COLOURS[index] ?? `hsl(${(index * 137) % 360} 45% 60%)`;
}

// Each direction of each link that has a planned or a measured load, busiest first.
function linkLoads() {
  const planned = new Map(view.planned_links.map(([a, b, mbps]) => [pair(a, b), mbps]));
  const measured = new Map(view.measured?.links.map((link) => [pair(link.from, link.to), link]));
  return network.links
    .flatMap((link) => [[link.a, link.b], [link.b, link.a]].map(([from, to]) => {
      const load = { link, from, to, planned: planned.get(pair(from, to)) ?? 0 };
      load.seen = measured.get(pair(from, to));
      load.measured = view.measured ? load.seen?.measured_mbps ?? 0 : null;
      return { ...load, share: (load.measured ?? load.planned) / link.capacity_mbps };
    }))
    .filter((load) => load.planned || load.measured)
    .sort((one, other) => other.share - one.share);
}

function drawNetwork(loads) {
  const busiest = new Map([...loads].reverse().map((load) => [load.link, load]));
  const top = loads[0]?.share || 1;
  const shareOf = (link) => busiest.get(link)?.share ?? 0;
  const links = [...network.links].sort((one, other) => shareOf(one) - shareOf(other)).map((link) => {
    const [[x1, y1], [x2, y2], share] = [places.get(link.a), places.get(link.b), shareOf(link)];
    const look = { stroke: share ? loadColour(share / top) : IDLE, "stroke-width": (radius / 12) * (share ? 1.5 + (3.5 * share) / top : 0.8) };
    const title = `${link.a} – ${link.b}: ${percent(share)} of ${number(link.capacity_mbps)} Mbit/s`;
    return svg("line", { class: "link", x1, y1, x2, y2, ...look }, svg("title", {}, title));
  });
  const switches = network.switches.map((each) => {
    const [[x, y], box] = [each.place, each.middlebox];
    const look = { fill: domainColour(each.controller), stroke: box ? "#1d232a" : "#fff", "stroke-width": radius / 6 };
    const shape = box
      ? svg("rect", { x: x - radius, y: y - radius, width: 2 * radius, height: 2 * radius, rx: 2, ...look })
      : svg("circle", { cx: x, cy: y, r: radius, ...look });
    const title = `${each.id}, under ${each.controller}` + (box ? `; middlebox with ${box.functions.join(", ")}` : "");
    const name = [...each.id].length > 18 ? `${[...each.id].slice(0, 17).join("")}…` : each.id;
    const label = svg("text", { x, y: y + 2.3 * radius, "font-size": 1.2 * radius }, name);
    return svg("g", { class: "switch", "data-id": each.id }, shape, label, svg("title", {}, title));
  });
  byId("map").setAttribute("viewBox", `0 0 ${network.size.join(" ")}`);
  byId("map").replaceChildren(fill(svg("g", {}), {}, links), svg("g", { id: "route" }), fill(svg("g", {}), {}, switches), svg("g", { id: "notes" }));
  const ramp = html("span", { class: "ramp", style: `background: linear-gradient(to right, ${[0, 0.5, 1].map(loadColour)})` });
  byId("legend").replaceChildren(
    ...network.controllers.map(({ id }) => html("span", {}, html("span", { class: "swatch", style: `background: ${domainColour(id)}` }), id)),
    html("span", {}, "■ middlebox"),
    html("span", {}, `${view.measured ? "Measured" : "Planned"} load, busier direction: 0`, ramp, percent(loads[0]?.share ?? 0)),
    html("span", {}, `Ctrl and scroll to zoom, drag to pan. ${network.note}`),
  );
}

// A hop bends to its right, so that a route which turns back shows both ways.
function drawHop(flow, hop) {
  const [[x1, y1], [x2, y2]] = [places.get(flow.route[hop]), places.get(flow.route[hop + 1])];
  const passed = flow.visits.filter((visit) => visit.hop <= hop);
  const isProcessed = passed.length > 0;
  const angle = Math.atan2(y2 - y1, x2 - x1);
  const bend = radius * 1.2 * (1 + passed.length);
  const aside = (share) => `${(x1 + x2) / 2 - share * bend * Math.sin(angle)} ${(y1 + y2) / 2 + share * bend * Math.cos(angle)}`;
  const kind = `${isProcessed ? "processed" : ""} ${hop < flow.report_hop ? "redirected" : ""}`;
  const width = (radius / 3) * Math.sqrt(isProcessed ? Math.min(4, Math.max(0.25, passed.at(-1).after)) : 1);
  byId("route").append(
    svg("path", { class: `hop ${kind}`, d: `M${x1} ${y1} Q${aside(1)} ${x2} ${y2}`, "stroke-width": width }),
    svg("path", { class: `arrow ${kind}`, d: "M-1 -.8 L1 0 L-1 .8Z", transform: `translate(${aside(0.5)}) rotate(${(angle * 180) / Math.PI}) scale(${0.8 * radius})` }),
  );
}

function chooseFlow(index) {
  const flow = view.flows[index];
  byId("flow").value = flow ? index : "";
  byId("route").replaceChildren();
  byId("notes").replaceChildren();
  byId("map").classList.toggle("focused", Boolean(flow));
  [...byId("flows").tBodies[0].rows].forEach((row, at) => row.classList.toggle("chosen", at === index));
  if (view.measured?.simulation) drawDelays(index);
  const passed = new Set(flow?.route ?? [flow?.source, flow?.destination]);
  for (const each of document.querySelectorAll(".switch")) each.classList.toggle("on-route", passed.has(each.dataset.id));
  byId("story").textContent = !flow ? "Choose a macroflow to see its route." : flow.accepted ? showRoute(flow) : `${flow.id} is rejected: ${flow.reason}.`;
}

function showRoute(flow) {
  flow.route.slice(1).forEach((_, hop) => drawHop(flow, hop));
  const report = flow.route[flow.report_hop];
  const controller = network.switches.find((each) => each.id === report).controller;
  const notes = new Map([[report, [`reports to ${controller}`]]]);
  let story = `${flow.id} takes ${flow.route.join(" → ")}. `;
  story += flow.report_hop ? `It is redirected (dashed) to ${report}` : `It is not redirected: it stays at ${report}`;
  story += `, whose controller ${controller} gets its ${flow.requests} requests. `;
  const changes = flow.visits.map((visit) => {
    const [box, change] = [flow.route[visit.hop], `${number(flow.rate_mbps * visit.before)} → ${number(flow.rate_mbps * visit.after)} Mbit/s`];
    notes.set(box, [...(notes.get(box) ?? []), change]);
    return `${visit.chain.join(">")} at ${box} changes its rate, ${change}`;
  });
  if (changes.length) story += `${changes.join("; then ")} (blue, then red).`;
  const [cx, cy] = places.get(report);
  byId("notes").append(svg("circle", { class: "report", cx, cy, r: 1.7 * radius }));
  for (const [at, lines] of notes) {
    const [[x, y], text] = [places.get(at), lines.join("; ")];
    const inside = Math.min(Math.max(x, 4.5 * text.length), network.size[0] - 4.5 * text.length);
    byId("notes").append(svg("text", { class: "note", x: inside, y: y - 2.1 * radius, "font-size": 15 }, text));
  }
  return story;
}

function fillTables(loads) {
  // Columns that only the simulator fills.
  const simulated = (cells) => (view.measured?.simulation ? cells() : []);
  const queueTitles = simulated(() => ["Dropped", "Mean queue, B", "Longest, B"]);
  const queueCells = (seen) => simulated(() => [seen?.dropped ?? 0, number(seen?.queue_bytes.mean), seen?.queue_bytes.max ?? "–"]);
  const flowRows = view.flows.map((flow, at) => [
    flow.id, flow.source, flow.destination, flow.chain.join(">"), number(flow.rate_mbps), flow.requests,
    flow.accepted ? flow.visits.map((visit) => flow.route[visit.hop]).join(", ") || "–" : "rejected", flow.accepted ? flow.route[flow.report_hop] : "–",
    ...simulated(() => {
      const seen = view.measured.flows[at];
      return flow.accepted ? [seen.lost, number(seen.goodput_mbps), number(seen.delay_ms?.p99)] : ["–", "–", "–"];
    }),
  ]);
  const flowTitles = ["Flow", "From", "To", "Chain", "Mbit/s", "Requests", "Middlebox", "Reports at"];
  table("flows", [...flowTitles, ...simulated(() => ["Lost", "Goodput", "p99, ms"])], flowRows)
    .forEach((row, index) => row.addEventListener("click", () => {
      chooseFlow(index);
      byId("map").scrollIntoView({ block: "nearest" });
    }));
  const planned = new Map(view.planned_requests);
  const measured = new Map(view.measured?.controllers.map((each) => [each.id, each]));
  table("controllers", ["Controller", "Capacity", "Planned", "Measured", ...simulated(() => ["Mean, ms", "p99, ms"])],
    network.controllers.map(({ id, capacity }) => [
      id, capacity, measured.get(id)?.planned_requests ?? planned.get(id) ?? 0, measured.get(id)?.requests ?? "–",
      ...simulated(() => ["mean", "p99"].map((key) => number(measured.get(id)?.response_ms?.[key]))),
    ]));
  table("links", ["From", "To", "Utilisation", "Planned", "Measured", "Difference", ...queueTitles], loads.map((load) => [
    load.from, load.to, percent(load.share), number(load.planned), number(load.measured),
    load.measured == null || !load.planned ? "–" : percent(load.measured / load.planned - 1), ...queueCells(load.seen),
  ]));
  table("middleboxes", ["Switch", "Planned", "Measured", ...queueTitles],
    (view.measured?.middleboxes ?? []).map((each) => [each.switch, number(each.planned_mbps), number(each.measured_mbps), ...queueCells(each)]));
  const rejected = view.flows.filter((flow) => !flow.accepted).map((flow) => [flow.id, flow.reason]);
  table("rejections", rejected.length ? ["Flow", "Reason"] : ["None"], rejected);
}

function chooseView(index) {
  view = data.views[index];
  network = data.networks[view.network];
  places = new Map(network.switches.map((each) => [each.id, each.place]));
  radius = Math.max(3, Math.min(12, 100 / Math.sqrt(places.size)));
  const { metrics, measured } = view;
  byId("verdict").className = measured?.passed ? "pass" : measured ? "fail" : "";
  byId("verdict").textContent = !measured ? "Planned only: no packets were sent"
    : `${measured.passed ? "PASS" : "FAIL"}: ${measured.packets.delivered} of ${measured.packets.sent} packets delivered intact`;
  byId("metrics").textContent = `${metrics.accepted} of ${metrics.flows} flows accepted, ${metrics.redirected} redirected. `
    + `As planned, the busiest link is ${(100 * metrics.eta2).toFixed(1)}% full and the controller imbalance is ${(100 * metrics.eta1).toFixed(1)}%. Objective ${number(metrics.objective)}.`;
  byId("mismatches").replaceChildren(...(measured?.mismatches ?? []).map((each) => html("li", {}, each)));
  byId("flow").replaceChildren(html("option", { value: "" }, "none"));
  fill(byId("flow"), {}, view.flows.map((flow, at) => html("option", { value: at }, `${flow.id}: ${flow.source} → ${flow.destination}`)));
  const loads = linkLoads();
  drawNetwork(loads);
  fillTables(loads);
  byId("plots").hidden = byId("boxes").hidden = !measured?.simulation;
  if (measured?.simulation) drawPlots();
  chooseFlow(-1);
}

function allowZoom(map) {
  const at = (event) => new DOMPoint(event.clientX, event.clientY).matrixTransform(map.getScreenCTM().inverse());
  map.addEventListener("wheel", (event) => {
    if (!event.ctrlKey) return;
    event.preventDefault();
    const [box, point] = [map.viewBox.baseVal, at(event)];
    const factor = Math.min(network.size[0] / box.width, event.deltaY < 0 ? 0.8 : 1.25);
    map.setAttribute("viewBox", [point.x - (point.x - box.x) * factor, point.y - (point.y - box.y) * factor, box.width * factor, box.height * factor].join(" "));
  }, { passive: false });
  map.addEventListener("pointermove", (event) => {
    if (!event.buttons) return;
    map.viewBox.baseVal.x -= event.movementX / map.getScreenCTM().a;
    map.viewBox.baseVal.y -= event.movementY / map.getScreenCTM().d;
  });
}

fill(byId("view"), {}, data.views.map((each, at) => html("option", { value: at }, each.title)));
byId("view").addEventListener("change", (event) => chooseView(Number(event.target.value)));
byId("flow").addEventListener("change", (event) => chooseFlow(event.target.value === "" ? -1 : Number(event.target.value)));
allowZoom(byId("map"));
chooseView(0);
