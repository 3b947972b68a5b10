// The event log, newest first.

import { byId, element } from "../dom.js";
import { clock, known, short } from "../format.js";

const KEPT = 150;

const WORDING = {
  maneuver_start: ({ t, since }) => [
    "maneuver",
    known(since) && t > since ? `maneuver began ${short(t - since)} s ago` : "maneuver began",
  ],
  maneuver_end: () => ["", "maneuver ended"],
  reprocessed: ({ t, since, count }) => ["maneuver", `reprocessed ${count} (${short(t - since)} s)`],
  restarted: () => ["rejected", "restarted"],
  coasting: () => ["coasting", "coasting"],
  ended: () => ["coasting", "ended"],
  sensor_failed: ({ sensor }) => ["rejected", `sensor failed: ${sensor}`],
  sensor_recovered: ({ sensor }) => ["smoothed", `sensor recovered: ${sensor}`],
};

export function eventItem(event, withId) {
  const [tone, text] = Object.hasOwn(WORDING, event.kind)
    ? WORDING[event.kind](event)
    : ["", event.kind.replaceAll("_", " ")];
  const id = withId ? [element("span", "id", event.id)] : [];
  return Object.assign(element("li", "", element("time", "", clock(event.t)), ...id, element("span", tone, text)), {
    event,
  });
}

export class EventLog {
  #list = byId("events");
  #waiting = [];
  #timer = null;

  constructor(onSelect) {
    this.#list.onclick = ({ target }) => {
      const event = target.closest("li")?.event;
      if (event) onSelect(event.id, event.profile);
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
    this.#list.prepend(...this.#waiting.map((event) => eventItem(event, true)).reverse());
    while (this.#list.children.length > KEPT) this.#list.lastChild.remove();
    this.#waiting = [];
    this.#timer = null;
  }
}
