// A pack or a bank in an owner's words.

import { clock, moment } from "./chart.js";
import { UNKNOWN, bracketed, count, duration, fixed, kilo, percent, range, sized } from "./text.js";

const HORIZON_S = 16 * 3600;
const LOADS_DIFFER = 1.5;
const ORIGINS = { generic: "built-in profile", fitted: "fitted profile", learned: "learned profile" };

// A silent battery's last readings must not pass for present ones.
export const live = (state) => (state.status === "stale" ? {} : state);

export function ratingText({ chemistry, kind, capacity_ah: ah, cells_in_series: series, sensors, origin, reserve_soc: reserve }) {
  const parts = series * sensors, noun = chemistry === "lead-acid" ? "block" : "cell";
  return [
    kind,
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

export function lastCharge({ soc, time_s: time }) {
  return soc == null ? "" : `last ${percent(soc)}, at ${moment(time)}`;
}

const runsOut = (now) => now.lowest_soc <= now.floor_soc + 1e-6;
const hasNight = (now) => now.daily && now.lowest_soc != null;

// The times follow a mean load, which lags. So each is shown only if it fits the power beside it.
export function timeFact(now, watts) {
  const { time_to_empty_s: empty, time_to_full_s: full, energy_wh: energy, mean_w: mean } = now;
  if (full != null && !(watts > 0)) return full < 60 ? ["Charging", "Done"] : ["Full in", duration(full), "at this rate"];
  if (energy == null) return ["Time to go", UNKNOWN];
  const atThis = watts > 0 ? (3600 * energy) / watts : null;
  if (hasNight(now) && runsOut(now)) {
    return ["Time to go", duration(empty ?? now.lowest_soc_time_s - now.time_s), "by its load and its past days"];
  }
  if (hasNight(now)) {
    return ["Time to go", `Over ${duration(HORIZON_S)}`, atThis && atThis < HORIZON_S ? `${duration(atThis)} if this load went on` : "by its past days"];
  }
  if (empty == null) return full == null ? ["Time to go", UNKNOWN, "no load"] : ["Time to go", duration(atThis), "at this load"];
  const differs = atThis && Math.max(atThis / empty, empty / atThis) > LOADS_DIFFER && empty > 0;
  const basis = mean ? `at its mean of ${kilo(mean, "W")}` : "at the recent load";
  return ["Time to go", duration(empty), differs ? `${basis}; ${duration(atThis)} at this load` : basis];
}

// A verdict, its tone and its figures. The verdict allows for the doubt in today's charge too.
export function night(now) {
  if (!hasNight(now)) return null;
  const span = range(now.lowest_soc_low, now.lowest_soc_high, percent);
  if (runsOut(now)) {
    const time = now.time_to_empty_s == null ? now.lowest_soc_time_s : now.time_s + now.time_to_empty_s;
    return ["Likely to run out", "critical", `at about ${clock(time)}. Charge it, or switch loads off.`];
  }
  const lowest = now.lowest_soc_time_s > now.time_s
    ? `lowest about ${percent(now.lowest_soc)}${bracketed(span)} at ${clock(now.lowest_soc_time_s)}`
    : `no lower than now in the next 16\u00a0hours${bracketed(span)}`;
  const safe = now.lowest_soc_low - (now.soc - now.soc_low) > now.floor_soc;
  return safe ? ["Should last the night:", "good", lowest] : ["May not last the night:", "warning", lowest];
}

export function recordText({ soc_error: ours, device_soc_error: theirs, record_days: days }) {
  if (ours == null) return "";
  const device = theirs == null ? "" : `, and your BMS by ${fixed(theirs, 1, "", 100)}`;
  return `Over ${count(Math.max(Math.round(days), 1), "day")} we were off by ${fixed(ours, 1, "points", 100)}${device}.`;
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
    timeFact(now, now.power_w),
    spread,
  ];
}
