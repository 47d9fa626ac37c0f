"use strict";
// One moment: its frame, its view from above, and its exemplars. Text from a dataset is never markup.
const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const view = { zoom: 1, forward: 0, left: 0 }; // of the large map, which keeps its zoom from moment to moment

function make(tag, attributes, ...children) {
  const isSvg = ["svg", "polyline", "circle", "text"].includes(tag);
  const element = isSvg ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

const withUnit = (error) => `${Math.abs(error) < 0.1 ? error.toFixed(3) : error.toPrecision(3)} ${data.errorUnit}`.trim();
const legendItem = (colour, label) => make("span", {}, make("i", { style: `background: ${colour}` }), label);

// The largest of 1, 2 and 5 times a power of ten that is no more than `most`.
function roundLength(most) {
  const power = 10 ** Math.floor(Math.log10(most));
  return Number((power * ([5, 2].find((times) => times * power <= most) ?? 1)).toPrecision(1));
}

function drawLines(viewBox, lines, place) {
  return make("svg", { viewBox, preserveAspectRatio: "none", role: "img" }, ...lines.map(({ kind, weight, points, colour }) =>
    make("polyline", {
      class: kind,
      points: points.map(place).join(" "),
      stroke: colour,
      "stroke-width": kind === "lane" || kind === "box" ? 1 : 1 + 4 * weight,
    })));
}

function drawMap(lines, forward, left, reach) {
  const svg = drawLines([-left - reach, -forward - reach, 2 * reach, 2 * reach].join(" "), lines, ([x, y]) => [-y, -x]);
  const [x, y] = [-left - 0.92 * reach, -forward + 0.92 * reach];
  const metres = roundLength(reach / 2);
  const ends = lines.filter(({ kind }) => kind === "result").map(({ points, colour }) =>
    make("circle", { cx: -points.at(-1)[1], cy: -points.at(-1)[0], r: reach / 55, fill: colour }));
  svg.append(
    ...ends,
    make("circle", { r: reach / 50, fill: "currentColor" }),
    make("polyline", { points: `${x},${y} ${x + metres},${y}`, stroke: "currentColor" }),
    make("text", { x, y: y - reach / 40, "font-size": reach / 12, fill: "currentColor" }, `${metres} m`),
  );
  return svg;
}

// Calls `move` with the pixels that a mouse or the fingers were dragged by, and the factor by which two fingers parted.
// One finger that moves up or down scrolls the page.
function followPointers(element, move) {
  const pointers = new Map();
  const span = () => {
    const [one, other] = pointers.values();
    return other ? Math.hypot(one.clientX - other.clientX, one.clientY - other.clientY) || 1 : 1;
  };
  element.addEventListener("pointerdown", (event) => {
    element.setPointerCapture(event.pointerId);
    pointers.set(event.pointerId, event);
  });
  element.addEventListener("pointermove", (event) => {
    const [last, before] = [pointers.get(event.pointerId), span()];
    if (!last) return;
    pointers.set(event.pointerId, event);
    const down = event.pointerType === "touch" && pointers.size === 1 ? 0 : event.clientY - last.clientY;
    move((event.clientX - last.clientX) / pointers.size, down / pointers.size, span() / before);
  });
  for (const ending of ["pointerup", "pointercancel"]) element.addEventListener(ending, (event) => pointers.delete(event.pointerId));
}

function zoomableMap({ above, extent: [forward, left, reach] }) {
  Object.assign(view, { forward: 0, left: 0 });
  const canvas = make("div", { class: "canvas" });
  const redraw = () => canvas.replaceChildren(drawMap(above, forward + view.forward, left + view.left, reach / view.zoom));
  const zoomBy = (factor) => { view.zoom = Math.min(Math.max(view.zoom * factor, 0.125), 64); };
  const actions = [
    ["+", "Zoom in", () => zoomBy(2)],
    ["\u2212", "Zoom out", () => zoomBy(0.5)],
    ["fit", "Fit the paths", () => Object.assign(view, { zoom: 1, forward: 0, left: 0 })],
  ];
  const buttons = actions.map(([text, label, act]) => {
    const button = make("button", { type: "button", "aria-label": label }, text);
    button.addEventListener("click", () => { act(); redraw(); });
    return button;
  });
  canvas.addEventListener("wheel", (event) => {
    if (!event.ctrlKey) return; // a pinch on a touchpad comes with it, and plain scrolling stays the page's
    event.preventDefault();
    zoomBy(event.deltaY < 0 ? 1.2 : 1 / 1.2);
    redraw();
  });
  followPointers(canvas, (right, down, spread) => {
    const metresAPixel = (2 * reach) / view.zoom / canvas.clientWidth;
    view.forward += down * metresAPixel;
    view.left += right * metresAPixel;
    zoomBy(spread);
    redraw();
  });
  redraw();
  return make("div", { class: "above" }, canvas, make("div", { class: "zoom" }, ...buttons));
}

function views(scene, isMain = false) {
  const both = make("div", { class: "views" });
  if (scene.image !== null) {
    const image = make("img", { src: `data:image/jpeg;base64,${data.images[scene.image]}`, alt: "Front camera" });
    both.append(make("div", { class: "frame" }, image, drawLines("0 0 1 1", scene.onFrame, (point) => point)));
  }
  if (scene.above.length) {
    both.append(isMain ? zoomableMap(scene) : make("div", { class: "above" }, drawMap(scene.above, ...scene.extent)));
  }
  return both;
}

function describe({ scene, before, exemplars, heading, texts }) {
  const labels = new Map(scene.above.filter(({ label }) => label).map(({ colour, label }) => [label, colour]));
  const card = (one, caption) => make("figure", {}, views(one), make("figcaption", {}, caption));
  const cards = exemplars.map((one) => card(one, one.title));
  const least = exemplars.some((one) => one.image !== null) ? "280px" : "150px";
  const open = new Set([...byId("detail").querySelectorAll("details[open] summary")].map((one) => one.textContent));
  return [
    ...(before ? [make("div", { class: "pair" }, card(before, before.title), card({ ...scene, above: [] }, "Now"))] : []),
    views(before ? { ...scene, image: null } : scene, true),
    make("p", { class: "legend" }, ...[...labels].map(([label, colour]) => legendItem(colour, label))),
    ...(cards.length ? [make("h3", {}, heading)] : []),
    make("div", { class: "exemplars", style: `--least: ${least}` }, ...cards),
    ...Object.entries(texts).map(([name, text]) =>
      make("details", open.has(name) || text.length < 400 ? { open: "" } : {}, make("summary", {}, name), make("pre", {}, text))),
  ];
}
