// Speeds and lengths in the units that the user chose. The browser remembers the choice.

import { fixed, known, plain, roundStep, short } from "./format.js";

const [METRE, KILOMETRE, FOOT, MILE] = [
  { name: "m", size: 1 },
  { name: "km", size: 1000 },
  { name: "ft", size: 0.3048 },
  { name: "NM", size: 1852 },
];
const KNOT = { name: "kn", size: 1852 / 3600 };
const METRE_A_SECOND = { name: "m/s", size: 1 };

// `near` serves for heights, errors and distances below `farFrom` metres.
export const SYSTEMS = {
  si: { speed: METRE_A_SECOND, far: KILOMETRE, near: METRE, farFrom: 1000, climb: METRE_A_SECOND },
  road: { speed: { name: "km/h", size: 1 / 3.6 }, far: KILOMETRE, near: METRE, farFrom: 1000, climb: METRE_A_SECOND },
  sea: { speed: KNOT, far: MILE, near: METRE, farFrom: 185.2, climb: METRE_A_SECOND },
  air: { speed: KNOT, far: MILE, near: FOOT, farFrom: 926, climb: { name: "ft/min", size: 0.3048 / 60 } },
};

export let units = SYSTEMS.si;

export function offerUnits(select, onChange) {
  for (const [key, { speed, far, near }] of Object.entries(SYSTEMS))
    select.add(new Option([speed.name, far.name, near.name].join(" · "), key));
  const remembered = withStorage((storage) => storage.getItem("units"));
  select.value = Object.hasOwn(SYSTEMS, remembered) ? remembered : "si";
  units = SYSTEMS[select.value];
  select.onchange = () => {
    units = SYSTEMS[select.value];
    withStorage((storage) => storage.setItem("units", select.value));
    onChange();
  };
}

function withStorage(use) {
  try {
    return use(localStorage);
  } catch {
    return null; // the browser forbids it
  }
}

const named = (text, value, unit) => (known(value) ? `${text} ${unit.name}` : text);
const unitFor = (metres) => (Math.abs(metres) >= units.farFrom * 0.999 ? units.far : units.near);

export function speedFigure(value) {
  const figure = value / units.speed.size;
  return units.speed === METRE_A_SECOND || figure >= 1 ? short(figure) : fixed(figure, 1);
}

export const lengthFigure = (metres) => short(metres / units.near.size);
export const speed = (value) => named(speedFigure(value), value, units.speed);
export const climb = (value) => named(short(value / units.climb.size), value, units.climb);
export const length = (metres, digits) => named(fixed(metres / units.near.size, digits), metres, units.near);

export function distance(metres) {
  const unit = unitFor(metres);
  const figure = metres / unit.size;
  return named(unit === units.near && Math.abs(figure) >= 10 ? fixed(figure) : short(figure), metres, unit);
}

/** The least round distance of at least `metres`, and its label. */
export function roundDistance(metres) {
  const unit = unitFor(metres);
  const figure = roundStep(metres / unit.size);
  return [figure * unit.size, `${plain(figure)} ${unit.name}`];
}
