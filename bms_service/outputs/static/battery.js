// A pack or a bank in an owner's words.

import { UNKNOWN, count, duration, fixed, kilo, percent, range, sized } from "./text.js";

const CHEMISTRIES = { lfp: "LiFePO₄", "li-ion": "Lithium-ion", "lead-acid": "Lead-acid", lto: "LTO", "sodium-ion": "Sodium-ion" };
const ORIGINS = { generic: "built-in profile", fitted: "fitted profile", learned: "learned profile" };

// A silent battery's last readings must not pass for present ones.
export const live = (state) => (state.status === "stale" ? {} : state);

export function ratingText({ chemistry, capacity_ah: ah, cells_in_series: series, sensors, origin, reserve_soc: reserve }) {
  const parts = series * sensors, noun = chemistry === "lead-acid" ? "block" : "cell";
  return [
    CHEMISTRIES[chemistry] ?? chemistry,
    parts > 1 && `${count(parts, noun)} in series`,
    ah == null ? "no capacity set" : `rated ${+ah.toPrecision(4)}\u00a0Ah`,
    ORIGINS[origin],
    reserve && `${percent(reserve)} reserve`,
  ].filter(Boolean).join(" · ");
}

export function makeupText({ rating, packs }, brief = false) {
  if (packs) return `${count(packs.length, "pack")} in parallel`;
  return ratingText(brief ? { ...rating, origin: null } : rating);
}

export function leftOutText({ packs, left_out: cells, status }) {
  const names = packs ? packs.filter(([, counted]) => !counted).map(([name]) => name) : cells;
  if (!names.length || (packs && status === "stale")) return "";
  const listed = names.length > 8 ? `${names.slice(0, 8).join(", ")} and ${names.length - 8} more` : names.join(", ");
  return packs
    ? `Without ${listed}: silent or disconnected.`
    : `Without cell ${listed}: unused, stray or not in the string. To remove one, send {"remove": true} to its set topic.`;
}

export function timeFact(now) {
  if (now.time_to_full_s != null) {
    return now.time_to_full_s < 60 ? ["Full in", "Full"] : ["Full in", duration(now.time_to_full_s), "at this rate"];
  }
  const idle = now.energy_wh == null ? "" : "no load";
  return ["Time to go", duration(now.time_to_empty_s), now.time_to_empty_s == null ? idle : "at the recent load"];
}

// What an owner looks at first.
export function headline(battery, reserve) {
  const now = live(battery);
  const flow = !now.power_w ? "Power" : now.power_w < 0 ? "Charging" : "Discharging";
  const amps = now.current_a == null ? "" : `${sized(Math.abs(now.current_a), "A")} at ${sized(now.voltage_v, "V")}`;
  const spread = now.min_cell_v == null || battery.rating?.sensors < 2
    ? ["Voltage", fixed(now.voltage_v, now.voltage_v < 10 ? 3 : 2, "V")]
    : ["Cell spread", fixed(now.max_cell_v - now.min_cell_v, 0, "mV", 1000),
      range(now.min_cell_v, now.max_cell_v, (volts) => fixed(volts, 3, "V"))];
  return [
    ["Energy left", kilo(now.energy_wh, "Wh"), reserve && now.energy_wh != null ? "above the reserve" : ""],
    [flow, now.power_w == null ? UNKNOWN : kilo(Math.abs(now.power_w), "W", 10000), amps],
    timeFact(now),
    spread,
  ];
}
