// The sensors of the profile on show: their health, noise and offsets. A click hides or shows one's detections.

import { sensorColour } from "../detections.js";
import { byId, element, resize, setText } from "../dom.js";
import { duration, known, percent, precise, short } from "../format.js";
import { distance, speed } from "../units.js";

const STILL_OF_USE = ["noisy", "misaligned", "clock"];
const angle = (value) => `${short(value)}°`;
const FORMS = { clock: (value) => `${short(value)} s`, azimuth: angle, elevation: angle, range_rate: speed };

/** A tone and a word for the daemon's verdict. A daemon of an earlier release says only whether a sensor has failed. */
function verdict({ failed, silence, health = failed ? "failed" : silence ? "silent" : "healthy" }) {
  const word = health === "silent" && known(silence) ? `silent for ${duration(silence)}` : health;
  return [health === "healthy" ? "smoothed" : STILL_OF_USE.includes(health) ? "maneuver" : "rejected", word];
}

function facts({ rate, rejected, mean_nis, sigma, measured_sigma, measures, offsets }, frame) {
  const figure = (name, value) =>
    Object.hasOwn(FORMS, name) ? FORMS[name](value) : frame === "line" ? precise(value) : distance(value);
  // Unless the daemon says what a sensor measures, a sigma may be of an angle, and is given no unit.
  const shown = measured_sigma?.length && measured_sigma.every(known) ? measured_sigma : (sigma ?? []);
  const noise = shown.map((value, at) => (measures ? figure(measures[at], value) : precise(value, 2)));
  const shifts = Object.entries(offsets ?? {})
    .filter(([name, value]) => /[1-9]/.test(figure(name, value)))
    .map(([name, value]) => `${name} ${value > 0 ? "+" : ""}${figure(name, value)}`);
  return [
    [known(rate) ? `${short(rate)} /s` : "", known(rejected) ? `${percent(rejected)} rejected` : ""],
    [noise.length ? `noise ${noise.join(", ")}` : "", known(mean_nis) ? `NIS ${short(mean_nis)}` : ""],
    shifts.length ? [`offset ${shifts.join(", ")}`] : [],
  ].map((parts) => parts.filter(Boolean).join(" · "));
}

export class SensorPanel {
  #sensors = [];

  constructor(store, onChange) {
    this.store = store;
    byId("sensors").onclick = ({ target }) => {
      const number = target.closest("li")?.number;
      if (number === undefined) return;
      if (!store.detections.hidden.delete(number)) store.detections.hidden.add(number);
      onChange();
    };
    const tabs = [...byId("log-tabs").children];
    for (const tab of tabs)
      tab.onclick = () => {
        for (const each of tabs) byId(each.dataset.panel).hidden = !(each.ariaPressed = each === tab);
      };
  }

  show(sensors = this.#sensors) {
    this.#sensors = sensors;
    const troubled = sensors.filter((sensor) => verdict(sensor)[0] !== "smoothed").length;
    setText(byId("sensor-trouble"), troubled ? ` ⚠ ${troubled}` : "");
    const make = () => {
      const heading = element("button", "", element("b", "", "■"), element("span", "name"), element("span"));
      heading.title = "Show or hide its detections";
      return element("li", "", heading, element("p"), element("p"), element("p"));
    };
    const items = resize(byId("sensors"), sensors.length, make);
    sensors.forEach((sensor, at) => {
      const [heading, ...lines] = items[at].children;
      const [swatch, name, state] = heading.children;
      const [tone, word] = verdict(sensor);
      items[at].number = sensor.number;
      heading.ariaPressed = !this.store.detections.hidden.has(sensor.number);
      swatch.style.color = sensorColour(sensor.number);
      state.className = tone;
      setText(name, sensor.name);
      setText(state, word);
      facts(sensor, this.store.world.name).forEach((text, line) => setText(lines[line], text));
    });
  }
}
