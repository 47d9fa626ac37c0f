"use strict";
// The page of `inspect`: one slider moves a drive's frame, and the markers on its path and charts.
const drives = JSON.parse(document.getElementById("data").textContent);
const address = () => new URLSearchParams(location.hash.slice(1)); // it holds each drive's moment
document.querySelectorAll("section").forEach((section, number) => {
  const { moments, width } = drives[number];
  const [slider, image] = [section.querySelector("input"), section.querySelector("img")];
  const show = () => {
    const { caption, frame, place, x } = moments[slider.value];
    section.querySelector("output").textContent = caption + (image && !frame ? ", no frame" : "");
    if (image) image.style.visibility = frame ? "visible" : "hidden";
    if (frame) image.src = `data:image/jpeg;base64,${frame}`;
    section.querySelector("circle").setAttribute("transform", `translate(${place})`);
    for (const marker of section.querySelectorAll(".marker")) marker.setAttribute("transform", `translate(${x})`);
  };
  const writeAddress = () => {
    const moments = address();
    moments.set(`drive${number}`, slider.value);
    history.replaceState(null, "", `#${moments}`);
  };
  const followAddress = () => {
    slider.value = address().get(`drive${number}`) ?? 0;
    show();
  };
  slider.addEventListener("input", show);
  slider.addEventListener("change", writeAddress);
  window.addEventListener("popstate", followAddress);
  for (const chart of section.querySelectorAll(".chart")) {
    chart.addEventListener("click", (event) => {
      const x = (width * event.offsetX) / chart.clientWidth;
      const distances = moments.map((moment) => Math.abs(moment.x - x));
      slider.value = distances.indexOf(Math.min(...distances));
      show();
      writeAddress();
    });
  }
  followAddress();
});
