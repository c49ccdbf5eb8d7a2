// Polls the service, and keeps the selected battery or cell in the address.

import { date, moment } from "./chart.js";
import { showCell } from "./detail.js";
import { loadPast, showBattery } from "./past.js";
import { alarmItem, readBatteries, readCells, showAlarms, showSite } from "./site.js";
import { byId, count, hashOf, setContent, setText, words } from "./text.js";

const PERIOD_MS = 1000;
const PERIOD_PER_CELL_MS = 0.5;
const TIMEOUT_MS = 10000;
const STATUS = { ok: ["Live", "good"], stale: ["No readings", "warning"], fault: ["Sensor fault", "warning"] };

const wide = matchMedia("(min-width: 900px)");
let overview = null;
let cells = [];
let batteries = [];
let outage = null; // The badge's text, while no figure is live.
let depth = history.state?.depth ?? 0; // Entries in the browser's history since the list of batteries.
let shownKey;
let list = { scrollY: 0, focus: null };

// A wide screen has room for a battery even when nothing was picked.
function selected() {
  const picked = [...batteries, ...cells].find(({ key }) => hashOf(key) === location.hash);
  return picked ?? (wide.matches ? batteries[0] : undefined);
}

function showLink(text, tone, ...troubles) {
  setText(byId("link"), text);
  byId("link").className = `badge ${tone}`;
  setText(byId("trouble"), troubles.filter(Boolean).join(" "));
}

function showService() {
  const { connected, storage_alarm: storage, state_lost_time_s: lost, rejected, unheard, failing_endpoints: failing } = overview;
  const alarmed = cells.filter((cell) => cell.severity).length;
  const banks = batteries.filter((battery) => battery.packs).length, packs = batteries.length - banks;
  const parts = cells.filter((cell) => !cell.whole).length;
  const troubles = [
    storage && `State is not being stored: ${storage}.`,
    lost && `The stored state was lost on ${date(lost)}, so capacity, health and totals started again. `
      + "Check the SD card, or restore the state directory from a backup.",
    ...unheard.slice(0, 8).map(([bank, pack]) => `${bank} has had no reading from ${pack}, and so leaves it out. Check that pack's name and its bridge.`),
    ...failing.map((name) => `${name} is not taking messages.`),
  ];
  const newest = Math.max(...batteries.map((battery) => battery.time_s ?? -Infinity));
  outage = connected ? null : "No broker";
  if (outage) showLink(outage, "critical", "The service is not connected to its MQTT broker, and keeps trying.", ...troubles);
  else if (!cells.length) showLink("No battery", "warning", ...troubles);
  else if (cells.every((cell) => !cell.fresh)) showLink(newest > 0 ? `No readings since ${moment(newest)}` : "No readings", "warning", ...troubles);
  else if (cells.some((cell) => cell.severity === "critical")) showLink("Critical alarm", "critical", ...troubles);
  else showLink("Live", "good", ...troubles);
  setText(byId("counts"), [
    banks && count(banks, "bank"), packs > 1 && count(packs, "pack"), parts && count(parts, "cell"),
    !alarmed ? "no alarms" : cells.length > 1 && `${alarmed} with alarms`,
  ].filter(Boolean).join(" · "));
  document.title = alarmed ? `(${alarmed}) Batteries` : "Batteries";
  byId("empty").hidden = cells.length > 0;
  const reasons = Object.entries(rejected).map(([reason, n]) => `${n} ${words(reason)}`);
  setText(byId("rejected"), reasons.length ? `Rejected since the start: ${reasons.join(", ")}.` : "");
}

// On a phone the panel takes the list's place, under the same header and critical alarms.
function showPanel(key) {
  if (key === shownKey) return;
  if (!shownKey) list = { scrollY, focus: document.activeElement };
  shownKey = key;
  byId("detail").hidden = !key;
  byId("detail").scrollTop = 0;
  if (wide.matches) return;
  scrollTo(0, key ? 0 : list.scrollY);
  (key ? byId("detail-name") : list.focus)?.focus({ preventScroll: true });
}

function show() {
  if (!overview) return;
  const choice = selected(), isCell = choice && "name" in choice;
  const state = isCell ? overview.detail?.state : choice;
  showSite(batteries, cells, choice?.key);
  showPanel(state && choice.key);
  if (!state) return;
  const [status, tone] = outage ? [outage, "critical"] : STATUS[state.status];
  setText(byId("detail-name"), isCell ? choice.label : choice.pack);
  setText(byId("detail-status"), status);
  byId("detail-status").className = `badge ${tone}`;
  const active = overview.alarms.filter(({ name, severity }) => state.alarms.includes(name) && (wide.matches ? isCell : severity !== "critical"));
  setContent(byId("detail-alarms"), active.map((alarm) => alarmItem(alarm)));
  byId("battery").hidden = isCell;
  byId("one-cell").hidden = !isCell;
  if (isCell) showCell(overview.detail);
  else showBattery(choice, cells.find((cell) => cell.whole && cell.pack === choice.pack), overview.alarms);
}

// One request serves the list and the selected cell, so that both show the same moment.
async function refresh() {
  const choice = selected(), isCell = choice && "name" in choice;
  const query = new URLSearchParams(isCell ? { pack: choice.pack, cell: choice.name } : {});
  const signal = AbortSignal.timeout(TIMEOUT_MS);
  overview = await (await fetch(`page/feed?${query}`, { signal })).json();
  batteries = readBatteries(overview);
  cells = readCells(overview);
  if (selected()?.key !== choice?.key) return refresh();
  if (choice && !isCell) await loadPast(selected(), cells, signal);
  document.body.classList.remove("lost");
  showService();
  showAlarms(cells, overview.alarms);
  show();
}

function showLost(error) {
  console.warn(error);
  document.body.classList.add("lost");
  outage = "No answer";
  showLink(outage, "critical", "The service does not answer, so these figures are out of date.");
  show();
}

async function poll() {
  if (!document.hidden) await refresh().catch(showLost);
  setTimeout(poll, PERIOD_MS + PERIOD_PER_CELL_MS * cells.length);
}

function close() {
  if (depth) return history.go(-depth);
  history.replaceState({ depth }, "", location.pathname);
  reselect();
  show();
}

function navigated({ oldURL }) {
  // A page that was opened at a panel has no list behind it to go back to.
  depth = history.state?.depth ?? (location.hash && (depth || !new URL(oldURL).hash) ? depth + 1 : 0);
  history.replaceState({ depth }, "");
  reselect();
  if (!location.hash) show();
}

// The span is only a comfort, so a browser that refuses storage does without.
function keepSpan(change) {
  try {
    const { span } = byId("spans").elements;
    if (change) sessionStorage.span = span.value;
    else span.value = sessionStorage.span;
  } catch (error) {
    console.warn(error);
  }
}

const reselect = () => refresh().catch(showLost);
history.scrollRestoration = "manual";
history.replaceState({ depth }, "");
keepSpan();
byId("spans").addEventListener("change", keepSpan);
addEventListener("hashchange", navigated);
addEventListener("keydown", (event) => event.key === "Escape" && close());
addEventListener("resize", show);
wide.addEventListener("change", reselect);
byId("spans").addEventListener("change", reselect);
byId("all-alarms").addEventListener("change", show);
byId("filters").addEventListener("input", show);
byId("close").addEventListener("click", close);
poll();
