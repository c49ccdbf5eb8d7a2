// Everything about one cell.

import { drawChart } from "./chart.js";
import {
  byId, duration, element, fixed, percent, setContent, setFacts, setText, sized, words,
} from "./text.js";

const SOC_TICKS = [0, 0.25, 0.5, 0.75, 1].map((soc) => [soc, percent(soc)]);
const STATUS = { ok: ["Live", "good"], stale: ["Stale", "warning"], fault: ["Sensor fault", "warning"] };
const LEARNING = {
  needs_full_charge: "To learn this cell it needs a full charge.",
  needs_discharge: "To learn this cell it needs a deeper discharge.",
  needs_sensor_fix: "Learning waits until the sensor is fixed.",
  refitting: "It is being refitted now.",
};

function range(low, high, format) {
  return low == null || high == null ? "" : `${format(low).split("\u00a0")[0]} to ${format(high)}`;
}

export function showDetail({ state, history }, alarmTable) {
  // A silent cell's last readings must not pass for present ones.
  const live = state.status === "stale" ? {} : state;
  const whole = (value) => fixed(value, 0);
  const [status, tone] = STATUS[state.status];
  setText(byId("detail-name"), `${state.pack} / ${state.cell}`);
  setText(byId("detail-status"), status);
  byId("detail-status").className = `badge ${tone}`;
  setContent(byId("detail-alarms"), alarmTable
    .filter((alarm) => state.alarms.includes(alarm.name))
    .map((alarm) => element("li", alarm.severity, element("b", "", words(alarm.name)), alarm.advice)));
  setFacts(byId("headline"), [
    ["Charge", percent(live.soc), live === state
      ? range(state.soc_low, state.soc_high, percent) : `last ${percent(state.soc)}`],
    ["Health", percent(state.soh), range(state.soh_low, state.soh_high, percent) || "not known yet"],
    live.time_to_full_s == null
      ? ["Empty in", duration(live.time_to_empty_s), live.time_to_empty_s == null ? "" : "at this load"]
      : ["Full in", duration(live.time_to_full_s), "at this rate"],
  ]);
  setFacts(byId("facts"), [
    ["Voltage", fixed(live.voltage_v, 3, "V")],
    [live.current_a < 0 ? "Charging at" : "Discharging at", sized(live.current_a && Math.abs(live.current_a), "A")],
    ["Temperature", fixed(live.temperature_c, 1, "°C")],
    ["Energy left", sized(live.energy_wh, "Wh")],
    ["Discharge limit", sized(live.max_discharge_w, "W")],
    ["Charge limit", sized(live.max_charge_w, "W")],
    ["Capacity", sized(state.capacity_ah, "Ah")],
    ["Capacity lost", fixed(state.fade_ratio, 1, "%", 100), "since first measured"],
    ["Resistance", sized(state.resistance_ohm, "mΩ", 1000)],
    ["Sensor offset", sized(state.current_offset_a, "mA", 1000)],
    ["Cycles", fixed(state.cycles, 1)],
    ["Cycles left", whole(state.cycles_left), range(state.cycles_left_low, state.cycles_left_high, whole)],
  ]);
  setText(byId("model"), `The profile is ${state.profile}. ${LEARNING[state.learning] ?? ""}`);

  const ages = [...history.age_s, 0];
  const series = (name) => [...history[name], live[name]];
  drawChart(byId("soc-chart"), ages, series("soc"), {
    low: series("soc_low"), high: series("soc_high"), ticks: SOC_TICKS,
  });
  drawChart(byId("voltage-chart"), ages, series("voltage_v"));
  drawChart(byId("current-chart"), ages, series("current_a"));
}
