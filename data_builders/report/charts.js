// Charts of the samples' values. A click goes to the nearest point.
const CHART = { width: 360, height: 170, left: 44, right: 10, top: 10, bottom: 34 };
let timeZoom = 1; // above 1, the charts show that share of the drive around the present moment

const short = (value) => String(Number(value.toPrecision(3)));

function rangeOf(values) {
  const known = values.filter((value) => value !== null && value !== undefined);
  return known.length ? known.reduce(([least, most], value) => [Math.min(least, value), Math.max(most, value)], [Infinity, -Infinity]) : [0, 0];
}

// `points` lists each one's sample and its place in the picture.
function selectOnClick(svg, points) {
  svg.addEventListener("click", (event) => {
    const click = new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
    if (!points.length) return;
    const distance = ([, [x, y]]) => Math.hypot(x - click.x, y - click.y);
    show(points.reduce((nearest, point) => (distance(point) < distance(nearest) ? point : nearest))[0]);
  });
}

// Runs of samples to join by a line: none across a pause, and none at all where several share a moment.
function runsOf(samples, timeOf) {
  const steps = samples.slice(1).map((sample, place) => timeOf(sample) - timeOf(samples[place]));
  const longest = steps.includes(0) ? -1 : 10 * [...steps].sort((a, b) => a - b)[steps.length >> 1];
  const runs = [];
  samples.forEach((sample, place) => (place && steps[place - 1] <= longest ? runs.at(-1).push(sample) : runs.push([sample])));
  return runs;
}

// The part of `first` to `last` that the zoom leaves. It moves on by halves, so that a click does not shift it far.
function spanAround(time, first, last) {
  const length = (last - first) / timeZoom;
  if (timeZoom === 1 || !length || !Number.isFinite(time)) return [first, last];
  const start = first + Math.min(Math.max(Math.round((2 * (time - first)) / length) - 1, 0) * (length / 2), last - first - length);
  return [start, start + length];
}

// `series` lists a field of the samples and a kind of line. Returns the function that moves the chart's marker.
function drawChart(element, label, all, series, { height = CHART.height, inOrder = false } = {}) {
  const { width, left, right, top, bottom } = CHART;
  const places = new Map(all.map((sample, place) => [sample, place]));
  const timeOf = (sample) => (inOrder ? places.get(sample) : sample.time);
  const [origin, end] = rangeOf(all.map(timeOf));
  const [first, last] = spanAround(timeOf(current), origin, end);
  const samples = all.filter((sample) => timeOf(sample) >= first && timeOf(sample) <= last);
  const [least, most] = rangeOf([0, ...samples.flatMap((sample) => series.map(([field]) => sample[field]))]);
  const xOf = (time) => left + ((width - left - right) * (time - first)) / (last - first || 1);
  const yOf = (value) => height - bottom - ((height - bottom - top) * (value - least)) / (most - least || 1);
  const axis = inOrder ? "all samples, in their order" : "time from the first sample (s)";
  const parts = [make("text", { x: (left + width) / 2, y: height - 4, "text-anchor": "middle" }, axis)];
  const [step, rise] = [roundLength((last - first || 1) / 2.5), roundLength((most - least || 1) / 2)];
  for (let time = step * Math.ceil((first - origin) / step); time <= last - origin; time += step) {
    parts.push(make("text", { x: xOf(origin + time), y: height - bottom + 15, "text-anchor": "middle" }, short(time)));
  }
  for (let line = Math.ceil(least / rise); line * rise <= most; line += 1) {
    parts.push(make("polyline", { class: "grid", points: `${left},${yOf(line * rise)} ${width - right},${yOf(line * rise)}` }));
    parts.push(make("text", { x: left - 5, y: yOf(line * rise) + 4, "text-anchor": "end" }, short(line * rise)));
  }
  const points = [];
  for (const [field, kind] of series) {
    const known = samples.filter((sample) => sample[field] !== null);
    const placeOf = (sample) => [xOf(timeOf(sample)), yOf(sample[field])];
    for (const run of inOrder ? known.map((sample) => [sample]) : runsOf(known, timeOf)) {
      const stroke = kind === "truth" && series.length > 1 ? 4 : 1.5; // so that it shows beside a line that lies on it
      const line = { points: [run[0], ...run].map(placeOf).join(" "), "stroke-width": run.length > 1 ? stroke : 5 }; // one point makes a dot
      parts.push(make("polyline", { class: field, stroke: data.colours[kind], ...line }));
    }
    for (const sample of known) points.push([sample, placeOf(sample)]);
  }
  const marker = make("polyline", { class: "marker" });
  const svg = make("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": label }, ...parts, marker);
  selectOnClick(svg, points);
  element.replaceChildren(svg);
  return (sample) => {
    const x = xOf(timeOf(sample) ?? first);
    marker.setAttribute("points", `${x},${top} ${x},${height - bottom}`);
  };
}
