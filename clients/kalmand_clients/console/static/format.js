// Numbers, times and states in words.

export const known = Number.isFinite;
const styles = [];

/** With commas between thousands, and no sign on a zero. */
export function fixed(value, digits = 0) {
  const style = { minimumFractionDigits: digits, maximumFractionDigits: digits, signDisplay: "negative" };
  return known(value) ? (styles[digits] ??= new Intl.NumberFormat("en", style)).format(value) : "–";
}

export const count = (value) => fixed(value);
export const course = (value) => (known(value) ? `${String(Math.round(value) % 360).padStart(3, "0")}°` : "–");

/** Two or three significant digits, and hundredths at the finest. */
export function short(value) {
  const size = Math.abs(value);
  if (size >= 1e6) return precise(value, 3);
  return fixed(value, size >= 99.95 ? 0 : size >= 0.995 ? 1 : 2);
}

/** For a quantity of unknown scale. Only what would not fit otherwise has a power of ten. */
export function precise(value, digits = 3) {
  const size = Math.abs(value);
  if (!known(value) || value === 0) return fixed(value);
  if (size >= 1e-6 && size < 1e9) return fixed(value, Math.max(0, digits - 1 - Math.floor(Math.log10(size))));
  const [figure, power] = value.toExponential(digits - 1).split("e");
  const raised = String(Number(power)).replace(/./g, (mark) => "⁰¹²³⁴⁵⁶⁷⁸⁹"[mark] ?? "⁻");
  return `${Number(figure)}×10${raised}`;
}

export const plain = (value) => value.toLocaleString("en", { maximumSignificantDigits: 10, signDisplay: "negative" });

/** Rounding never makes it certain, or impossible. */
export function percent(share) {
  if (!known(share)) return "–";
  return share > 0.99 && share < 1 ? ">99%" : share > 0 && share < 0.01 ? "<1%" : `${fixed(100 * share)}%`;
}

export function duration(seconds) {
  if (!(seconds >= 59.5)) return `${seconds >= 10 || Number.isInteger(seconds) ? fixed(seconds) : short(seconds)} s`;
  const [size, large, small] = seconds < 3599.5 ? [1, "min", "s"] : [60, "h", "min"];
  const whole = Math.round(seconds / size);
  return `${fixed(Math.floor(whole / 60))} ${large}${whole % 60 ? ` ${whole % 60} ${small}` : ""}`;
}

export function degrees(value, hemispheres, digits) {
  const wrapped = hemispheres === "EW" ? ((((value + 180) % 360) + 360) % 360) - 180 : value;
  return `${Math.abs(wrapped).toFixed(digits)}°${hemispheres[wrapped < 0 ? 1 : 0]}`;
}

/** Unix times as a UTC clock; anything else as seconds. */
export const isUnixTime = (t) => t > 1e8 && t < 1e11;
export const clock = (t, digits = 1) =>
  isUnixTime(t) ? new Date(t * 1000).toISOString().slice(11, 19) : `${fixed(t, digits)} s`;

/** The least of 1, 2 or 5 times a power of ten that is at least `value`. */
export function roundStep(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= value * 0.999);
}

export const timeStep = (seconds) =>
  (seconds > 10 && [15, 30, 60, 120, 300, 600, 900, 1800, 3600].find((step) => step >= seconds)) || roundStep(seconds);
export const decimals = (step) => Math.min(Math.max(0, -Math.floor(Math.log10(step) + 1e-9)), 12);

/** The multiples of `step` from `low` to `high`. */
export function ticks(low, high, step) {
  const first = Math.ceil(low / step);
  const length = Math.min(Math.floor(high / step) - first + 1, 100);
  return Array.from({ length: length > 0 ? length : 0 }, (_, index) => (first + index) * step);
}

// A state has a shape and a word as well as a colour.
export const STATES = {
  steady: { symbol: "●", label: "steady" },
  acquiring: { symbol: "○", label: "new" },
  maneuver: { symbol: "▲", label: "maneuvering" },
  coasting: { symbol: "◇", label: "coasting" },
  mistuned: { symbol: "■", label: "mistuned" },
};
