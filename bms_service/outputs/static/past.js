// Everything about one pack or bank, with its history.

import { leftOutText, live, makeupText, recordText } from "./battery.js";
import { clock, date, dayEnds, drawChart, moment } from "./chart.js";
import {
  SOC_TICKS, bracketed, byId, duration, element, fixed, kilo, linkTo, percent, range, setContent, setFacts, setText, sized,
} from "./text.js";

const DAY = 86400;
const SPANS = { day: DAY, week: 7 * DAY, month: 31 * DAY, year: 366 * DAY };
const POINT_S = 300;
const MAX_INTERVAL_S = 1200;
const RELOAD_MS = 10000;
const ALARMS_AT_FIRST = 8;

let loaded = { key: null };

const scaled = (values, scale) => values.map((value) => (value == null ? null : value * scale));

// Asks again once there can be a new point or alarm. A brief alarm may fall between two looks.
export async function loadPast(battery, cells, signal) {
  const span = new FormData(byId("spans")).get("span");
  const alarms = cells.filter((cell) => cell.severity).map((cell) => [cell.key, cell.alarms.length]);
  const moments = [battery.time_s / POINT_S, Date.now() / RELOAD_MS].map(Math.floor);
  const key = JSON.stringify([battery.pack, span, moments, battery.alarms, alarms]);
  if (key === loaded.key) return;
  const response = await fetch(`page/history?${new URLSearchParams({ name: battery.pack, span })}`, { signal });
  if (response.ok) loaded = { ...loaded, key, span, name: battery.pack, past: await response.json() };
}

export function showBattery(battery, sensor, alarmTable) {
  const now = live(battery), several = battery.packs || battery.rating.sensors > 1;
  const known = (value) => (value == null ? "not known yet" : "");
  setFacts(byId("battery-facts"), [
    ["Health", percent(battery.soh), known(battery.soh) || range(battery.soh_low, battery.soh_high, percent)],
    ["Capacity", sized(battery.capacity_ah, "Ah"), known(battery.capacity_ah)],
    ["Temperature", fixed(now.temperature_c, 1, "°C"), several && now.temperature_c != null ? "the warmest" : ""],
    ["Last full", battery.last_full_s == null ? "Not seen" : moment(battery.last_full_s)],
    ["Drawn since", sized(now.consumed_ah, "Ah")],
    ...(now.device_soc == null ? [] : [["Your BMS says", percent(now.device_soc)]]),
    ["Charged", kilo(battery.charged_wh, "Wh"), "in all"],
    ["Discharged", kilo(battery.discharged_wh, "Wh"), "in all"],
    ...(now.min_cell_v == null || !several ? [] : [
      ["Empties first", `cell ${now.limiting_cell}`],
      ["Imbalance", percent(now.imbalance_ratio), known(now.imbalance_ratio) || "of charge"],
      ["Balancing adds", sized(now.balancing_gain_ah, "Ah"), known(now.balancing_gain_ah)],
    ]),
    ...(battery.weakest_cell == null ? [] : [["Least capacity", `cell ${battery.weakest_cell}`]]),
  ]);
  setText(byId("settling"), battery.settling ?? "");
  setText(byId("record"), recordText(battery) || "There is none until it has been full twice.");
  byId("report").href = `page/report?${new URLSearchParams({ name: battery.pack })}`;
  setText(byId("battery-makeup"), `${makeupText(battery)}. ${leftOutText(battery)}`);
  setContent(byId("battery-sensor"), sensor ? [linkTo(sensor.key, "Resistance, cycles and the latest readings")] : []);

  byId("past").hidden = loaded.name !== battery.pack;
  if (loaded.name !== battery.pack) return;
  // Drawing again would take away a tapped reading, or close a piece of advice.
  const { points, alarms } = loaded.past;
  const look = [loaded.name, loaded.span, points.time_s.at(-1), byId("battery").offsetWidth].join();
  if (look !== loaded.look) {
    showCharts(loaded.past, SPANS[loaded.span], several);
    showCapacity(loaded.past);
  }
  const list = JSON.stringify([loaded.name, alarms, byId("all-alarms").checked]);
  if (list !== loaded.list) showAlarms(alarms, battery, alarmTable);
  Object.assign(loaded, { look, list });
}

