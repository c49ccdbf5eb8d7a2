// A line over time, with an optional band. Unknown values break the line.

import { duration, fixed } from "./text.js";

const MARGIN = { left: 40, right: 4, top: 8, bottom: 20 };

function shape(tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

// The runs of indices at which the values are known.
function runs(values) {
  const found = [[]];
  values.forEach((value, i) => (value == null ? found.push([]) : found.at(-1).push(i)));
  return found.filter((run) => run.length);
}

// Round values that enclose the data, with labels.
function enclosingTicks(values) {
  const known = values.filter((value) => value != null);
  if (!known.length) return [];
  const low = Math.min(...known), high = Math.max(...known);
  const power = Math.floor(Math.log10(Math.max((high - low) / 4, Math.abs(high) / 200, 0.001)));
  const step = 10 ** power * ([1, 2, 5].find((n) => n * 10 ** power * 4 >= high - low) ?? 10);
  const first = Math.floor(low / step), last = Math.max(Math.ceil(high / step), first + 1);
  return [first * step, last * step].map((value) => [value, fixed(value, Math.max(0, -power))]);
}

export function drawChart(svg, ages, values, { low, high, ticks = enclosingTicks(values) } = {}) {
  const { width, height } = svg.getBoundingClientRect();
  if (!width || !ticks.length) return svg.replaceChildren();
  const [left, right] = [MARGIN.left, width - MARGIN.right];
  const [top, bottom] = [MARGIN.top, height - MARGIN.bottom];
  const [least, most] = [ticks[0][0], ticks.at(-1)[0]];
  const span = Math.max(ages[0] ?? 0, 1);
  const y = (value) => bottom - ((value - least) / (most - least)) * (bottom - top);
  const point = (series) => (i) => `${right - (ages[i] / span) * (right - left)},${y(series[i])}`;
  const outline = (run) => [...run.map(point(high)), ...run.map(point(low)).reverse()].join(" ");
  svg.replaceChildren(
    ...ticks.flatMap(([value, label]) => [
      shape("line", { x1: left, x2: right, y1: y(value), y2: y(value) }),
      shape("text", { x: left - 6, y: y(value) + 4, "text-anchor": "end" }, label),
    ]),
    shape("text", { x: left, y: height - 3 }, `${duration(span)} ago`),
    shape("text", { x: right, y: height - 3, "text-anchor": "end" }, "now"),
    ...runs(low ?? []).map((run) => shape("polygon", { points: outline(run) })),
    ...runs(values).map((run) => shape("polyline", { points: run.map(point(values)).join(" ") })),
  );
}
