// Numbers, lengths of time and fixed words, as people read them.

const UNITS = [
  ["d", 86_400],
  ["h", 3600],
  ["min", 60],
];
const ACRONYMS = /\b(ssh|ip|cpu|api|atr)\b/gi;
const numbers = new Intl.NumberFormat("en", { maximumSignificantDigits: 15 });

export const number = (value) => (value == null ? null : numbers.format(value));
export const count = (n, noun) => `${number(n)} ${noun}${n === 1 ? "" : "s"}`;
export const percent = (share) => `${Math.floor(share * 1000 + 1e-6) / 10}%`;

export function span(seconds) {
  const [unit, size] = UNITS.find(([, size]) => seconds >= size) ?? ["s", 1];
  return `${Math.floor(seconds / size)} ${unit}`;
}

/** For a setting, which must not be rounded: 5400 is "90 min". */
export function exactSpan(seconds) {
  const [unit, size] = UNITS.find(([, size]) => seconds && seconds % size === 0) ?? ["s", 1];
  return `${number(seconds / size)} ${unit}`;
}

export function milliseconds(ms) {
  if (ms < 1000) return `${Math.round(ms)} ms`;
  return ms < 120_000 ? `${Number((ms / 1000).toFixed(2))} s` : span(ms / 1000);
}

export const utc = (time) => `${new Date(time).toISOString().slice(0, 19).replace("T", " ")} UTC`;

/** STALE_HEARTBEAT becomes "Stale heartbeat". */
export function words(code) {
  const lower = code.toLowerCase().replaceAll("_", " ");
  return lower.replace(/^./, (c) => c.toUpperCase()).replace(ACRONYMS, (a) => a.toUpperCase());
}
