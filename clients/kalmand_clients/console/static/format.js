// Numbers, times and states in words.

export const known = Number.isFinite;
export const fixed = (value, digits = 0) => (known(value) ? value.toFixed(digits) : "–");
export const count = (value) => (known(value) ? Math.round(value).toLocaleString("en") : "–");
export const course = (value) => (known(value) ? `${String(Math.round(value) % 360).padStart(3, "0")}°` : "–");

/** About three significant digits. */
export function short(value) {
  const size = Math.abs(value);
  if (known(value) && (size >= 1e6 || (size > 0 && size < 0.01))) return value.toExponential(0);
  return fixed(value, size >= 100 ? 0 : size >= 1 ? 1 : 2);
}

export const distance = (metres) => (Math.abs(metres) >= 1000 ? `${plain(metres / 1000)} km` : `${plain(metres)} m`);
export const plain = (value) => String(Number(value.toPrecision(10)));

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
  maneuver: { symbol: "▲", label: "maneuvering" },
  coasting: { symbol: "◇", label: "coasting" },
  nonwhite: { symbol: "■", label: "non-white" },
};
