// Polls the service, and keeps the selected cell in the address.

import { showDetail } from "./detail.js";
import { readCells, showAlarms, showPacks } from "./site.js";
import { byId, count, setText, words } from "./text.js";

const PERIOD_MS = 1000;
const PERIOD_PER_CELL_MS = 0.5;
const TIMEOUT_MS = 10000;

const wide = matchMedia("(min-width: 900px)");
let overview = null;
let cells = [];
let firstChoice = null;

// A wide screen has room for a cell even when none was picked: one with an alarm, if any.
function selected() {
  const picked = cells.find((cell) => `#${encodeURIComponent(cell.key)}` === location.hash);
  if (picked || !wide.matches) return picked;
  firstChoice = cells.find((cell) => cell.key === firstChoice?.key)
    ?? cells.find((cell) => cell.severity) ?? cells[0];
  return firstChoice;
}

function showLink(text, tone, trouble) {
  setText(byId("link"), text);
  byId("link").className = `badge ${tone}`;
  setText(byId("trouble"), trouble ?? "");
  byId("trouble").hidden = !trouble;
}

function showService() {
  const { connected, storage_alarm: storage, rejected } = overview;
  const alarmed = cells.filter((cell) => cell.severity).length;
  const packs = new Set(cells.map((cell) => cell.pack)).size;
  if (connected) showLink("Live", "good", storage && `State is not being stored: ${storage}`);
  else showLink("No broker", "critical", "The service is not connected to its MQTT broker, and keeps trying.");
  setText(byId("counts"), [
    count(packs, "pack"), count(cells.length, "cell"), alarmed ? `${alarmed} with alarms` : "no alarms",
  ].join(" · "));
  document.title = alarmed ? `(${alarmed}) Batteries` : "Batteries";
  byId("empty").hidden = cells.length > 0;
  const reasons = Object.entries(rejected).map(([reason, n]) => `${n} ${words(reason)}`);
  setText(byId("rejected"), reasons.length ? `Rejected since the start: ${reasons.join(", ")}.` : "");
}

function showCells() {
  if (!overview) return;
  const cell = selected(), { detail } = overview;
  showPacks(cells, overview.packs, cell?.key);
  byId("detail").hidden = !cell || !detail;
  if (cell && detail) showDetail(detail, overview.alarms);
}

// One request serves the list and the selected cell, so that both show the same moment.
async function refresh() {
  const cell = selected();
  const query = new URLSearchParams(cell && { pack: cell.pack, cell: cell.name });
  const response = await fetch(`page/feed?${query}`, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  overview = await response.json();
  cells = readCells(overview);
  if (selected()?.key !== cell?.key) return refresh();
  document.body.classList.remove("lost");
  showService();
  showAlarms(cells, overview.alarms);
  showCells();
}

function showLost(error) {
  console.warn(error);
  document.body.classList.add("lost");
  showLink("No answer", "critical", "The service does not answer, so these figures are out of date.");
}

async function poll() {
  if (!document.hidden) await refresh().catch(showLost);
  setTimeout(poll, PERIOD_MS + PERIOD_PER_CELL_MS * cells.length);
}

function close() {
  history.replaceState(null, "", location.pathname);
  showCells();
}

const reselect = () => refresh().catch(showLost);
addEventListener("hashchange", reselect);
addEventListener("keydown", (event) => event.key === "Escape" && close());
wide.addEventListener("change", reselect);
byId("filters").addEventListener("input", showCells);
byId("close").addEventListener("click", close);
poll();
