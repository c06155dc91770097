"use strict";
const byId = (id) => document.getElementById(id);
const [slider, play, black, white] = ["time", "play", "black", "white"].map(byId);
const methods = [...document.querySelectorAll(".method")].map((element) => ({
  times: element.dataset.times.split(" ").map(Number),
  when: element.querySelector(".when"),
  canvases: [...element.querySelectorAll("canvas")],
}));
const times = methods[0].times;
const step = (times.at(-1) - times[0]) / times.length || 1;
const decimals = times.every(Number.isInteger) ? 0 : Math.min(Math.max(1 - Math.floor(Math.log10(step)), 1), 20);
const label = (time) => `t = ${time.toFixed(decimals)}`;
let timer = null;

// The image after each canvas holds all its frames, one below the other.
function paint(canvas, frame, low, high) {
  const context = canvas.getContext("2d", { willReadFrequently: true });
  context.drawImage(canvas.nextElementSibling, 0, -frame * canvas.height);
  if (low === 0 && high === 255) return;
  const image = context.getImageData(0, 0, canvas.width, canvas.height);
  const pixels = image.data;
  for (let i = 0; i < pixels.length; i += 4) {
    pixels[i] = pixels[i + 1] = pixels[i + 2] = ((pixels[i] - low) * 255) / (high - low);
  }
  context.putImageData(image, 0, 0);
}

function draw() {
  const now = times[slider.valueAsNumber];
  const low = black.valueAsNumber;
  const high = Math.max(white.valueAsNumber, low + 1);
  for (const method of methods) {
    const gaps = method.times.map((time) => Math.abs(time - now));
    const frame = gaps.indexOf(Math.min(...gaps));
    method.canvases.forEach((canvas) => paint(canvas, frame, low, high));
    method.when.textContent = gaps[frame] ? `at ${label(method.times[frame])}` : "";
  }
  const limits = document.querySelector(".contrast").dataset;
  const value = (grey) => Number((+limits.low + ((limits.high - limits.low) * grey) / 255).toPrecision(3));
  byId("low").value = value(low);
  byId("high").value = `${value(high)} /mm`;
  byId("now").value = label(now);
}

function setPlaying(playing) {
  clearInterval(timer);
  timer = null;
  play.textContent = playing ? "Pause" : "Play";
  if (playing) {
    timer = setInterval(() => {
      slider.value = (slider.valueAsNumber + 1) % times.length;
      draw();
    }, Math.min(4000 / times.length, 300));
  }
}

play.disabled = slider.disabled = times.length < 2;
play.addEventListener("click", () => setPlaying(timer === null));
slider.addEventListener("input", () => setPlaying(false));
[slider, black, white].forEach((input) => input.addEventListener("input", draw));
window.addEventListener("load", draw);
