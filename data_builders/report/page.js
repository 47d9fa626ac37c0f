// The page's state: which moment is shown, the list, and playing. The address holds the moment and the menus.
const PAGE = 200;
const TICK_MS = 50;
const SLOWEST_MS = 250; // for a sample. Those that are closer in time are played in real time.
const KNOWN = 0.6; // the probability from which a place is known
const MENUS = ["order", "filter", "colouring"];
let current, drive, listed, shown, timer;

const errorOf = (sample) => (sample.error === null ? "" : withUnit(sample.error));
const flagsOf = (sample) => make("span", { class: "flag" }, sample.flags.join(", "));

function markCurrent() {
  [...byId("list").querySelectorAll("button")].forEach((button, row) => button.setAttribute("aria-current", listed[row] === current));
}

function placeOf({ drive, time, probability, shift }) {
  const when = time === null ? "" : time < 1e8 ? ` at ${time.toFixed(1)} s` : ` at ${new Date(1000 * time).toISOString()}`;
  const where = `${drive}${when}, with a probability of ${Math.round(100 * probability)}%`;
  if (probability < 0.1) return `Lost. The likeliest place is ${where}`;
  return `Believed to be on ${where}, the view shifted by ${Math.round(100 * shift)}% of its width`;
}

function verdictOf(sample) {
  const parts = sample.error === null ? [] : [`${data.errorLabel}: ${withUnit(sample.error)}`];
  if (sample.unaided !== null) parts.push(`${data.unaidedName[0].toUpperCase()}${data.unaidedName.slice(1)}: ${withUnit(sample.unaided)}`);
  if (sample.weight !== null) parts.push(`The memory's weight: ${Math.round(100 * sample.weight)}%`);
  if (sample.place) parts.push(placeOf(sample.place));
  return parts.map((part) => `${part}. `).join("") + (sample.note && `${sample.note} `);
}

function select(sample) {
  const isNewDrive = sample.group !== current?.group;
  current = sample;
  if (isNewDrive) {
    drive = data.samples.filter((other) => other.group === sample.group).sort((a, b) => a.time - b.time);
    byId("drive").value = sample.group;
    byId("stepper").hidden = drive.length < 2;
  }
  if (isNewDrive || timeZoom > 1) drawOverview(drive);
  const place = drive.indexOf(sample);
  Object.assign(byId("slider"), { max: drive.length - 1, value: place });
  byId("place").textContent = `${place + 1} of ${drive.length}`;
  byId("name").textContent = sample.detail ? sample.detail.scene.title : sample.id;
  byId("verdict").replaceChildren(verdictOf(sample), flagsOf(sample));
  byId("detail").replaceChildren(...(sample.detail ? describe(sample.detail) : [make("p", {}, "This sample's pictures were left out.")]));
  moveMarkers(sample);
  markCurrent();
}

// Selects a sample that was clicked, and brings it into view.
function show(sample) {
  select(sample);
  writeAddress("pushState");
  byId("sample").scrollTop = 0;
  const { top } = byId("sample").getBoundingClientRect();
  const { bottom } = byId("detail").firstElementChild.getBoundingClientRect();
  if (top < -1 || bottom > innerHeight) byId("sample").scrollIntoView({ block: "start" });
}

// `how` is "pushState" for a choice that Back is to undo, and "replaceState" for a step along the drive.
function writeAddress(how = "replaceState") {
  const address = new URLSearchParams(current ? { moment: current.id } : {});
  for (const id of MENUS) if (byId(id).value !== usualChoice[id]) address.set(id, byId(id).value);
  if (`#${address}` !== location.hash) history[how](null, "", `#${address}`);
}

function followAddress() {
  const address = new URLSearchParams(location.hash.slice(1));
  for (const id of MENUS) {
    const isOffered = [...byId(id).options].some((option) => option.value === address.get(id));
    byId(id).value = isOffered ? address.get(id) : usualChoice[id];
  }
  showList(PAGE);
  current = undefined;
  if (data.samples.length) select(data.samples.find((sample) => sample.id === address.get("moment")) ?? firstToShow(data.samples));
}

// A drive's first moments may come before the localizer has found its place.
function firstToShow(samples) {
  return samples.find((sample) => sample.detail && sample.probability >= KNOWN) ?? samples[0];
}

function step(by) {
  const next = drive[drive.indexOf(current) + by];
  if (next) select(next);
}

function play(isOn) {
  clearInterval(timer);
  if (isOn && current === drive.at(-1)) select(drive[0]);
  let due = performance.now();
  const advance = () => {
    let place = drive.indexOf(current);
    while (place + 1 < drive.length) {
      const wait = Math.min(1000 * (drive[place + 1].time - drive[place].time) || SLOWEST_MS, SLOWEST_MS);
      if (due + wait > performance.now()) break;
      [due, place] = [due + wait, place + 1];
    }
    if (drive[place] !== current) select(drive[place]);
    if (current === drive.at(-1)) play(false);
  };
  timer = isOn ? setInterval(advance, TICK_MS) : undefined;
  byId("play").textContent = isOn ? "Pause" : "Play";
  if (!isOn) writeAddress();
}

