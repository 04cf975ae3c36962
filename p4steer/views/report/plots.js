// The simulator's plots of one slot, and the strips of bars that show all slots.
const PLOT = { width: 520, height: 250, left: 58, right: 14, top: 22, bottom: 40 };
const SERIES_COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#8c6d46"];
const WHOLE_COLOUR = "#1d232a";
const MOST_EVENTS = 8;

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
// Each event is a numbered line. A plot with no series is left out.
function drawPlot(id, across, up, series, events = []) {
  byId(id).parentElement.hidden = !series.length;
  const x = (value) => PLOT.left + across.share(value) * (PLOT.width - PLOT.left - PLOT.right);
  const y = (value) => PLOT.height - PLOT.bottom - up.share(value) * (PLOT.height - PLOT.top - PLOT.bottom);
  const floor = PLOT.height - PLOT.bottom;
  byId(id).setAttribute("viewBox", `0 0 ${PLOT.width} ${PLOT.height}`);
  show(id, [
    ...across.ticks.flatMap(([value, label]) => [
      svg("line", { class: "grid", x1: x(value), x2: x(value), y1: PLOT.top, y2: floor }),
      svg("text", { x: x(value), y: floor + 16, "text-anchor": "middle" }, [label]),
    ]),
    ...up.ticks.flatMap(([value, label]) => [
      svg("line", { class: "grid", x1: PLOT.left, x2: PLOT.width - PLOT.right, y1: y(value), y2: y(value) }),
      svg("text", { x: PLOT.left - 6, y: y(value) + 4, "text-anchor": "end" }, [label]),
    ]),
    svg("text", { x: (PLOT.left + PLOT.width) / 2, y: PLOT.height - 5, "text-anchor": "middle" }, [across.title]),
    svg("text", { x: 0, y: 11 }, [up.title]),
    ...events.flatMap(({ time_s: time, kind, text }, at) => [
      svg("line", { class: `event ${kind}`, x1: x(time), x2: x(time), y1: PLOT.top, y2: floor }, [svg("title", {}, [text])]),
      ...(at < MOST_EVENTS ? [svg("text", { x: x(time) + 2, y: PLOT.top + 10 + 11 * (at % 4) }, [`${at + 1}`])] : []),
    ]),
    ...series.map(({ name, colour, points }) => svg(
      "polyline",
      { class: "series", stroke: colour, points: points.map(([a, b]) => `${x(a).toFixed(1)},${y(b).toFixed(1)}`).join(" ") },
      [svg("title", {}, [name])],
    )),
  ]);
  byId(id).nextElementSibling.replaceChildren(
    ...series.map(({ name, colour }) => swatch(colour, name)),
    ...events.slice(0, MOST_EVENTS).map(({ text }, at) => html("span", {}, [`${at + 1}: ${text}`])),
  );
}

function highest(series) {
  return series.reduce((most, { points }) => Math.max(most, ...points.map(([, value]) => value)), 0);
}

// Each row has a name, a colour and the time at each percentile, or null if nothing was measured.
function drawDistributions(id, percentiles, rows) {
  const series = rows.filter(([, , times]) => times).map(([name, colour, times]) => (
    { name, colour, points: percentiles.map((each, n) => [each, times[n]]) }
  ));
  drawPlot(id, percentileAxis(), linearAxis(highest(series), "ms"), series);
}

// The flow that is chosen, or else the one with the longest tail, beside all packets.
function drawDelays({ plots, flows }, chosen) {
  const flow = chosen ?? flows[plots.slowest];
  const own = flow ? [[chosen ? flow.id : `${flow.id}, the slowest flow`, SERIES_COLOURS[1], flow.delay_ms]] : [];
  drawDistributions("delays", plots.percentiles, [["all packets", WHOLE_COLOUR, plots.delay_ms], ...own]);
}

