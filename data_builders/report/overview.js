// The drive as a whole: its route, and its error over time. A click on either goes to that moment.
const SHADES = ["#440154", "#3b528b", "#21918c", "#5ec962", "#fde725"];
const CHART = { width: 520, height: 220, left: 46, right: 12, top: 12, bottom: 36 };
const MAP_SIZE = 260;
let moveMarkers = () => {};

const short = (value) => String(Number(value.toPrecision(3)));

function rangeOf(values) {
  const known = values.filter((value) => value !== null);
  return known.length ? [Math.min(...known), Math.max(...known)] : [0, 0];
}

function shadeOf(share) {
  const place = Math.min(Math.max(share, 0), 0.999) * (SHADES.length - 1);
  const low = Math.floor(place);
  return `color-mix(in srgb, ${SHADES[low + 1]} ${Math.round(100 * (place - low))}%, ${SHADES[low]})`;
}

function selectOnClick(svg, samples, placeOf, distance) {
  svg.addEventListener("click", (event) => {
    const point = new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
    const distances = samples.map((sample) => distance(placeOf(sample), point));
    select(samples[distances.indexOf(Math.min(...distances))]);
  });
}

function drawRoute(samples) {
  const measure = byId("colouring").value;
  const road = data.roads[samples[0].group];
  const points = [...road, ...samples.map((sample) => sample.position)];
  const [[west, east], [south, north]] = [0, 1].map((axis) => rangeOf(points.map((point) => point[axis])));
  const side = 1.15 * Math.max(east - west, north - south, 1);
  const placeOf = ({ position: [x, y] }) => [
    MAP_SIZE * (0.5 + (x - (west + east) / 2) / side),
    MAP_SIZE * (0.5 - (y - (south + north) / 2) / side),
  ];
  const most = measure !== "error" ? 1 : rangeOf(samples.map((sample) => sample.error))[1];
  const dots = samples.map((sample) => {
    const [cx, cy] = placeOf(sample);
    return make("circle", { cx, cy, r: 3, style: `fill: ${sample[measure] === null ? "#8888" : shadeOf(sample[measure] / (most || 1))}` });
  });
  const lane = make("polyline", { points: road.map((position) => placeOf({ position })).join(" "), stroke: data.colours.lane, "stroke-width": 10 });
  const marker = make("circle", { r: 7, class: "marker" });
  const metres = roundLength(side / 4);
  const bar = [
    make("polyline", { points: `8,${MAP_SIZE - 6} ${8 + (MAP_SIZE * metres) / side},${MAP_SIZE - 6}`, stroke: "currentColor" }),
    make("text", { x: 8, y: MAP_SIZE - 11 }, `${metres} m`),
  ];
  const svg = make("svg", { viewBox: `0 0 ${MAP_SIZE} ${MAP_SIZE}`, role: "img", "aria-label": "The route from above" }, lane, ...dots, marker, ...bar);
  selectOnClick(svg, samples, placeOf, ([x, y], point) => Math.hypot(x - point.x, y - point.y));
  byId("route").replaceChildren(svg);
  const ramp = make("i", { class: "ramp", style: `background: linear-gradient(to right, ${SHADES.join(",")})` });
  byId("route-legend").replaceChildren("0", ramp, measure !== "error" ? "100%" : withUnit(most));
  return (sample) => {
    const [cx, cy] = sample.position ? placeOf(sample) : [-99, -99];
    marker.setAttribute("cx", cx);
    marker.setAttribute("cy", cy);
  };
}

// Runs of samples. No line is drawn across a pause of ten times the usual step.
function withoutGaps(samples) {
  const steps = samples.slice(1).map((sample, place) => sample.time - samples[place].time);
  const longest = 10 * ([...steps].sort((a, b) => a - b)[steps.length >> 1] || Infinity);
  const runs = [];
  samples.forEach((sample, place) => (place && steps[place - 1] <= longest ? runs.at(-1).push(sample) : runs.push([sample])));
  return runs;
}

// `series` lists a field of the samples and a kind of line. Returns the function that moves the chart's marker.
function drawChart(id, label, samples, series, height = CHART.height) {
  const { width, left, right, top, bottom } = CHART;
  const [first, last] = rangeOf(samples.map((sample) => sample.time));
  const most = rangeOf(samples.flatMap((sample) => series.map(([field]) => sample[field])))[1] || 1;
  const xOf = (time) => left + ((width - left - right) * (time - first)) / (last - first || 1);
  const yOf = (error) => height - bottom - ((height - bottom - top) * error) / most;
  const parts = [make("text", { x: (left + width) / 2, y: height - 4, "text-anchor": "middle" }, "time from the first sample (s)")];
  const [step, rise] = [roundLength((last - first || 1) / 3), roundLength(most / 2)];
  for (let time = 0; time <= last - first; time += step) {
    parts.push(make("text", { x: xOf(first + time), y: height - bottom + 15, "text-anchor": "middle" }, short(time)));
  }
  for (let error = 0; error <= most; error += rise) {
    parts.push(make("polyline", { class: "grid", points: `${left},${yOf(error)} ${width - right},${yOf(error)}` }));
    parts.push(make("text", { x: left - 5, y: yOf(error) + 4, "text-anchor": "end" }, short(error)));
  }
  for (const [field, kind] of series) {
    for (const run of withoutGaps(samples.filter((sample) => sample[field] !== null))) {
      const points = [run[0], ...run].map((sample) => [xOf(sample.time), yOf(sample[field])]); // one point makes a dot
      parts.push(make("polyline", { class: field, points: points.join(" "), stroke: data.colours[kind], "stroke-width": 1.5 }));
    }
  }
  const marker = make("polyline", { class: "marker" });
  const svg = make("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": label }, ...parts, marker);
  selectOnClick(svg, samples, (sample) => xOf(sample.time), (x, point) => Math.abs(x - point.x));
  byId(id).replaceChildren(svg);
  return (sample) => marker.setAttribute("points", `${xOf(sample.time)},${top} ${xOf(sample.time)},${height - bottom}`);
}

function drawErrors(samples) {
  const hasBoth = samples.some((sample) => sample.unaided !== null);
  const series = [["unaided", "baseline", "without the memory"], ["error", "result", hasBoth ? "with the memory" : "error"]].slice(hasBoth ? 0 : 1);
  const legend = series.map(([field, kind, label]) => {
    const known = samples.filter((sample) => sample[field] !== null);
    const mean = known.reduce((sum, sample) => sum + sample[field], 0) / known.length;
    return legendItem(data.colours[kind], `${label}: ${withUnit(mean)} on average`);
  });
  byId("errors-title").textContent = data.errorName;
  byId("errors-legend").replaceChildren(...legend);
  return drawChart("errors", "The error over time", samples, series);
}

function drawOverview(samples) {
  const timed = (field) => samples.filter((sample) => sample.time !== null && sample[field] !== null);
  const trace = (id, label, field) => [id, timed(field), (known) => drawChart(id, label, known, [[field, "truth"]], 130)];
  const panels = [
    ["route", samples.filter((sample) => sample.position !== null), drawRoute],
    ["errors", timed("error"), drawErrors],
    trace("speeds", "The speed over time", "speed"),
    trace("beliefs", "The localizer's probability over time", "probability"),
  ];
  const movers = [];
  for (const [id, known, draw] of panels) {
    byId(id).parentElement.hidden = !known.length;
    if (known.length) movers.push(draw(known));
  }
  moveMarkers = (sample) => movers.forEach((move) => move(sample));
}
