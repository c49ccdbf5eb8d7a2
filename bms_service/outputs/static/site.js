// The alarms, and the banks and packs with their cells.

import { headline, lastCharge, leftOutText, live, makeupText, night, recordText } from "./battery.js";
import {
  byId, count, element, fixed, hashOf, linkTo, percent, range, setChildren, setContent, setFacts, setText, words,
} from "./text.js";

const TILES_PAST = 128; // With more cells than this, each is only a bar.
const MOST_CELLS = 2000; // A phone slows down past this many.
const SEARCH_PAST = 48;
const CELLS_PER_ALARM = 8;
const SEVERITIES = ["critical", "warning", "info"];

const natural = new Intl.Collator("en", { numeric: true }).compare;
const views = new Map();
const worst = (alarms) => SEVERITIES.find((level) => alarms.some((alarm) => alarm.severity === level)) ?? "";

// Banks first, and then packs, in order of name.
export function readBatteries({ batteries, alarms, cells }) {
  const learned = new Set(cells.name.filter((_, i) => cells.learned[i]).map(([pack]) => pack));
  const wholes = new Set(batteries.filter((battery) => battery.whole).map((battery) => battery.pack));
  return batteries.map((battery) => ({
    ...battery, key: battery.pack, wholes,
    rating: learned.has(battery.pack) && battery.rating ? { ...battery.rating, origin: "learned" } : battery.rating,
    severity: worst(alarms.filter(({ name }) => battery.alarms.includes(name))),
  })).sort((a, b) => !a.packs - !b.packs || natural(a.pack, b.pack));
}

// From the feed's columns to an object for each cell, in order of name.
export function readCells({ cells, alarms, statuses, batteries }) {
  const wholes = new Set(batteries.filter((battery) => battery.whole).map((battery) => battery.pack));
  return cells.name.map(([pack, name], i) => {
    const active = alarms.filter((_, bit) => (cells.alarms[i] >>> bit) & 1);
    const fresh = statuses[cells.status[i]] !== "stale", whole = wholes.has(pack);
    const now = (field) => (fresh ? cells[field][i] : null);
    return {
      pack, name, whole, fresh, alarms: active, severity: worst(active),
      key: `${pack}/${name}`, // No name holds a slash, so this is unique.
      label: whole ? pack : `${pack} / ${name}`,
      soc: now("soc"), soc_low: now("soc_low"), soc_high: now("soc_high"), voltage: now("voltage_v"), soh: cells.soh[i],
    };
  }).sort((a, b) => natural(a.pack, b.pack) || natural(a.name, b.name));
}

export const alarmItem = (alarm, className = "", ...more) =>
  element("li", `${className} ${alarm.severity}`, element("b", "", alarm.title), alarm.advice, ...more);

export function showAlarms(cells, alarmTable) {
  const rank = (alarm) => SEVERITIES.indexOf(alarm.severity);
  setContent(byId("alarms"), [...alarmTable].sort((a, b) => rank(a) - rank(b)).flatMap((alarm) => {
    const affected = cells.filter((cell) => cell.alarms.includes(alarm));
    if (!affected.length) return [];
    // A pack stands for its cells when they all have the alarm.
    const spared = new Set(cells.filter((cell) => !cell.alarms.includes(alarm)).map((cell) => cell.pack));
    const who = new Map(affected.map((cell) => (spared.has(cell.pack) ? [cell.key, cell.label] : [cell.pack, cell.pack])));
    const links = [...who].slice(0, CELLS_PER_ALARM).map(([key, label]) => linkTo(key, label));
    const rest = who.size - links.length;
    return alarmItem(alarm, "card", element("div", "who", ...links, rest ? `and ${rest} more` : ""));
  }));
}

// A copy of a template, kept between updates, with its parts found once.
function viewOf(template, key, parts) {
  if (!views.has(key)) {
    const root = byId(template).content.firstElementChild.cloneNode(true);
    views.set(key, { root, ...Object.fromEntries(parts.map((part) => [part, root.querySelector(`.${part}`)])) });
  }
  return views.get(key);
}

function setGauge(gauge, state) {
  for (const field of ["soc", "soc_low", "soc_high"]) gauge.style.setProperty(`--${field}`, fixed(state[field] ?? 0, 3));
}

