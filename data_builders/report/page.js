"use strict";
// Text from a dataset enters the page as text nodes, and never as markup.
const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const PAGE = 200;
let current, drive, listed, shown;

function make(tag, attributes, ...children) {
  const isSvg = ["svg", "polyline", "circle", "text"].includes(tag);
  const element = isSvg ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

function drawLines(viewBox, lines, place) {
  return make("svg", { viewBox, preserveAspectRatio: "none", role: "img" }, ...lines.map(([kind, , weight, points]) =>
    make("polyline", {
      class: kind,
      points: points.map(place).join(" "),
      stroke: data.colours[kind],
      "stroke-width": kind === "lane" || kind === "box" ? 1 : 1 + 4 * weight,
    })));
}

function fromAbove({ above, extent: [forward, left, reach] }) {
  const svg = drawLines([-left - reach, -forward - reach, 2 * reach, 2 * reach].join(" "), above, ([x, y]) => [-y, -x]);
  const [x, y] = [-left - 0.92 * reach, -forward + 0.92 * reach];
  const metres = reach < 5 ? 1 : 5;
  const ends = above.filter(([kind]) => kind === "result").map(([, , , points]) => points.at(-1));
  svg.append(
    ...ends.map(([ahead, aside]) => make("circle", { cx: -aside, cy: -ahead, r: reach / 55, fill: data.colours.result })),
    make("circle", { r: reach / 50, fill: "currentColor" }),
    make("polyline", { points: `${x},${y} ${x + metres},${y}`, stroke: "currentColor" }),
    make("text", { x, y: y - reach / 40, "font-size": reach / 12, fill: "currentColor" }, `${metres} m`),
  );
  return make("div", { class: "above" }, svg);
}

function views(scene) {
  const both = make("div", { class: "views" });
  if (scene.image !== null) {
    const image = make("img", { src: `data:image/jpeg;base64,${data.images[scene.image]}`, alt: "Front camera" });
    both.append(make("div", { class: "frame" }, image, drawLines("0 0 1 1", scene.onFrame, (point) => point)));
  }
  if (scene.above.length) both.append(fromAbove(scene));
  return both;
}

function describe({ scene, exemplars, heading, texts }) {
  const labels = new Map(scene.above.filter(([, label]) => label).map(([kind, label]) => [label, kind]));
  const legend = [...labels].map(([label, kind]) =>
    make("span", {}, make("i", { style: `background: ${data.colours[kind]}` }), label));
  const cards = exemplars.map((one) => make("figure", {}, views(one), make("figcaption", {}, one.title)));
  const least = exemplars.some((one) => one.image !== null) ? "280px" : "150px";
  const open = new Set([...byId("detail").querySelectorAll("details[open] summary")].map((one) => one.textContent));
  return [
    views(scene),
    make("p", { class: "legend" }, ...legend),
    ...(cards.length ? [make("h3", {}, heading)] : []),
    make("div", { class: "exemplars", style: `--least: ${least}` }, ...cards),
    ...Object.entries(texts).map(([name, text]) =>
      make("details", open.has(name) || text.length < 400 ? { open: "" } : {}, make("summary", {}, name), make("pre", {}, text))),
  ];
}

const errorOf = (sample) => (sample.error === null ? "" : sample.error.toPrecision(3));
const flagsOf = (sample) => make("span", { class: "flag" }, sample.flags.join(", "));

function markCurrent() {
  [...byId("list").querySelectorAll("button")].forEach((button, row) => button.setAttribute("aria-current", listed[row] === current));
}

function select(sample) {
  current = sample;
  drive = data.samples.filter((other) => other.group === sample.group);
  const place = drive.indexOf(sample);
  Object.assign(byId("slider"), { max: drive.length - 1, value: place });
  byId("place").textContent = `${place + 1} of ${drive.length} (\u2190 \u2192)`;
  byId("name").textContent = sample.detail ? sample.detail.scene.title : sample.id;
  byId("verdict").replaceChildren(sample.error === null ? "" : `${data.errorName}: ${errorOf(sample)} `, flagsOf(sample));
  byId("detail").replaceChildren(...(sample.detail ? describe(sample.detail) : [make("p", {}, "This sample's pictures were left out.")]));
  markCurrent();
}

function showList(count) {
  shown = count;
  const [flag, sign] = [byId("filter").value, { given: 0, worst: -1, best: 1 }[byId("order").value]];
  listed = data.samples.filter((sample) => !flag || sample.flags.includes(flag));
  if (sign) listed.sort((a, b) => (a.error === null) - (b.error === null) || sign * (a.error - b.error));
  byId("count").textContent = `${listed.length.toLocaleString("en")} samples` + (data.errorName && `, with ${data.errorName}`);
  byId("more").hidden = listed.length <= shown;
  byId("list").replaceChildren(...listed.slice(0, shown).map((sample) => {
    const button = make("button", { type: "button" }, make("span", {}, sample.id), flagsOf(sample), make("span", {}, errorOf(sample)));
    button.addEventListener("click", () => {
      select(sample);
      byId("name").scrollIntoView({ block: "nearest" });
    });
    return make("li", {}, button);
  }));
  markCurrent();
}

if (data.figures) {
  const { caption, headers, rows } = data.figures;
  byId("caption").textContent = caption;
  byId("table").append(
    make("tr", {}, ...headers.map((text) => make("th", { scope: "col" }, text))),
    ...rows.map(([name, ...cells]) => make("tr", {}, make("th", { scope: "row" }, name), ...cells.map((text) => make("td", {}, text)))),
  );
}
for (const [name, value] of Object.entries(data.settings)) {
  byId("settings").append(make("dt", {}, name), make("dd", {}, typeof value === "string" ? value : JSON.stringify(value)));
}
byId("left-out").textContent = data.leftOut;
byId("filter").append(...data.flags.map((flag) => make("option", { value: flag }, flag)));
byId("filter").parentElement.hidden = !data.flags.length;
byId("order").parentElement.hidden = data.samples.every((sample) => sample.error === null);
for (const id of ["order", "filter"]) byId(id).addEventListener("change", () => showList(PAGE));
byId("more").addEventListener("click", () => showList(shown + PAGE));
byId("slider").addEventListener("input", (event) => select(drive[event.target.value]));
document.addEventListener("keydown", (event) => {
  const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  if (!step || !current || event.altKey || event.metaKey || event.target.tagName === "SELECT") return;
  event.preventDefault();
  select(drive[drive.indexOf(current) + step] ?? current);
});
showList(PAGE);
byId("sample").hidden = !data.samples.length;
if (data.samples.length) select(data.samples[0]);
