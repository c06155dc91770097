"use strict";
const byId = (id) => document.getElementById(id);
const numbers = (text) => text.split(" ").map(Number);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const [slider, play, black, white, zoom, chart] = ["time", "play", "black", "white", "zoom", "history"].map(byId);
const DIFFERENCE = 2;
const methods = [...document.querySelectorAll(".method")].map((element) => ({
  times: numbers(element.dataset.times),
  when: element.querySelector(".when"),
}));
// x and y are the middle of what is shown, as shares of the slice.
const planes = [...document.querySelectorAll(".plane")].map((element) => ({
  element,
  canvases: [...element.querySelectorAll("canvas")],
  x: 0.5,
  y: 0.5,
}));
const times = methods[0].times;
const step = (times.at(-1) - times[0]) / times.length || 1;
const decimals = times.every(Number.isInteger) ? 0 : clamp(1 - Math.floor(Math.log10(step)), 1, 20);
const label = (time) => `t = ${time.toFixed(decimals)}`;
const limits = document.querySelector(".contrast").dataset;
const value = (grey) => Number((+limits.low + ((limits.high - limits.low) * grey) / 255).toPrecision(3));
const across = (time) => (1000 * (time - times[0])) / (times.at(-1) - times[0] || 1);
let timer = null;
let picked = null;

// The image after each canvas holds all its frames, one below the other.
function paint(canvas, frame, low, high) {
  const context = canvas.getContext("2d", { willReadFrequently: true });
  context.drawImage(canvas.nextElementSibling, 0, -frame * canvas.height);
  if ((low === 0 && high === 255) || +canvas.dataset.column === DIFFERENCE) return;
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
  const frames = methods.map((method) => {
    const gaps = method.times.map((time) => Math.abs(time - now));
    const frame = gaps.indexOf(Math.min(...gaps));
    method.when.textContent = gaps[frame] ? `at ${label(method.times[frame])}` : "";
    return frame;
  });
  for (const canvas of planes.flatMap((plane) => plane.canvases)) {
    paint(canvas, frames[canvas.dataset.column], low, high);
  }
  byId("low").value = value(low);
  byId("high").value = `${value(high)} /mm`;
  byId("now").value = label(now);
  ["x1", "x2"].forEach((end) => chart.querySelector("line").setAttribute(end, across(now)));
}

function place() {
  const scale = 2 ** zoom.valueAsNumber;
  for (const plane of planes) {
    [plane.x, plane.y] = [plane.x, plane.y].map((at) => clamp(at, 0.5 / scale, 1 - 0.5 / scale));
    const percent = (share, middle) => `${100 * ((share - middle) * scale + 0.5)}%`;
    for (const canvas of plane.canvases) {
      canvas.style.transform = `translate(${percent(0, plane.x)}, ${percent(0, plane.y)}) scale(${scale})`;
      const mark = canvas.parentElement.querySelector(".mark");
      mark.hidden = picked?.plane !== plane;
      if (mark.hidden) continue;
      mark.style.left = percent((picked.column + 0.5) / canvas.width, plane.x);
      mark.style.top = percent((picked.row + 0.5) / canvas.height, plane.y);
      mark.style.width = `${(100 * scale) / canvas.width}%`;
      mark.style.height = `${(100 * scale) / canvas.height}%`;
    }
    const bar = plane.element.querySelector(".bar");
    bar.textContent = `${Number((bar.dataset.length / scale).toPrecision(3))} mm`;
  }
}

function historyOf(canvas, row, column) {
  const own = methods[canvas.dataset.column].times;
  const line = new OffscreenCanvas(1, own.length).getContext("2d");
  own.forEach((_, at) => line.drawImage(canvas.nextElementSibling, column, at * canvas.height + row, 1, 1, 0, at, 1, 1));
  const pixels = line.getImageData(0, 0, 1, own.length).data;
  return own.map((time, at) => `${across(time)},${255 - pixels[4 * at]}`).join(" ");
}

function pick(plane, x, y) {
  const [ours, theirs] = plane.canvases;
  const row = clamp(Math.floor(y * ours.height), 0, ours.height - 1);
  const column = clamp(Math.floor(x * ours.width), 0, ours.width - 1);
  const { axes, rows, columns } = plane.element.dataset;
  const [down, right] = axes.split(" ");
  picked = { plane, row, column };
  chart.hidden = false;
  chart.querySelector(".ours").setAttribute("points", historyOf(ours, row, column));
  chart.querySelector(".theirs").setAttribute("points", theirs ? historyOf(theirs, row, column) : "");
  chart.querySelector("figcaption").textContent =
    `${plane.element.querySelector(".title").textContent.split(",")[0]}, ${down} = ${numbers(rows)[row]}, ` +
    `${right} = ${numbers(columns)[column]}, from ${label(times[0])} to ${label(times.at(-1))}, between ${value(0)} ` +
    `and ${value(255)} /mm. Blue is redpsm3d${theirs ? ", and orange FBP" : ""}.`;
  place();
}

function follow(plane, canvas) {
  const pane = canvas.parentElement;
  const under = (event) => {
    const box = canvas.getBoundingClientRect();
    return [(event.clientX - box.left) / box.width, (event.clientY - box.top) / box.height];
  };
  // Moves the slice so that this point of it lies under the pointer.
  const hold = ([x, y], event) => {
    const [nowX, nowY] = under(event);
    plane.x += x - nowX;
    plane.y += y - nowY;
    place();
  };
  let press = null;
  pane.addEventListener("pointerdown", (event) => (press = { point: under(event), x: event.clientX, y: event.clientY }));
  pane.addEventListener("pointermove", (event) => press && event.buttons && hold(press.point, event));
  pane.addEventListener("click", (event) => {
    if (!press || Math.hypot(event.clientX - press.x, event.clientY - press.y) < 4) pick(plane, ...under(event));
    press = null;
  });
  pane.addEventListener("wheel", (event) => {
    if (!event.ctrlKey && !event.metaKey) return;
    event.preventDefault();
    const point = under(event);
    zoom.value = zoom.valueAsNumber - Math.sign(event.deltaY) * zoom.step;
    place();
    hold(point, event);
  });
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
zoom.addEventListener("input", () => {
  if (picked) {
    const { plane, row, column } = picked;
    [plane.x, plane.y] = [(column + 0.5) / plane.canvases[0].width, (row + 0.5) / plane.canvases[0].height];
  }
  place();
});
planes.forEach((plane) => plane.canvases.forEach((canvas) => follow(plane, canvas)));
window.addEventListener("load", () => {
  draw();
  place();
});
