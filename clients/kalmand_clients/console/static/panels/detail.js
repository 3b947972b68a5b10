// The selected track: its state, and the charts that say whether to trust it.

import { Chart } from "./chart.js";
import { sensorColour } from "../detections.js";
import { byId, element, resize, setText, theme } from "../dom.js";
import { eventItem } from "./events.js";
import { STATES, clock, course, decimals, degrees, fixed, known, percent, plain, precise, short } from "../format.js";
import { ticks, timeStep } from "../format.js";
import { climb, distance, length, speed } from "../units.js";

const SERIES = ["steady", "text", "smoothed", "mistuned", "maneuver", "coasting", "rejected", "dim"];
const DASHES = [[], [5, 3], [2, 2]];
// Where colour says which sensor a point came from, its shape says which axis it is of.
const MARKS = [
  { symbol: "•", size: [2, 2] },
  { symbol: "–", size: [5, 1] },
  { symbol: "|", size: [1, 5] },
  { symbol: "■", size: [4, 4] },
];
const GATE = { colour: theme.rejected, dash: [4, 3], alpha: 0.8 };

export class Detail {
  #drawn;

  constructor(store) {
    this.store = store;
    new ResizeObserver(() => this.#charts()).observe(byId("readout"));
  }

  update() {
    const { selectedId, selected: track, detail, world, hasExistence, hasEnded, isPlayback, mayAct, past } = this.store;
    byId("detail").hidden = selectedId === null;
    if (selectedId === null) return;
    setText(byId("detail-id"), this.store.selectedLabel);
    byId("detail-state").className = track?.state ?? "coasting";
    const absence = hasEnded ? "ended" : isPlayback ? "not tracked then" : "not on show";
    setText(byId("detail-state"), track ? `${STATES[track.state].symbol} ${STATES[track.state].label}` : absence);
    byId("acts").hidden = !(mayAct && track);
    byId("whole-past").hidden = !past.length;
    byId("charts").hidden = isPlayback;
    showCells(byId("readout"), track ? Object.entries(readout(track, world.name, hasExistence)) : []);
    showCells(byId("attributes"), track ? attributes(track, detail?.attributes ?? []) : []);
    const advice = (track?.mistuned === 1 && detail?.whiteness?.advice) || "";
    setText(byId("advice"), advice && `Mistuned: ${advice}.`);
    byId("advice").hidden = !advice;
    if (detail !== this.#drawn) this.#charts();
  }

  #charts() {
    const detail = (this.#drawn = this.store.detail);
    if (byId("detail").hidden) return;
    const shown = detail ?? {
      t: [],
      nis: [],
      threshold: [],
      status: [],
      residuals: [],
      sensors: [],
      events: [],
      modes: { names: [] },
    };
    const time = timeAxis(shown.t);
    setKey(
      "sensor-key",
      shown.sensors.map(([number, name]) => (shown.sensors.length > 1 ? [`■ ${name}`, sensorColour(number)] : [name])),
    );
    residualChart(shown, time, this.store.world.name);
    nisChart(shown, time);
    whitenessChart(shown.whiteness);
    modeChart(shown.modes, time);
    byId("track-events").replaceChildren(...shown.events.map((event) => eventItem(event)).reverse());
  }
}

function showCells(list, cells) {
  const items = resize(list, cells.length, () => element("div", "", element("dt"), element("dd")));
  cells.forEach(([name, text], at) => {
    setText(items[at].firstChild, name);
    setText(items[at].lastChild, text);
  });
}

function attributes({ id, label }, pairs) {
  const text = (key, value) => {
    if (typeof value === "boolean") return value ? "yes" : "no";
    if (!known(value)) return String(value ?? "–");
    if (key === "length" || key === "width") return length(value, value < 10 ? 1 : 0);
    return Number.isInteger(value) ? String(value) : plain(Number(value.toPrecision(6))); // an integer may be a code
  };
  const rest = pairs.filter(([key, value]) => key !== "name" || value !== label);
  return [...(label === id ? [] : [["Id", id]]), ...rest.map(([key, value]) => [key, text(key, value)])];
}

function readout(track, frame, hasExistence) {
  const Updated = clock(track.t);
  const real = hasExistence ? { Existence: percent(track.existence) } : {};
  if (frame === "line") {
    const Rate = `${precise(track.vx)} /s`;
    return { Value: precise(track.x, 6), Rate, Sigma: precise(track.sigma), Updated, ...real };
  }
  const geo = frame === "geo";
  const place = geo
    ? { Latitude: degrees(track.y, "NS", 5), Longitude: degrees(track.x, "EW", 5) }
    : { x: `${fixed(track.x, 1)} m`, y: `${fixed(track.y, 1)} m` };
  const height = known(track.z) ? { [geo ? "Altitude" : "z"]: length(track.z), Climb: climb(track.vz) } : {};
  const motion = { Speed: speed(track.speed), Course: course(track.course) };
  return { ...place, Sigma: distance(track.sigma), ...motion, Updated, ...height, ...real };
}

/** The span of the measurements, without a stray time at either end. */
function timeAxis(t) {
  const trim = Math.floor(t.length / 10);
  const [early, late] = [t[trim] ?? 0, t.at(-1 - trim) ?? 0];
  const usual = t.filter((value) => Math.abs(value - (early + late) / 2) <= 10 * (late - early) + 60);
  const high = usual.at(-1) ?? 0;
  const low = Math.min(usual[0] ?? 0, high - 1);
  const step = timeStep((high - low) / 4);
  return { low, high, ticks: t.length ? ticks(low, high, step) : [], label: (value) => clock(value, decimals(step)) };
}

function setKey(id, entries) {
  const items = entries.map(([text, colour]) => {
    const item = element("span", "", text);
    item.style.color = theme[colour] ?? colour ?? "";
    return item;
  });
  byId(id).replaceChildren(...items);
}

/** Maneuvers as a tint, and reprocessed spans as a bar along the top. */
function markSpans(chart, events) {
  const { across, up } = chart;
  events.forEach((event, at) => {
    if (event.kind === "maneuver_start") {
      const end = events.slice(at).find(({ kind }) => ["maneuver_end", "restarted"].includes(kind))?.t ?? across.high;
      chart.area(event.since ?? event.t, end, up.low, up.high, theme.maneuver, 0.1);
    } else if (event.kind === "reprocessed" && event.t > across.low) {
      chart.line([event.since, event.t], [up.high, up.high], { colour: theme.maneuver, width: 4 });
    }
  });
}

function plot(chart, { t, status, sensor, sensors }, values, colour, mark = MARKS[0]) {
  chart.dots(
    t,
    values.map((value, row) => (status[row] === "rejected" ? null : value)),
    (row) => (sensors.length > 1 ? sensorColour(sensor[row]) : colour),
    mark.size,
  );
  chart.crosses(
    t,
    values.map((value, row) => (status[row] === "rejected" ? value : null)),
  );
}

function residualChart(detail, time, frame) {
  const gate = Math.sqrt(detail.threshold.findLast(known));
  const chart = new Chart(byId("residual-chart"), time, { low: -6, high: 6, ticks: [-6, -3, 0, 3, 6] });
  markSpans(chart, detail.events);
  if (known(gate)) for (const sign of [-1, 1]) chart.level(sign * gate, GATE);
  const key = [];
  detail.residuals.forEach((values, axis) => {
    if (!values.some(known)) return;
    const isFused = detail.sensors.length > 1;
    const mark = MARKS[isFused ? axis : 0];
    plot(chart, detail, values, theme[SERIES[axis]], mark);
    key.push([`${mark.symbol} ${frame === "line" ? "value" : `axis ${axis + 1}`}`, isFused ? "dim" : SERIES[axis]]);
  });
  if (!key.length) chart.note("none since the console started");
  setKey("residual-key", [...key, ...(known(gate) ? [["┄ gate", "rejected"]] : [])]);
}

function nisChart(detail, time) {
  const gate = detail.threshold.findLast(known);
  const chart = new Chart(byId("nis-chart"), time, {
    low: 0,
    high: Math.max(30, 1.4 * (gate ?? 0)),
    ticks: [0, 2, 10, 25],
    scale: Math.sqrt,
  });
  markSpans(chart, detail.events);
  if (known(gate)) chart.level(gate, GATE);
  plot(chart, detail, detail.nis, theme.steady);
  const reprocessed = detail.events.some(({ kind }) => kind === "reprocessed") ? [["━ reprocessed", "maneuver"]] : [];
  setKey("nis-key", [...reprocessed, known(gate) ? [`┄ gate ${short(gate)}`, "rejected"] : [""]]);
}

function whitenessChart(test) {
  const values = test?.autocorrelation ?? [];
  const lags = values.map((_, index) => index + 1);
  const across = {
    low: 0.4,
    high: Math.max(lags.length, 1) + 0.6,
    ticks: lags.filter((lag) => lags.length <= 12 || lag % 5 === 0),
    label: String,
  };
  const reach = values.some((value) => Math.abs(value) > 0.5) ? 1 : 0.5;
  const chart = new Chart(byId("whiteness-chart"), across, { low: -reach, high: reach, ticks: [-reach, 0, reach] });
  const p = test?.p_value < 0.01 ? "< 0.01" : short(test?.p_value);
  setKey("whiteness-key", test ? [["95% band"], [`n ${test.samples}`], [`p ${p}`, "text"]] : []);
  if (!test) return chart.note("waiting for a whiteness test");
  const band = 1.96 / Math.sqrt(test.samples);
  chart.area(across.low, across.high, -band, band, theme.steady, 0.1);
  for (const sign of [-1, 1]) chart.level(sign * band, { colour: theme.dim, dash: [4, 3] });
  values.forEach((value, index) =>
    chart.area(index + 0.8, index + 1.2, 0, value, theme[Math.abs(value) > band ? "mistuned" : "steady"], 1),
  );
}

function modeChart({ names, t, values }, time) {
  byId("modes").hidden = !names.length;
  if (!names.length) return;
  const chart = new Chart(byId("mode-chart"), time, { low: 0, high: 1, ticks: [0, 0.5, 1] });
  names.forEach((_, mode) =>
    chart.line(t, values[mode], { colour: theme[SERIES[mode]], width: 1.25, dash: DASHES[mode % 3] }),
  );
  setKey(
    "mode-key",
    names.map((name, mode) => [`${"─╌┈"[mode % 3]} ${name}`, SERIES[mode]]),
  );
}
