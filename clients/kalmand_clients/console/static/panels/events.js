// The event log, newest first.

import { byId, element, setText } from "../dom.js";
import { clock, duration, known } from "../format.js";
import { Hold } from "./hold.js";

const KEPT = 5000;
const SHOWN = 150;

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
  sensor_health: ({ sensor, other }) => [
    other === "healthy" ? "smoothed" : "maneuver",
    `sensor ${sensor}: ${other || "its health has changed"}`,
  ],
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

const wording = (event) =>
  Object.hasOwn(WORDING, event.kind) ? WORDING[event.kind](event) : ["", event.kind.replaceAll("_", " ")];

/** `label` names the track, where that is needed. */
export function eventItem(event, label) {
  const [tone, text] = wording(event);
  const id = label ? [element("span", "id", label)] : [];
  return Object.assign(element("li", "", element("time", "", clock(event.t)), ...id, element("span", tone, text)), {
    event,
    title: text,
  });
}

export class EventLog {
  #list = byId("events");
  #events = [];
  #unseen = 0;
  #isPaused = false;
  #timer = null;
  #hold = new Hold(this.#list, () => this.#update());

  constructor(store, onSelect) {
    this.store = store;
    this.#list.onclick = ({ target }) => {
      const event = target.closest("li")?.event;
      const [id, name] = event?.kind === "merged" ? [event.other, event.other_name] : [event?.id, event?.name];
      if (event) onSelect(id, event.profile, name || id);
    };
    byId("pause").onclick = () => {
      byId("pause").ariaPressed = this.#isPaused = !this.#isPaused;
      this.#update();
    };
    byId("event-filter").oninput = () => this.#show();
  }

  add(events) {
    this.#events = [...this.#events, ...events].slice(-KEPT);
    this.#unseen += events.filter(this.#filter()).length;
    this.#timer ??= setTimeout(() => this.#update(), 400);
  }

  replace(events) {
    [this.#events, this.#unseen] = [[], 0];
    this.add(events);
    if (!this.#unseen) this.#show();
  }

  clear() {
    this.#events = [];
    this.#show();
  }

  #update() {
    clearTimeout(this.#timer);
    this.#timer = null;
    const isStill = this.#isPaused || (this.#hold.isHeld && this.#list.children.length > 0);
    if (isStill) setText(byId("unseen"), this.#unseen ? ` +${this.#unseen > 999 ? "999" : this.#unseen}` : "");
    else if (this.#unseen) this.#show();
  }

  #show() {
    const shown = this.#events.filter(this.#filter()).slice(-SHOWN).reverse();
    this.#list.replaceChildren(...shown.map((event) => eventItem(event, this.#labelOf(event))));
    this.#unseen = 0;
    setText(byId("unseen"), "");
  }

  /** A name can come after the event did, and is then kept with it for when the track has ended. */
  #labelOf(event) {
    const track = event.profile === this.store.profile ? this.store.byId.get(event.id) : undefined;
    if (track && track.label !== event.id) event.name ||= track.label;
    return event.name || event.id;
  }

  #filter() {
    const wanted = byId("event-filter").value.trim().toLowerCase();
    const wordsOf = (event) => [event.id, this.#labelOf(event), event.kind, wording(event)[1]].join("\n");
    return (event) => !wanted || wordsOf(event).toLowerCase().includes(wanted);
  }
}
