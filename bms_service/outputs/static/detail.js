// Everything about one cell.

import { lastCharge, live, ratingText, timeFact } from "./battery.js";
import { drawChart } from "./chart.js";
import { SOC_TICKS, byId, fixed, kilo, percent, range, setFacts, setText, sized } from "./text.js";

const LEARNING = {
  needs_full_charge: "To learn more it needs a full charge.",
  needs_discharge: "To learn more it needs a deeper discharge.",
  needs_sensor_fix: "Learning waits until the sensor is fixed.",
  refitting: "It is being refitted now.",
};

export function showCell({ state, rating, history }) {
  const now = live(state);
  const whole = (value) => fixed(value, 0);
  setFacts(byId("headline"), [
    ["Charge", percent(now.soc), now === state
      ? range(state.soc_low, state.soc_high, percent) : lastCharge(state)],
    ["Health", percent(state.soh), state.soh == null ? "not known yet" : range(state.soh_low, state.soh_high, percent)],
    timeFact(now, now.voltage_v * now.current_a),
  ]);
  setFacts(byId("facts"), [
    ["Voltage", fixed(now.voltage_v, 3, "V")],
    [now.current_a < 0 ? "Charging at" : "Discharging at", sized(now.current_a && Math.abs(now.current_a), "A")],
    ["Temperature", fixed(now.temperature_c, 1, "°C")],
    ["Energy left", kilo(now.energy_wh, "Wh")],
    ["Discharge limit", kilo(now.max_discharge_w, "W")],
    ["Charge limit", kilo(now.max_charge_w, "W")],
    ["Capacity", sized(state.capacity_ah, "Ah")],
    ["Capacity lost", fixed(state.fade_ratio, 1, "%", 100), state.fade_ratio_high == null ? "since first measured" : `since first measured; ${range(state.fade_ratio_low, state.fade_ratio_high, percent)}`],
    ["Resistance", sized(state.resistance_ohm, "mΩ", 1000)],
    ["Sensor offset", sized(state.current_offset_a, "mA", 1000)],
    ["Cycles", fixed(state.cycles, 1)],
    ["Cycles left", whole(state.cycles_left), range(state.cycles_left_low, state.cycles_left_high, whole)],
  ]);
  setText(byId("model"), `${ratingText({ ...rating, origin: state.profile })}. ${LEARNING[state.learning] ?? ""}`);

  const end = Date.now() / 1000, times = [...history.age_s, 0].map((age) => end - age);
  const axis = { times, start: times[0], end };
  const series = (name) => [...history[name], now[name]];
  drawChart(byId("soc-chart"), axis, [{ low: series("soc_low"), high: series("soc_high") }, { line: series("soc") }], {
    ticks: SOC_TICKS,
  });
  drawChart(byId("voltage-chart"), axis, [{ line: series("voltage_v") }]);
  drawChart(byId("current-chart"), axis, [{ line: series("current_a") }]);
}
