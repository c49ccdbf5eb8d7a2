// A chart over time: lines, bands and bars. Unknown values and gaps break a line.

import { fixed, setText } from "./text.js";

const MARGIN = { left: 44, right: 8, top: 8, bottom: 20 };
const DAY = 86400;
const TICK_PX = 62;

function shape(tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

// The runs of indices at which the values are known and follow each other closely.
function runs(times, values, gap) {
  const found = [];
  values.forEach((value, i) => {
    if (value == null) return;
    if (values[i - 1] == null || times[i] - times[i - 1] > gap) found.push([]);
    found.at(-1).push(i);
  });
  return found;
}

// Round values that enclose the data, with labels.
function valueTicks(values) {
  const known = values.filter((value) => value != null);
  if (!known.length) return [];
  const low = Math.min(...known), high = Math.max(...known);
  const least = Math.max((high - low) / 3, Math.abs(high) / 200, 0.001);
  const power = 10 ** Math.floor(Math.log10(least));
  const step = power * ([1, 2, 5].find((n) => n * power >= least) ?? 10);
  const first = Math.floor(low / step), last = Math.max(Math.ceil(high / step), first + 1);
  const decimals = Math.max(0, -Math.floor(Math.log10(step) + 1e-9));
  return Array.from({ length: last - first + 1 }, (_, k) => (first + k) * step)
    .map((value) => [value, fixed(value, decimals)]);
}

const format = (time, options) => new Date(1000 * time).toLocaleString(undefined, options);
export const clock = (time) => format(time, { hour: "2-digit", minute: "2-digit", hourCycle: "h23" });
export const day = (time) => format(time, { day: "numeric", month: "short" });
export const date = (time) => format(time, { day: "numeric", month: "short", year: "numeric" });
export const moment = (time) => (date(time) === date(Date.now() / 1000) ? clock(time) : `${day(time)}, ${clock(time)}`);

// The service's days, each as the last second of that date here.
export const dayEnds = (dates) => dates.map((text) => new Date(`${text}T23:59:59`) / 1000);

// Whole minutes, hours, days or months of local time, no more than `most` of them.
function timeTicks(start, end, most) {
  const least = (end - start) / most, at = new Date(1000 * start), ticks = [];
  const minutes = [1, 2, 5, 10, 15, 30, 60, 120, 180, 240, 360, 720].find((n) => 60 * n >= least);
  const days = [1, 2, 7, 14].find((n) => DAY * n >= least);
  const months = [1, 2, 3, 4, 6, 12, 24, 48].find((n) => 30.5 * DAY * n >= least) ?? 96;
  at.setHours(0, 0, 0, 0);
  if (!minutes && !days) at.setMonth(0, 1);
  while (at <= 1000 * end) {
    const time = at / 1000, midnight = !at.getHours() && !at.getMinutes();
    const month = () => format(time, at.getMonth() ? { month: "short" } : { year: "numeric" });
    if (time >= start) ticks.push([time, minutes && !midnight ? clock(time) : days ? day(time) : month()]);
    if (minutes) at.setTime(+at + 60000 * minutes);
    else if (days) at.setDate(at.getDate() + days);
    else at.setMonth(at.getMonth() + months);
  }
  return ticks;
}

// `figure` holds an svg and an output. Each layer is {line}, {low, high} or {bars}, with a `tone`.
// `say(i)` is what the output shows while the pointer is over a point.
export function drawChart(figure, { times, start, end, period = 0, gap = Infinity }, layers, options = {}) {
  const svg = figure.querySelector("svg"), output = figure.querySelector("output");
  setText(output, "");
  const all = layers.flatMap(({ line = [], low = [], high = [], bars }) => [line, low, high, bars ? [0, ...bars] : []]);
  const { ticks = valueTicks([...all.flat(), ...(options.include ?? [])]), say } = options;
  const { width, height, left: offset } = svg.getBoundingClientRect();
  if (!width || !ticks.length) return svg.replaceChildren();
  const [left, right] = [MARGIN.left, width - MARGIN.right];
  const [top, bottom] = [MARGIN.top, height - MARGIN.bottom];
  const [least, most] = [ticks[0][0], ticks.at(-1)[0]];
  const perSecond = (right - left) / Math.max(end - start, 1);
  const x = (time) => left + Math.max(time - start, 0) * perSecond;
  const y = (value) => bottom - ((value - least) / (most - least)) * (bottom - top);
  const points = (run, values) => run.map((i) => `${x(times[i]).toFixed(1)},${y(values[i]).toFixed(1)}`).join(" ");

  function draw({ line, low, high, bars, tone = "" }) {
    if (bars) {
      const wide = period * perSecond, trim = wide > 4 ? 1 : 0;
      const path = bars.map((value, i) => (value
        ? `M${x(times[i])},${y(0)}V${y(value)}H${Math.max(x(times[i]) - wide + trim, left)}V${y(0)}z` : ""));
      return shape("path", { class: tone, d: path.join("") });
    }
    // A run of one point is given twice, which draws a dot.
    return runs(times, line ?? low, gap).map((run) => (line
      ? shape("polyline", { class: tone, points: points([run[0], ...run], line) })
      : shape("polygon", { class: tone, points: `${points(run, high)} ${points([...run].reverse(), low)}` })));
  }

  const cursor = shape("line", { class: "cursor", y1: top, y2: bottom, visibility: "hidden" });
  svg.replaceChildren(
    ...ticks.flatMap(([value, label]) => [
      shape("line", { x1: left, x2: right, y1: y(value), y2: y(value) }),
      shape("text", { x: left - 6, y: y(value) + 4, "text-anchor": "end" }, label),
    ]),
    ...timeTicks(start, end, (right - left) / TICK_PX).flatMap(([time, label]) => [
      shape("line", { x1: x(time), x2: x(time), y1: top, y2: bottom + 4 }),
      shape("text", { x: Math.min(x(time), width - 18), y: height - 3, "text-anchor": "middle" }, label),
    ]),
    ...layers.flatMap(draw),
    cursor,
  );
  if (!say || !times.length) return;
  svg.onpointermove = svg.onpointerdown = ({ clientX }) => {
    const time = start + (clientX - offset - left) / perSecond;
    const i = times.reduce((best, t, k) => (Math.abs(t - time) < Math.abs(times[best] - time) ? k : best), 0);
    for (const name of ["x1", "x2"]) cursor.setAttribute(name, x(times[i]));
    cursor.setAttribute("visibility", "visible");
    setText(output, `${period >= DAY ? date(times[i]) : `${day(times[i])} ${clock(times[i])}`}: ${say(i)}`);
  };
  svg.onpointerleave = ({ pointerType }) => {
    if (pointerType !== "mouse") return; // A finger would take its reading away with it.
    cursor.setAttribute("visibility", "hidden");
    setText(output, "");
  };
}
