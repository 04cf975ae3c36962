// The map: loads, marks, and the routes of one flow. It is drawn in pixels, to fit its box.
const DOMAIN_COLOURS = ["#4a9fd8", "#2aa889", "#9c7fd0", "#6b7785", "#1f4e9c", "#8fbf4d", "#d98cc3", "#5fd0d6"];
const RAMP = [[252, 232, 178], [247, 160, 72], [160, 12, 20]];
const IDLE = "#dfe3e8";
const LABEL_HEIGHT = 20;
let places, names, radius, size, taken;

// One scale for links and middleboxes, from idle to full.
function loadColour(share) {
  const at = Math.min(1, share) * (RAMP.length - 1);
  const low = Math.min(RAMP.length - 2, Math.floor(at));
  return `rgb(${RAMP[low].map((part, n) => Math.round(part + (RAMP[low + 1][n] - part) * (at - low)))})`;
}

function domainColour(network, id) {
  const index = (network.controllers.length ? network.controllers : network.kinds).indexOf(id);
  return DOMAIN_COLOURS[index] ?? `hsl(${90 + ((index * 137) % 210)} 45% 55%)`;
}

function fitPlaces({ switches }) {
  size = [byId("map").clientWidth, byId("map").clientHeight];
  radius = Math.max(2.5, Math.min(11, Math.sqrt((size[0] * size[1]) / switches.length) / 9));
  const [across, down] = [0, 1].map((axis) => {
    const values = switches.map((each) => each.place[axis]);
    const [low, high, margin] = [Math.min(...values), Math.max(...values), 12 + 2.4 * radius];
    const share = (value) => (high - low > 20 ? (value - low) / (high - low) : 0.5);
    return (value) => margin + share(value) * (size[axis] - 2 * margin);
  });
  places = new Map(switches.map(({ id, place }) => [id, [across(place[0]), down(place[1])]]));
}

// Of a flow's routes, those of other periods than the chosen one are faint.
function drawMap(network, view, flow, period) {
  const current = flow?.periods[period]?.routes ?? [];
  const others = (flow?.periods ?? []).flatMap(({ routes }) => routes).filter((each) => !current.includes(each));
  const old = [...new Map(others.map((each) => [JSON.stringify(each.route), { ...each, is_old: true }])).values()];
  fitPlaces(network);
  names = new Map();
  const loads = new Map(view.loads.map(([at, share]) => [JSON.stringify(at), share]));
  const loadAt = (...at) => loads.get(JSON.stringify(at)) ?? 0;
  const master = (id) => (Object.hasOwn(view.masters, id) ? view.masters[id] : id);
  const passed = new Set(flow ? [...flow.ends, ...[...current, ...old].flatMap((each) => each.route)] : []);
  const links = network.links
    .map(([a, b]) => [a, b, Math.max(loadAt(a, b), loadAt(b, a))])
    .sort((one, other) => one[2] - other[2]);
  const switches = network.switches.map((each) => drawSwitch(
    each, loadAt(each.id), master(each.controller), domainColour(network, master(each.controller)), passed.has(each.id),
  ));
  byId("map").setAttribute("viewBox", `0 0 ${size.join(" ")}`);
  byId("map").classList.toggle("focused", Boolean(flow));
  show("map", [...links.map(drawLink), ...old.map(drawRoute), ...current.map(drawRoute), ...switches]);
  taken = view.marks.map(({ at }) => around(centreOf(at), radius));
  taken.push({ x: size[0] - byId("zoom").offsetWidth - 8, y: 0, width: byId("zoom").offsetWidth + 8, height: 30 });
  for (const mark of view.marks) if (!flow || mark.state !== "fullest") drawMark(mark);
  markRoutes(current);
  const ramp = html("span", { class: "ramp", style: `background: linear-gradient(to right, ${[0, 0.5, 1].map(loadColour)})` });
  show("legend", [
    html("span", {}, [`${view.is_measured ? "Measured" : "Planned"} load of links${network.switches.some((each) => each.functions) ? " and □ middleboxes" : ""}: 0%`, ramp, "100%"]),
    ...(network.controllers.length ? [html("span", {}, ["Switches, by controller:"])] : []),
    ...(network.controllers.length ? network.controllers : network.kinds).filter((id) => master(id) === id).map((id) => swatch(domainColour(network, id), id)),
    ...(current.length ? [swatch("var(--route)", "route (dashed up to the report switch)"), swatch("var(--processed)", "after a middlebox")] : []),
    html("span", {}, [`A link shows its fuller direction. Ctrl and scroll to zoom. ${network.note}`]),
  ]);
}