function cellNode(cell, pack, selected) {
  const view = viewOf("cell", cell.key, ["name", "gauge", "soc", "voltage", "flags"]);
  const flags = cell.alarms.map((alarm) => alarm.title).join(", ");
  const at = (volts) => pack.max_cell_v > pack.min_cell_v && Math.abs(cell.voltage - volts) < 1e-4;
  const end = at(pack.min_cell_v) ? "lowest" : at(pack.max_cell_v) ? "highest" : "";
  const shown = [percent(cell.soc), fixed(cell.voltage, 3, "V"), percent(cell.soh)];
  const look = JSON.stringify([flags, shown, end, selected, percent(cell.soc_low), percent(cell.soc_high)]);
  if (look === view.look) return view.root;
  view.look = look;
  view.root.className = `cell ${cell.severity} ${end}`;
  view.root.href = hashOf(cell.key);
  view.root.title = `${cell.name}: charge ${shown[0]}, ${shown[1]} ${end}, health ${shown[2]} ${flags}`;
  view.root.setAttribute("aria-current", selected);
  setGauge(view.gauge, cell);
  setText(view.soc, shown[0]);
  setText(view.voltage, shown[1]);
  setText(view.name, cell.name);
  setText(view.flags, flags);
  return view.root;
}

// `place` tells apart the views of a pack that is in several banks.
function batteryNode(battery, place, reserve, selectedKey, cells, packs = []) {
  const view = viewOf("pack", `${place}#${battery.key}`, [
    "name", "more", "soc", "interval", "gauge", "night", "headline", "record", "makeup", "left-out", "cells", "packs",
  ]);
  const now = live(battery);
  view.root.className = `pack ${place ? "" : "card"} ${battery.severity}`;
  view.root.setAttribute("aria-current", battery.key === selectedKey);
  view.name.href = view.more.href = hashOf(battery.key);
  setText(view.name, battery.pack);
  setText(view.soc, percent(now.soc));
  setText(view.interval, battery.status === "stale" ? lastCharge(battery) : range(now.soc_low, now.soc_high, percent));
  setGauge(view.gauge, now);
  const [verdict, tone, figures] = (!place && night(now)) || [];
  view.night.className = `night ${tone ?? ""}`;
  setContent(view.night, verdict ? [element("b", "", verdict), element("span", "", ` ${figures}`)] : []);
  setText(view.record, place ? "" : recordText(battery));
  setFacts(view.headline, headline(battery, reserve));
  setText(view.makeup, makeupText(battery, true));
  setText(view["left-out"], leftOutText(battery));
  setChildren(view.cells, cells.filter((cell) => !cell.whole).map((cell) => cellNode(cell, battery, cell.key === selectedKey)));
  setChildren(view.packs, packs);
  return view.root;
}

export function showSite(batteries, cells, selectedKey) {
  const wanted = byId("search").value.toLowerCase().split(/\s+/);
  const onlyAlarms = byId("only-alarms").checked;
  const banks = batteries.filter((battery) => battery.packs);
  const banksOf = (pack) => banks.filter((bank) => bank.packs.some(([name]) => name === pack)).map((bank) => bank.pack);
  const matches = cells.filter((cell) => {
    const alarms = cell.alarms.flatMap(({ name, title }) => [words(name), title]);
    const text = [cell.key, ...banksOf(cell.pack), ...alarms].join(" ").toLowerCase();
    return wanted.every((word) => text.includes(word)) && (cell.severity || !onlyAlarms);
  });
  const members = new Map();
  for (const cell of matches.slice(0, MOST_CELLS)) {
    if (!members.has(cell.pack)) members.set(cell.pack, []);
    members.get(cell.pack).push(cell);
  }
  const packs = batteries.filter((battery) => !battery.packs && members.has(battery.pack));
  const packNode = (pack, place) => {
    const its = place && place !== banksOf(pack.pack)[0] ? [] : members.get(pack.pack); // A cell is drawn once.
    return batteryNode(pack, place, pack.rating.reserve_soc, selectedKey, its);
  };
  byId("packs").className = matches.length > TILES_PAST ? "tiles" : "chips";
  setChildren(byId("packs"), [
    ...banks.flatMap((bank) => {
      const its = packs.filter((pack) => banksOf(pack.pack).includes(bank.pack));
      const reserve = its.some((pack) => pack.rating.reserve_soc);
      return its.length ? batteryNode(bank, "", reserve, selectedKey, [], its.map((pack) => packNode(pack, bank.pack))) : [];
    }),
    ...packs.filter((pack) => !banksOf(pack.pack).length).map((pack) => packNode(pack, "")),
  ]);
  byId("filters").hidden = cells.length <= SEARCH_PAST && matches.length === cells.length;
  setText(byId("more"), matches.length > MOST_CELLS
    ? `${count(matches.length - MOST_CELLS, "more cell")}: search to see them.`
    : cells.length && !matches.length ? "No cell matches." : "");
}
