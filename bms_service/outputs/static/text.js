// Numbers as text, and text into the page. Names come from the network: never use innerHTML.

export const UNKNOWN = "–";

export const byId = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

// These three leave alone what has not changed, which keeps focus, selection and clicks intact.
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

export function setChildren(node, children) {
  const old = node.children;
  if (old.length !== children.length || children.some((child, i) => child !== old[i])) {
    node.replaceChildren(...children);
  }
}

export function setContent(node, children) {
  const old = [...node.children];
  if (old.length !== children.length) node.replaceChildren(...children);
  else old.forEach((child, i) => child.isEqualNode(children[i]) || child.replaceWith(children[i]));
}

// Each fact is [label, value] or [label, value, note].
export function setFacts(list, facts) {
  setContent(list, facts.map(([label, value, note]) => element(
    "div", "", element("dt", "", label), element("dd", "", value, element("small", "", note ?? "")),
  )));
}

export function fixed(value, decimals, unit = "", scale = 1) {
  if (value == null) return UNKNOWN;
  const digits = (value * scale).toFixed(decimals).replace(/^-([0.]+)$/, "$1").replace("-", "−");
  return unit ? `${digits}\u00a0${unit}` : digits;
}

// About three figures, for cells of any size.
export function sized(value, unit, scale = 1) {
  const size = Math.abs(value * scale);
  return fixed(value, size >= 100 ? 0 : size >= 10 ? 1 : size >= 0.1 || !size ? 2 : 3, unit, scale);
}

export const percent = (value) => fixed(value, 0, "%", 100);

export function duration(seconds) {
  if (seconds == null) return UNKNOWN;
  const minutes = Math.round(seconds / 60);
  if (seconds < 120) return fixed(seconds, 0, "s");
  if (minutes < 60) return fixed(minutes, 0, "min");
  if (minutes < 600) return `${Math.floor(minutes / 60)}\u00a0h ${minutes % 60}\u00a0min`;
  return minutes < 48 * 60 ? fixed(minutes / 60, 0, "h") : fixed(minutes / 1440, minutes < 14400 ? 1 : 0, "days");
}

export const count = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;

export const words = (name) => name.replaceAll("_", " ").replace("soc", "SoC").replace("soh", "SoH");

export const SOC_TICKS = [0, 0.25, 0.5, 0.75, 1].map((soc) => [soc, percent(soc)]);

// In thousands from `from` on, and in millions from a thousand times that.
export function kilo(value, unit, from = 1000) {
  if (Math.abs(value) >= 1000 * from) return sized(value, `M${unit}`, 1e-6);
  return Math.abs(value) >= from ? sized(value, `k${unit}`, 1e-3) : sized(value, unit);
}

export function range(low, high, format) {
  if (low == null || high == null || format(low) === format(high)) return "";
  return `${format(low).split("\u00a0")[0]} to ${format(high)}`;
}

export const bracketed = (text) => (text ? ` (${text})` : "");

export const hashOf = (key) => `#${encodeURIComponent(key)}`;

export const linkTo = (key, text) => Object.assign(element("a", "", text), { href: hashOf(key) });