function drawLink([a, b, share]) {
  const [[x1, y1], [x2, y2]] = [places.get(a), places.get(b)];
  const look = { stroke: share ? loadColour(share) : IDLE, "stroke-width": Math.max(0.5, radius / 11) * (share ? 2.5 + 4 * Math.min(1, share) : 1) };
  return svg("line", { class: "link", x1, y1, x2, y2, ...look }, [svg("title", {}, [`${a} – ${b}: ${number(100 * share)}% full`])]);
}

function drawSwitch({ id, functions }, share, controller, colour, isOnRoute) {
  const [x, y] = places.get(id);
  const box = { x: x - radius, y: y - radius, width: 2 * radius, height: 2 * radius, rx: 2, "stroke-width": radius / 9 };
  const name = [...id].length > 18 ? `${[...id].slice(0, 17).join("")}…` : id;
  const fontSize = Math.min(12, 1.25 * radius);
  const half = 0.32 * fontSize * name.length;
  names.set(id, svg("text", { x: Math.max(half, Math.min(size[0] - half, x)), y: y + radius + 1.1 * fontSize, "font-size": fontSize }, [name]));
  return svg("g", { class: `switch ${isOnRoute ? "on-route" : ""}` }, [
    ...(functions ? [svg("rect", { ...box, fill: share ? loadColour(share) : "#fff", stroke: "#1d232a" })] : []),
    svg("circle", { cx: x, cy: y, r: (functions ? 0.42 : 0.62) * radius, fill: colour, stroke: "#fff", "stroke-width": radius / 11 }),
    names.get(id),
    svg("title", {}, [`${id} (${controller})${functions ? `; its middlebox has ${functions.join(", ")}, and is ${number(100 * share)}% full` : ""}`]),
  ]);
}

function centreOf(ids) {
  if (!ids.length) return [size[0] / 2, 0];
  return [0, 1].map((axis) => ids.reduce((sum, id) => sum + places.get(id)[axis], 0) / ids.length);
}

// A cross on what is broken, and a ring round anything else. A controller's label lies in its domain.
function drawMark({ kind, at, state, label }, [x, y] = centreOf(at)) {
  const isBroken = state === "failed" || state === "down";
  const [reach, group] = [Math.max(9, 1.7 * radius), svg("g", { class: `mark ${state}`, "data-at": JSON.stringify(at) })];
  byId("map").append(group);
  if (kind === "switch" || kind === "middlebox") names.get(at[0]).remove(); // The label says it.
  if (kind === "link" && isBroken) {
    const [[x1, y1], [x2, y2]] = at.map((id) => places.get(id));
    group.append(svg("line", { class: "broken", x1, y1, x2, y2 }));
  }
  if (kind !== "controller" && kind !== "share") {
    const arm = 0.5 * reach;
    group.append(isBroken
      ? svg("path", { class: "cross", d: `M${x - arm} ${y - arm}l${2 * arm} ${2 * arm}m0 ${-2 * arm}l${-2 * arm} ${2 * arm}` })
      : svg("circle", { cx: x, cy: y, r: kind === "link" ? 0.6 * reach : reach }));
  }
  const text = group.appendChild(svg("text", {}, [label]));
  const box = freePlace(x, y, reach, text.getComputedTextLength() + 14);
  const [nearX, nearY] = [Math.max(box.x, Math.min(box.x + box.width, x)), Math.max(box.y, Math.min(box.y + box.height, y))];
  const from = (kind === "share" ? 0 : (kind === "link" || isBroken ? 0.6 : 1) * reach) / (Math.hypot(nearX - x, nearY - y) || 1);
  if (kind !== "controller") text.before(svg("line", { x1: x + from * (nearX - x), y1: y + from * (nearY - y), x2: nearX, y2: nearY }));
  text.before(svg("rect", { ...box, rx: 4 }));
  fill(text, { x: box.x + box.width / 2, y: box.y + 14 }, []);
}

function around([x, y], reach) {
  return { x: x - reach, y: y - reach, width: 2 * reach, height: 2 * reach };
}

// Of the places round a point, the one where a label hides least and is nearest.
function freePlace(x, y, reach, width) {
  const overlap = (a, b) => a.x < b.x + b.width && b.x < a.x + a.width && a.y < b.y + b.height && b.y < a.y + a.height;
  const switches = [...places.values()].map((place) => around([place[0], place[1] + radius / 2], 1.5 * radius));
  taken.push(around([x, y], reach));
  const choices = [-1, 1, 0, -2, 2, -3, 3, -4, 4].flatMap((row) => [0, 1, -1].map((side) => {
    const left = x - width / 2 + side * (width / 2 + reach + 8);
    const top = y - LABEL_HEIGHT / 2 + Math.sign(row) * reach + row * (LABEL_HEIGHT + 2);
    const box = { x: Math.max(2, Math.min(size[0] - width - 2, left)), y: Math.max(2, Math.min(size[1] - LABEL_HEIGHT - 2, top)), width, height: LABEL_HEIGHT };
    const hidden = (others) => others.filter((other) => overlap(box, other)).length;
    return { box, cost: 1000 * hidden(taken) + (radius / 3) * hidden(switches) + Math.abs(row) + Math.abs(side) };
  }));
  const { box } = choices.reduce((best, each) => (each.cost < best.cost ? each : best));
  taken.push(box);
  return box;
}

