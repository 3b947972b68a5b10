// The event log, newest first.

import { byId, element } from "../dom.js";
import { clock, duration, known } from "../format.js";

const KEPT = 150;

const WORDING = {
  maneuver_start: ({ t, since }) => [
    "maneuver",
    known(since) && t > since ? `maneuver began ${duration(t - since)} ago` : "maneuver began",
  ],
  maneuver_end: () => ["", "maneuver ended"],
  reprocessed: ({ t, since, count }) => ["maneuver", `reprocessed ${count} (${duration(t - since)})`],
  restarted: () => ["rejected", "restarted"],
  coasting: () => ["coasting", "coasting"],
  ended: () => ["coasting", "ended"],
  sensor_failed: ({ sensor }) => ["rejected", `sensor failed: ${sensor}`],
  sensor_recovered: ({ sensor }) => ["smoothed", `sensor recovered: ${sensor}`],
  sensor_misaligned: ({ sensor }) => ["maneuver", `sensor misaligned: ${sensor}`],
  stopped: () => ["", "stopped"],
  moving: () => ["", "began to move"],
  id_conflict: () => ["rejected", "two targets share this id"],
  merged: ({ other, other_name }) => ["coasting", `merged into ${other_name || other}`],
  approach: ({ active, other, other_name }) => [
    active ? "alert" : "",
    `${active ? "approaches" : "clear of"} ${other_name || other}`,
  ],
  zone: ({ active, other }) => [active ? "alert" : "", `${active ? "zone alert:" : "clear of"} ${other}`],
};

/** `label` names the track, where that is needed. */
export function eventItem(event, label) {
  const [tone, text] = Object.hasOwn(WORDING, event.kind)
    ? WORDING[event.kind](event)
    : ["", event.kind.replaceAll("_", " ")];
  const id = label ? [element("span", "id", label)] : [];
  return Object.assign(element("li", "", element("time", "", clock(event.t)), ...id, element("span", tone, text)), {
    event,
    title: text,
  });
}

export class EventLog {
  #list = byId("events");
  #waiting = [];
  #timer = null;

  constructor(store, onSelect) {
    this.store = store;
    this.#list.onclick = ({ target }) => {
      const event = target.closest("li")?.event;
      if (event) onSelect(event.kind === "merged" ? event.other : event.id, event.profile);
    };
  }

  add(events) {
    this.#waiting = [...this.#waiting, ...events].slice(-KEPT);
    this.#timer ??= setTimeout(() => this.#show(), 400);
  }

  clear() {
    this.#waiting = [];
    this.#list.replaceChildren();
  }

  #show() {
    const { store } = this;
    const labelOf = ({ id, name, profile }) => name || (profile === store.profile && store.byId.get(id)?.label) || id;
    this.#list.prepend(...this.#waiting.map((event) => eventItem(event, labelOf(event))).reverse());
    while (this.#list.children.length > KEPT) this.#list.lastChild.remove();
    this.#waiting = [];
    this.#timer = null;
  }
}
