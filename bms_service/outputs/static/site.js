// The alarms, and the packs with their cells.

import {
  byId, count, element, fixed, percent, setChildren, setContent, setFacts, setText, sized, words,
} from "./text.js";

const ROWS_UP_TO = 32; // More cells than this are shown as tiles.
const MOST_CELLS = 2000; // A phone slows down past this many.
const CELLS_PER_ALARM = 8;
const SEVERITIES = ["critical", "warning", "info"];

const natural = new Intl.Collator("en", { numeric: true }).compare;
const views = new Map();

// No name holds a slash, so this is unique.
const keyOf = (pack, cell) => `${pack}/${cell}`;
const linkTo = (cell) => `#${encodeURIComponent(cell.key)}`;

// From the feed's columns to an object for each cell, in order of name.
export function readCells({ cells, alarms, statuses }) {
  return cells.name.map(([pack, name], i) => {
    const active = alarms.filter((_, bit) => (cells.alarms[i] >>> bit) & 1);
    const live = statuses[cells.status[i]] !== "stale";
    const now = (field) => (live ? cells[field][i] : null);
    return {
      pack, name, key: keyOf(pack, name), alarms: active, soh: cells.soh[i],
      soc: now("soc"), low: now("soc_low"), high: now("soc_high"), voltage: now("voltage_v"),
      severity: SEVERITIES.find((level) => active.some((alarm) => alarm.severity === level)) ?? "",
    };
  }).sort((a, b) => natural(a.pack, b.pack) || natural(a.name, b.name));
}

export function showAlarms(cells, alarmTable) {
  const rank = (alarm) => SEVERITIES.indexOf(alarm.severity);
  setContent(byId("alarms"), [...alarmTable].sort((a, b) => rank(a) - rank(b)).flatMap((alarm) => {
    const affected = cells.filter((cell) => cell.alarms.includes(alarm));
    if (!affected.length) return [];
    const links = affected.slice(0, CELLS_PER_ALARM).map((cell) =>
      Object.assign(element("a", "", `${cell.pack} / ${cell.name}`), { href: linkTo(cell) }));
    const rest = affected.length - links.length;
    return element(
      "li", `card ${alarm.severity}`, element("b", "", words(alarm.name)), alarm.advice,
      element("div", "who", ...links, rest ? `and ${rest} more` : ""),
    );
  }));
}

// A copy of a template, kept between updates, with its parts found once.
function viewOf(template, key, selectors) {
  if (!views.has(key)) {
    const root = byId(template).content.firstElementChild.cloneNode(true);
    const parts = selectors.map((selector) => [selector.replace(".", ""), root.querySelector(selector)]);
    views.set(key, { root, ...Object.fromEntries(parts) });
  }
  return views.get(key);
}

function cellNode(cell, selected) {
  const view = viewOf("cell", cell.key, [".name", ".gauge", ".soc", ".voltage", ".soh", ".flags"]);
  const flags = cell.alarms.map((alarm) => words(alarm.name)).join(", ");
  const gauge = ["soc", "low", "high"].map((field) => [`--${field}`, fixed(cell[field] ?? 0, 2)]);
  const shown = [percent(cell.soc), fixed(cell.voltage, 3, "V"), percent(cell.soh)];
  const look = JSON.stringify([flags, gauge, shown, selected]);
  if (look === view.look) return view.root;
  view.look = look;
  view.root.className = `cell ${cell.severity}`;
  view.root.href = linkTo(cell);
  view.root.title = `${cell.name}: charge ${shown[0]}, ${shown[1]}, health ${shown[2]} ${flags}`;
  view.root.setAttribute("aria-current", selected);
  for (const [name, value] of gauge) view.gauge.style.setProperty(name, value);
  [view.soc, view.voltage, view.soh].forEach((node, i) => setText(node, shown[i]));
  setText(view.name, cell.name);
  setText(view.flags, flags);
  return view.root;
}

function packNode(pack, cells, selectedKey) {
  const view = viewOf("pack", pack.pack, ["h2", ".summary", ".soc", "dl", ".cells"]);
  const live = pack.status === "stale" ? {} : pack;
  const flow = `${pack.current_a < 0 ? "charging" : "discharging"} at ${sized(Math.abs(pack.current_a), "A")}`;
  setText(view.h2, pack.pack);
  setText(view.soc, live.soc == null ? "" : percent(live.soc));
  setText(view.summary, [
    live.voltage_v != null && sized(live.voltage_v, "V"),
    live.current_a != null && (live.current_a ? flow : "at rest"),
  ].filter(Boolean).join(", "));
  setFacts(view.dl, live.imbalance_ratio == null || pack.cells < 2 ? [] : [
    ["Usable", sized(pack.capacity_ah, "Ah")],
    ["Imbalance", percent(pack.imbalance_ratio)],
    ["Balancing gains", sized(pack.balancing_gain_ah, "Ah")],
    ["Empties first", pack.limiting_cell == null ? percent(null) : `cell ${pack.limiting_cell}`],
  ]);
  setChildren(view.cells, cells.map((cell) => cellNode(cell, cell.key === selectedKey)));
  return view.root;
}

export function showPacks(cells, packs, selectedKey) {
  const wanted = byId("search").value.toLowerCase().split(/\s+/);
  const onlyAlarms = byId("only-alarms").checked;
  const matches = cells.filter((cell) => {
    const text = [cell.key, ...cell.alarms.map((alarm) => words(alarm.name))].join(" ").toLowerCase();
    return wanted.every((word) => text.includes(word)) && (cell.severity || !onlyAlarms);
  });
  const members = new Map();
  for (const cell of matches.slice(0, MOST_CELLS)) {
    if (!members.has(cell.pack)) members.set(cell.pack, []);
    members.get(cell.pack).push(cell);
  }
  const summaries = new Map(packs.map((pack) => [pack.pack, pack]));
  byId("packs").className = matches.length > ROWS_UP_TO ? "tiles" : "rows";
  setChildren(byId("packs"), [...members].map(([name, its]) => packNode(summaries.get(name), its, selectedKey)));
  byId("filters").hidden = cells.length <= 8 && matches.length === cells.length;
  setText(byId("more"), matches.length > MOST_CELLS
    ? `${count(matches.length - MOST_CELLS, "more cell")}: search to see them.`
    : cells.length && !matches.length ? "No cell matches." : "");
}