// A hop bends to its right, so that a route which turns back shows both ways, and routes lie apart.
function bent({ route, visits }, order, hop, share) {
  const [[x1, y1], [x2, y2]] = [places.get(route[hop]), places.get(route[hop + 1])];
  const angle = Math.atan2(y2 - y1, x2 - x1);
  const bend = share * radius * 1.2 * (1 + order + visits.filter((visit) => visit.hop <= hop).length);
  return [(x1 + x2) / 2 - bend * Math.sin(angle), (y1 + y2) / 2 + bend * Math.cos(angle), angle];
}

function drawRoute(way, order) {
  return svg("g", { class: `route ${way.is_old ? "old" : ""}` }, way.route.slice(1).flatMap((to, hop) => {
    const last = way.visits.findLast((visit) => visit.hop <= hop);
    const kind = `${last ? "processed" : ""} ${hop < way.report_hop ? "redirected" : ""}`;
    const width = (radius / 3) * Math.sqrt(Math.min(4, Math.max(0.15, way.share * (last?.ratio ?? 1))));
    const [x, y, angle] = bent(way, order, hop, 0.5);
    const d = `M${places.get(way.route[hop])} Q${bent(way, order, hop, 1).slice(0, 2)} ${places.get(to)}`;
    return [
      svg("path", { class: `hop ${kind}`, d, "stroke-width": width }),
      svg("path", { class: `arrow ${kind}`, d: "M-1 -.8 L1 0 L-1 .8Z", transform: `translate(${x} ${y}) rotate(${(angle * 180) / Math.PI}) scale(${0.6 * radius})` }),
    ];
  }));
}

// One route gets its report switch and its middleboxes marked. Several get their shares.
function markRoutes(ways) {
  const mark = (kind, at, label, place) => drawMark({ kind, at, state: "of-route", label }, place);
  if (ways.length === 1) {
    const [{ route, report_hop: hop, controller, visits }] = ways;
    const labels = new Map([[route[hop], [`reports to ${controller}`]]]);
    for (const visit of visits) labels.set(route[visit.hop], [...(labels.get(route[visit.hop]) ?? []), visit.change]);
    for (const [id, words] of labels) mark("switch", [id], `${id}: ${words.join("; ")}`);
    return;
  }
  // A label goes on one of its route's least shared hops, as far as it can be from the other labels.
  const spots = [];
  ways.forEach((way, order) => {
    const hops = way.route.slice(1).map((to, hop) => ({
      sharing: ways.filter(({ route }) => route.some((id, n) => id === way.route[hop] && route[n + 1] === to)).length,
      place: bent(way, order, hop, 0.5),
    }));
    const room = ({ place: [x, y] }) => Math.min(Infinity, ...spots.map(([a, b]) => Math.hypot(x - a, y - b)));
    const [best] = hops.sort((one, other) => one.sharing - other.sharing || room(other) - room(one));
    if (best) spots.push(best.place);
    mark("share", [way.route[0]], way.label, best?.place);
  });
}

function allowZoom(map) {
  const zoom = (wanted, box = map.viewBox.baseVal, point = { x: box.x + box.width / 2, y: box.y + box.height / 2 }) => {
    const factor = Math.min(size[0] / box.width, wanted);
    map.setAttribute("viewBox", [point.x - (point.x - box.x) * factor, point.y - (point.y - box.y) * factor, box.width * factor, box.height * factor].join(" "));
  };
  byId("closer").addEventListener("click", () => zoom(0.64));
  byId("further").addEventListener("click", () => zoom(1 / 0.64));
  byId("whole").addEventListener("click", () => map.setAttribute("viewBox", `0 0 ${size.join(" ")}`));
  map.addEventListener("wheel", (event) => {
    if (!event.ctrlKey) return;
    event.preventDefault();
    const point = new DOMPoint(event.clientX, event.clientY).matrixTransform(map.getScreenCTM().inverse());
    zoom(event.deltaY < 0 ? 0.8 : 1.25, map.viewBox.baseVal, point);
  }, { passive: false });
  map.addEventListener("pointermove", (event) => {
    if (!event.buttons || event.pointerType === "touch") return;
    map.viewBox.baseVal.x -= event.movementX / map.getScreenCTM().a;
    map.viewBox.baseVal.y -= event.movementY / map.getScreenCTM().d;
  });
}