function showList(count) {
  shown = count;
  const [flag, order] = [byId("filter").value, byId("order").value];
  const [field, sign] = order in data.orders ? [`trace ${order}`, -1] : ["error", { given: 0, worst: -1, best: 1 }[order]];
  const figureOf = (sample) => (field === "error" ? errorOf(sample) : short(sample[field]));
  listed = data.samples.filter((sample) => !flag || sample.flags.includes(flag));
  if (sign) listed.sort((a, b) => (a[field] === null) - (b[field] === null) || sign * (a[field] - b[field]));
  const measure = data.orders[order] ?? data.errorName;
  byId("count").textContent = `${listed.length.toLocaleString("en")} sample${listed.length === 1 ? "" : "s"}` + (measure && `, with ${measure}`);
  byId("more").hidden = listed.length <= shown;
  byId("list").replaceChildren(...listed.slice(0, shown).map((sample) => {
    const button = make("button", { type: "button" }, make("span", {}, sample.id), flagsOf(sample), make("span", {}, figureOf(sample)));
    button.addEventListener("click", () => show(sample));
    return make("li", {}, button);
  }));
  markCurrent();
}

if (data.figures) {
  const isFilled = (_, column) => data.figures.rows.some((row) => row[column] !== "");
  const [headers, ...rows] = [data.figures.headers, ...data.figures.rows].map((row) => row.filter(isFilled));
  byId("caption").textContent = data.figures.caption;
  byId("table").append(
    make("tr", {}, ...headers.map((text) => make("th", { scope: "col" }, text))),
    ...rows.map(([name, ...cells]) => make("tr", {}, make("th", { scope: "row" }, name), ...cells.map((text) => make("td", {}, text)))),
  );
}
for (const [name, value] of Object.entries(data.settings)) {
  byId("settings").append(make("dt", {}, name), make("dd", {}, typeof value === "string" ? value : JSON.stringify(value)));
}
const reasons = Object.entries(data.skipped).map(([reason, count]) => `${reason} (${count.toLocaleString("en")})`);
byId("skipped").textContent = reasons.length ? `Skipped when reading: ${reasons.join(", ")}.` : "";
byId("left-out").textContent = data.leftOut;
byId("filter").append(...data.flags.map((flag) => make("option", { value: flag }, flag)));
byId("filter").parentElement.hidden = !data.flags.length;
byId("order").parentElement.hidden = data.samples.every((sample) => sample.error === null);
byId("order").append(...Object.entries(data.orders).map(([value, label]) => make("option", { value }, `${label}, largest first`)));
for (const id of ["order", "filter"]) byId(id).addEventListener("change", () => showList(PAGE));
for (const id of MENUS) byId(id).addEventListener("change", () => writeAddress("pushState"));
byId("slider").addEventListener("change", () => writeAddress());
document.addEventListener("keyup", (event) => event.key.startsWith("Arrow") && writeAddress());
window.addEventListener("popstate", followAddress);
for (const button of byId("time-zoom").children) {
  button.addEventListener("click", () => {
    timeZoom = Math.min(Math.max(timeZoom * button.dataset.by, 1), 256);
    drawOverview(drive);
    moveMarkers(current);
  });
}
byId("more").addEventListener("click", () => showList(shown + PAGE));
byId("slider").addEventListener("input", (event) => select(drive[event.target.value]));
byId("play").addEventListener("click", () => play(!timer));
byId("drive").append(...data.groups.map((name, number) => make("option", { value: number }, name)));
byId("drive").parentElement.hidden = data.groups.length < 2;
byId("drive").addEventListener("change", (event) => {
  select(firstToShow(data.samples.filter((sample) => sample.group === Number(event.target.value))));
  writeAddress("pushState");
});
byId("colouring").parentElement.hidden = data.samples.every((sample) => sample.weight === null && !sample.place);
if (data.samples.every((sample) => sample.weight === null)) byId("colouring").querySelector("[value=weight]").hidden = true;
if (data.samples.every((sample) => sample.unaided === null)) byId("colouring").querySelector("[value=gain]").remove();
if (data.samples.every((sample) => !sample.place)) byId("colouring").querySelector("[value=probability]").remove();
if (data.samples.every((sample) => sample.error === null)) byId("colouring").value = "weight";
byId("colouring").addEventListener("change", () => {
  drawOverview(drive);
  moveMarkers(current);
});
document.addEventListener("keydown", (event) => {
  if (!current || event.altKey || event.metaKey || event.target.tagName === "SELECT") return;
  const by = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  const togglesPlay = event.key === " " && !["BUTTON", "SUMMARY"].includes(event.target.tagName);
  if (!by && !togglesPlay) return;
  event.preventDefault();
  if (by) step(by);
  else play(!timer);
});
const hasOverview = data.samples.some((sample) => sample.position || sample.error !== null || sample.speed !== null);
byId("whole").hidden = !hasOverview && data.groups.length < 2 && !data.charts.length;
byId("sample").hidden = !data.samples.length;
const usualChoice = Object.fromEntries(MENUS.map((id) => [id, byId(id).value]));
followAddress();
