"use strict";
// The simulator's plots. They use the helpers of page.js.
const PLOT = { width: 520, height: 250, left: 58, right: 14, top: 22, bottom: 40 };
const SERIES_COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#8c6d46"];
const WHOLE_COLOUR = "#1d232a";

// From 0 to a round number that is at least `most`.
function linearAxis(most, title, leastStep = 0) {
  const rough = (most || 1) / 5;
  const unit = 10 ** Math.floor(Math.log10(rough));
  const step = Math.max(leastStep, unit * [1, 2, 5, 10].find((factor) => factor * unit >= rough));
  const count = Math.ceil((most || 1) / step - 1e-9);
  const ticks = Array.from({ length: count + 1 }, (_, n) => [n * step, number(n * step)]);
  return { title, ticks, share: (value) => value / (count * step) };
}

// Each further nine of a percentile takes the same room, so that the tail can be seen.
function percentileAxis() {
  const share = (percentile) => Math.min(1, -Math.log10(1 - percentile / 100) / 5);
  const ticks = [[0, "0"], [50, "50"], [90, "90"], [99, "99"], [99.9, "99.9"], [99.99, "99.99"], [100, "max"]];
  return { title: "Percentile", ticks, share };
}

// Each series has a name, a colour and points. The legend goes in the caption.
function drawPlot(id, across, up, series) {
  const x = (value) => PLOT.left + across.share(value) * (PLOT.width - PLOT.left - PLOT.right);
  const y = (value) => PLOT.height - PLOT.bottom - up.share(value) * (PLOT.height - PLOT.top - PLOT.bottom);
  const floor = PLOT.height - PLOT.bottom;
  byId(id).setAttribute("viewBox", `0 0 ${PLOT.width} ${PLOT.height}`);
  byId(id).replaceChildren(
    ...across.ticks.flatMap(([value, label]) => [
      svg("line", { class: "grid", x1: x(value), x2: x(value), y1: PLOT.top, y2: floor }),
      svg("text", { x: x(value), y: floor + 16, "text-anchor": "middle" }, label),
    ]),
    ...up.ticks.flatMap(([value, label]) => [
      svg("line", { class: "grid", x1: PLOT.left, x2: PLOT.width - PLOT.right, y1: y(value), y2: y(value) }),
      svg("text", { x: PLOT.left - 6, y: y(value) + 4, "text-anchor": "end" }, label),
    ]),
    svg("text", { x: (PLOT.left + PLOT.width) / 2, y: PLOT.height - 5, "text-anchor": "middle" }, across.title),
    svg("text", { x: 0, y: 11 }, up.title),
    ...series.map(({ name, colour, points }) => svg(
      "polyline",
      { class: "series", stroke: colour, points: points.map(([a, b]) => `${x(a).toFixed(1)},${y(b).toFixed(1)}`).join(" ") },
      svg("title", {}, name),
    )),
  );
  byId(id).nextElementSibling.replaceChildren(
    ...series.map(({ name, colour }) => html("span", {}, html("span", { class: "swatch", style: `background: ${colour}` }), name)),
  );
}

function highest(series) {
  return series.reduce((most, { points }) => Math.max(most, ...points.map(([, value]) => value)), 0);
}

// Each row has a name, a colour and a distribution, which is null if nothing was measured.
function drawDistributions(id, rows) {
  const series = rows.filter(([, , times]) => times).map(([name, colour, times]) => (
    { name, colour, points: view.measured.percentiles.map((each, n) => [each, times.percentiles[n]]) }
  ));
  drawPlot(id, percentileAxis(), linearAxis(highest(series), "ms"), series);
}

// The flow that is chosen, or else the one with the longest tail, beside all packets.
function drawDelays(chosen) {
  const { flows, delay_ms: whole } = view.measured;
  const slowest = flows.reduce((worst, each) => ((each.delay_ms?.p99 ?? 0) > (worst?.delay_ms?.p99 ?? 0) ? each : worst), null);
  const flow = flows[chosen] ?? slowest;
  const own = flow ? [[flows[chosen] ? flow.id : `${flow.id}, the slowest flow`, SERIES_COLOURS[1], flow.delay_ms]] : [];
  drawDistributions("delays", [["all packets", WHOLE_COLOUR, whole], ...own]);
}

function drawTimeline() {
  const { timeline, simulation } = view.measured;
  const steps = (values, scale = 1) => values.flatMap((value, n) => [n, n + 1].map((at) => [at * timeline.step_s, value * scale]));
  const named = timeline.queues.map((queue, n) => (
    { queue, colour: SERIES_COLOURS[n], name: "middlebox" in queue ? `middlebox ${queue.middlebox}` : `${queue.from} → ${queue.to}` }
  ));
  const across = linearAxis(simulation.duration_s, "Seconds into the slot");
  const each = `in each ${number(1e3 * timeline.step_s)} ms`;
  const lengths = named.map((row) => ({ ...row, points: steps(row.queue.max_bytes, 1e-3) }));
  drawPlot("queues", across, linearAxis(highest(lengths), `kB, the most ${each}`), lengths);
  const drops = [
    { name: "all queues", colour: WHOLE_COLOUR, points: steps(timeline.dropped) },
    ...named.filter((row) => row.queue.dropped.some(Boolean)).map((row) => ({ ...row, points: steps(row.queue.dropped) })),
  ];
  drawPlot("drops", across, linearAxis(highest(drops), `Packets ${each}`, 1), drops);
}

function drawPlots() {
  const { simulation, packets, packet_hops: hops, delay_ms: delay, controllers } = view.measured;
  const pace = simulation.load === 1 ? "true rates" : `${number(simulation.load)} times the planned rates`;
  byId("queueing").textContent = `${number(simulation.duration_s)} s at ${pace}, with ${simulation.arrivals} arrivals: ${hops.toLocaleString("en")} packet-hops. `
    + `Full queues dropped ${packets.dropped.toLocaleString("en")} packets (${number((100 * packets.dropped) / (packets.sent || 1))}%). `
    + (delay ? `Delay: mean ${number(delay.mean)} ms, 99th percentile ${number(delay.p99)} ms.` : "");
  drawDistributions("responses", controllers.map((each) => [each.id, domainColour(each.id), each.response_ms]));
  drawTimeline();
}