function showCharts({ points, period_s: period, end_s: now, kept }, span, several) {
  const times = points.date ? dayEnds(points.date) : points.time_s, end = Math.max(now, times.at(-1));
  byId("charts").hidden = !times.length;
  setText(byId("no-history"), times.length ? "" : kept
    ? "Nothing yet: a point is added every five minutes."
    : "History is kept for the first 64 packs and for banks. Prometheus keeps it for all.");
  if (!times.length) return;
  // A short history fills the chart, so that a new user sees something.
  const start = Math.max(end - span, Math.min(times[0] - period, end - 12 * period));
  const axis = { times, start, end, period, gap: Math.max(2.5 * period, MAX_INTERVAL_S) };
  const daily = period >= DAY;
  const [low, high] = daily ? [points.min_soc, points.max_soc] : [points.soc_low, points.soc_high];
  setText(byId("charge-caption"), daily ? "Charge: each day's mean and range" : "Charge, with its 95 % interval");
  drawChart(byId("charge-chart"), axis, [{ low, high }, { line: points.soc }], {
    ticks: SOC_TICKS, say: (i) => percent(points.soc[i]) + bracketed(range(low[i], high[i], percent)),
  });

  // A day shows its energy, and a shorter period its mean power.
  const amount = (wh, i) => (daily ? wh : points.covered_s[i] ? (3600 * wh) / points.covered_s[i] : null);
  const [into, out] = [points.charged_wh.map(amount), points.discharged_wh.map(amount)];
  const unit = daily ? "Wh" : "W", scale = Math.max(...into, ...out) >= 2000 ? 1e-3 : 1;
  const sum = (values) => kilo(values.reduce((a, b) => a + b, 0), "Wh");
  setText(byId("flow-caption"), `${daily ? "Energy a day" : "Power"}, ${scale < 1 ? "k" : ""}${unit}`);
  setText(byId("flow-in"), `in ${sum(points.charged_wh)}`);
  setText(byId("flow-out"), `out ${sum(points.discharged_wh)}`);
  drawChart(byId("flow-chart"), axis, [{ bars: scaled(into, scale) }, { bars: scaled(out, -scale), tone: "info" }], {
    say: (i) => `${kilo(into[i], unit)} in, ${kilo(out[i], unit)} out`,
  });

  drawChart(byId("volts-chart"), axis, [{ line: points.voltage_v }], { say: (i) => fixed(points.voltage_v[i], 2, "V") });
  const spread = scaled(points.spread_v, 1000);
  byId("spread-chart").hidden = !several || spread.every((value) => value == null);
  drawChart(byId("spread-chart"), axis, [{ line: spread }], { include: [0, 10], say: (i) => fixed(spread[i], 0, "mV") });
}

function showCapacity({ days }) {
  const values = days.capacity_ah, known = values.filter((value) => value != null);
  byId("capacity-chart").hidden = !known.length;
  byId("no-capacity").hidden = known.length > 0;
  if (!known.length) return;
  const times = dayEnds(days.date), end = times.at(-1), start = Math.min(times[0], end - 7 * DAY);
  drawChart(byId("capacity-chart"), { times, start, end, period: DAY }, [{ line: values }], {
    include: [0.95 * known.at(-1), 1.02 * known.at(-1)], // A closer view would make noise look like ageing.
    say: (i) => `${sized(values[i], "Ah")}, health ${percent(days.soh[i])}`,
  });
}

function showAlarms(episodes, battery, alarmTable) {
  const shown = byId("all-alarms").checked ? episodes : episodes.slice(0, ALARMS_AT_FIRST);
  byId("no-alarms").hidden = episodes.length > 0;
  byId("all-alarms").parentNode.hidden = episodes.length <= ALARMS_AT_FIRST;
  setContent(byId("past-alarms"), shown.map(({ pack, alarm, start_s: start, end_s: end, cells }) => {
    const { severity = "", advice = "", title = alarm } = alarmTable.find(({ name }) => name === alarm) ?? {};
    const who = [
      battery.packs && pack,
      !battery.wholes.has(pack) && `${/, | to /.test(cells) ? "cells" : "cell"} ${cells}`,
    ].filter(Boolean).join(", ");
    const when = `${date(start)} ${clock(start)}, ${end == null ? "still on" : `for ${duration(end - start)}`}`;
    const line = element("summary", "", element("b", "", title), who, " ", element("small", "", when));
    return element("li", severity, element("details", "", line, element("p", "muted", advice)));
  }));
}