function drawPlots(network, plots) {
  drawDistributions("responses", plots.percentiles, plots.responses.map(([id, times]) => [id, domainColour(network, id), times]));
  const edges = plots.edges_s;
  const steps = (values, scale = 1) => values.flatMap((value, n) => [n, n + 1].map((at) => [edges[at], value * scale]));
  const across = linearAxis(edges.at(-1), "Seconds into the slot");
  const end = edges.at(-1) > 1.1 * plots.slot_s ? [{ time_s: plots.slot_s, kind: "end", text: `the slot ended at ${number(plots.slot_s)} s` }] : [];
  const draw = (id, unit, series, leastStep) => drawPlot(id, across, linearAxis(highest(series), unit, leastStep), series, [...plots.events, ...end]);
  const whole = (name, values, isShown = values?.some(Boolean)) => (isShown ? [{ name, colour: WHOLE_COLOUR, points: steps(values) }] : []);
  const each = `in each ${number(1e3 * edges[1])} ms${edges.length > 201 ? ", and later in longer steps" : ""}`;
  const shares = plots.lost?.map((lost, n) => (lost && (100 * lost) / plots.sent[n]));
  draw("losses", `% of those sent ${each}`, whole("lost, for any cause", shares, shares && (shares.some(Boolean) || plots.events.length)));
  draw("goodput", "Mbit/s", whole("all flows", plots.goodput_mbps));
  const queues = plots.queues.map((queue, n) => ({ ...queue, colour: SERIES_COLOURS[n] }));
  draw("lengths", `kB, the most ${each}`, queues.map((queue) => ({ ...queue, points: steps(queue.max_bytes, 1e-3) })));
  const dropping = queues.filter((queue) => queue.dropped).map((queue) => ({ ...queue, points: steps(queue.dropped) }));
  draw("drops", `Packets ${each}`, [...whole("all queues", plots.dropped), ...dropping], 1);
}

// A strip of bars for each figure, with a column for each slot.
function drawStrips({ strips, numbers, worst, failures }, chosen) {
  const [width, floor] = [byId("strips").clientWidth, byId("strips").clientHeight - 16];
  const [column, height] = [width / numbers.length, floor / strips.length];
  const thickness = Math.max(1, Math.min(40, 0.8 * column));
  const middle = (at) => Math.max(8, Math.min(width - 8, (at + 0.5) * column));
  const bars = strips.flatMap(({ title, kind, values, most, label }, row) => {
    const base = (row + 1) * height;
    const tall = (value) => Math.max(1.5, ((height - 19) * value) / (kind === "load" ? Math.max(1, most) : most));
    return [
      svg("line", { class: "grid", x1: 0, x2: width, y1: base, y2: base }),
      ...values.flatMap((value, at) => (value ? [svg("rect", {
        class: `bar ${kind}`, x: (at + 0.5) * column - thickness / 2, width: thickness, y: base - tall(value), height: tall(value),
        ...(kind === "load" ? { fill: loadColour(value) } : {}),
      })] : [])),
      svg("text", { x: 0, y: base - height + 15 }, [`${title}: up to ${label}`]),
    ];
  });
  // The slots that are pointed out come first, and a label that would touch an earlier one is left out.
  const labels = [];
  const every = [1, 2, 5, 10, 20, 50, 100, 200, 500, 1000].find((step) => step * column >= 12 + 7 * `${numbers.at(-1)}`.length) ?? numbers.length;
  const marked = new Set([worst, ...failures]);
  for (const at of [...marked, ...[...numbers.keys()].filter((each) => each % every === 0)]) {
    const text = `${failures.includes(at) ? "✕" : ""}${at === worst ? "▲" : ""}${numbers[at]}`;
    const x = Math.max(4.5 * text.length, Math.min(width - 4.5 * text.length, middle(at)));
    if (labels.every((other) => Math.abs(other.x - x) > 4.5 * (text.length + other.text.length))) labels.push({ x, text, at });
  }
  show("strips", [
    svg("rect", { class: "chosen", x: chosen * column, width: Math.max(3, column), y: 0, height: floor + 16 }),
    ...bars,
    ...labels.map(({ x, text, at }) => svg("text", { class: marked.has(at) ? "alarm" : "", x, y: floor + 13, "text-anchor": "middle" }, [text])),
    svg("text", { x: width, y: 15, "text-anchor": "end" }, [`By slot; ▲ worst${failures.length ? ", ✕ failure" : ""}`]),
  ]);
}

