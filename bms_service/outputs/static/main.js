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

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw new Error(`${path}: ${response.status}`);
  return response.json();
}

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

async function showCells() {
  if (!overview) return;
  const cell = selected();
  showPacks(cells, overview.packs, cell?.key);
  if (!cell) {
    byId("detail").hidden = true;
    return;
  }
  const detail = await get(`page/cell?${new URLSearchParams({ pack: cell.pack, cell: cell.name })}`);
  if (cell.key !== selected()?.key) return;
  byId("detail").hidden = false;
  showDetail(detail, overview.alarms);
}

async function refresh() {
  overview = await get("page/overview");
  cells = readCells(overview);
  document.body.classList.remove("lost");
  showService();
  showAlarms(cells, overview.alarms);
  await showCells();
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
  redraw();
}

const redraw = () => showCells().catch(showLost);
addEventListener("hashchange", redraw);
addEventListener("keydown", (event) => event.key === "Escape" && close());
wide.addEventListener("change", redraw);
byId("filters").addEventListener("input", redraw);
byId("close").addEventListener("click", close);
poll();
