// The drive as a whole: its route, and its figures over time. A click on either goes to that moment.
const SHADES = ["#7a5fd0", "#3f7fd4", "#21a39c", "#5ec962", "#f2d21b"]; // each shows on a light and on a dark page
const COST_TO_GAIN = ["#b35806", "#f1a340", "#cccccc", "#67a9cf", "#2166ac"];
const MAP_SIZE = 260;
let moveMarkers = () => {};

function shadeOf(share, shades) {
  const place = Math.min(Math.max(share, 0), 0.999) * (shades.length - 1);
  const low = Math.floor(place);
  return `color-mix(in srgb, ${shades[low + 1]} ${Math.round(100 * (place - low))}%, ${shades[low]})`;
}

const rampOf = (shades) => make("i", { class: "ramp", style: `background: linear-gradient(to right, ${shades.join(",")})` });

// A square that holds `points`, with a scale bar. Also gives the function that places a point in it.
function squareAround(points, label) {
  const [[west, east], [south, north]] = [0, 1].map((axis) => rangeOf(points.map((point) => point[axis])));
  const side = 1.15 * Math.max(east - west, north - south, 1);
  const metres = roundLength(side / 4);
  const svg = make("svg", { viewBox: `0 0 ${MAP_SIZE} ${MAP_SIZE}`, role: "img", "aria-label": label },
    make("polyline", { points: `8,${MAP_SIZE - 6} ${8 + (MAP_SIZE * metres) / side},${MAP_SIZE - 6}`, stroke: "currentColor" }),
    make("text", { x: 8, y: MAP_SIZE - 11 }, `${metres} m`));
  return [svg, ([x, y]) => [MAP_SIZE * (0.5 + (x - (west + east) / 2) / side), MAP_SIZE * (0.5 - (y - (south + north) / 2) / side)]];
}

// How the map is coloured: each sample's share from 0 to 1, the shades, and the words at their two ends.
function colouringOf(samples) {
  if (data.shading) {
    const field = `trace ${data.shading[0]}`;
    const most = Math.max(2, rangeOf(samples.map((sample) => sample[field]))[1]);
    return [(sample) => (field in sample ? (sample[field] - 1) / (most - 1) : null), SHADES, `${data.shading[1]}: 1`, String(most)];
  }
  const measure = byId("colouring").value;
  if (measure === "gain") {
    const gainOf = (sample) => (sample.unaided === null ? null : sample.unaided - sample.error);
    const most = Math.max(...rangeOf(samples.map(gainOf)).map(Math.abs)) || 1;
    const shareOf = (sample) => (gainOf(sample) === null ? null : 0.5 + gainOf(sample) / most / 2);
    return [shareOf, COST_TO_GAIN, `cost ${withUnit(most)}`, `gained ${withUnit(most)}`];
  }
  const most = measure !== "error" ? 1 : rangeOf(samples.map((sample) => sample.error))[1];
  const shareOf = (sample) => (sample[measure] === null ? null : sample[measure] / (most || 1));
  return [shareOf, SHADES, "0", measure !== "error" ? "100%" : withUnit(most)];
}

function drawRoute(samples) {
  const road = data.roads[samples[0].group];
  const [svg, placeOf] = squareAround([...road, ...samples.map((sample) => sample.position)], "The route from above");
  const [shareOf, shades, lowest, highest] = colouringOf(samples);
  const dots = samples.map((sample) => {
    const [cx, cy] = placeOf(sample.position);
    return make("circle", { cx, cy, r: 3, style: `fill: ${shareOf(sample) === null ? "#8888" : shadeOf(shareOf(sample), shades)}` });
  });
  const marker = make("circle", { r: 7, class: "marker" });
  svg.append(make("polyline", { points: road.map(placeOf).join(" "), stroke: data.colours.lane, "stroke-width": 10 }), ...dots, marker);
  selectOnClick(svg, samples.map((sample) => [sample, placeOf(sample.position)]));
  byId("route").replaceChildren(svg);
  byId("route-legend").replaceChildren(lowest, rampOf(shades), highest);
  return (sample) => {
    const [cx, cy] = sample.position ? placeOf(sample.position) : [-99, -99];
    marker.setAttribute("cx", cx);
    marker.setAttribute("cy", cy);
  };
}

function drawErrors(samples, inOrder) {
  const hasBoth = samples.some((sample) => sample.unaided !== null);
  const series = [["unaided", "baseline", data.unaidedName], ["error", "result", hasBoth ? "with the memory" : "error"]].slice(hasBoth ? 0 : 1);
  const legend = series.map(([field, kind, label]) => {
    const known = samples.filter((sample) => sample[field] !== null);
    const mean = known.reduce((sum, sample) => sum + sample[field], 0) / known.length;
    return legendItem(data.colours[kind], `${label}: ${withUnit(mean)} on average`);
  });
  const part = inOrder || data.groups.length < 2 ? "" : `. This chart and its means are of ${data.groups[samples[0].group]} alone.`;
  byId("errors-title").textContent = data.errorName + part;
  byId("errors-legend").replaceChildren(...legend);
  return drawChart(byId("errors"), "The errors", samples, series, { inOrder });
}

function drawOwnCharts(samples) {
  byId("charts").replaceChildren();
  return data.charts.map(({ title, series }) => {
    const [chart, legend] = [make("div", {}), series.map(([, kind, label]) => legendItem(data.colours[kind], label))];
    byId("charts").append(title, chart, make("p", { class: "legend" }, ...legend));
    return drawChart(chart, title, samples, series.map(([name, kind]) => [`trace ${name}`, kind]), { inOrder: samples[0].time === null });
  });
}

function drawOverview(samples) {
  const timed = (field) => samples.filter((sample) => sample.time !== null && sample[field] !== null);
  const trace = (id, label, field) => [id, timed(field), (known) => drawChart(byId(id), label, known, [[field, "truth"]], { height: 110 })];
  const isOneMoment = new Set(timed("error").map((sample) => sample.time)).size < 2;
  const panels = [
    ["route", samples.filter((sample) => sample.position !== null), drawRoute],
    ["errors", isOneMoment ? data.samples.filter((sample) => sample.error !== null) : timed("error"), (known) => drawErrors(known, isOneMoment)],
    trace("speeds", "The speed over time", "speed"),
    trace("beliefs", "The localizer's probability over time", "probability"),
  ];
  const movers = drawOwnCharts(samples);
  for (const [id, known, draw] of panels) {
    byId(id).parentElement.hidden = !known.length;
    if (known.length) movers.push(draw(known));
  }
  byId("time-zoom").hidden = samples.length < 20 || !byId("overview").querySelector(".grid");
  moveMarkers = (sample) => movers.forEach((move) => move(sample));
}
