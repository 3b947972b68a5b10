// The active alerts of every profile, the most urgent first.

import { byId, element, resize, setText } from "../dom.js";
import { encounter } from "../encounter.js";
import { count, duration, known, percent } from "../format.js";
import { distance } from "../units.js";

const keyOf = ({ profile, kind, id, other }) =>
  JSON.stringify([profile, kind, kind === "approach" ? [id, other].sort() : [id, other]]);

export class AlertList {
  #timer = null;
  #isPointedAt = false;

  constructor(store, onChoose) {
    this.store = store;
    byId("alert-rows").onclick = ({ target }) => target.closest("li") && onChoose(target.closest("li").alert);
    byId("alert-rows").onpointerenter = () => (this.#isPointedAt = true);
    byId("alert-rows").onpointerleave = () => (this.#isPointedAt = false);
  }

  invalidate() {
    this.#timer ??= setTimeout(() => this.refresh(), 400);
  }

  refresh() {
    clearTimeout(this.#timer);
    this.#timer = null;
    const { alerts, selectedId } = this.store;
    byId("alerts").hidden = !alerts.count;
    const cut = alerts.count > alerts.rows.length ? `first ${alerts.rows.length} of ` : "";
    setText(byId("alert-count"), cut + count(alerts.count));
    const make = () => element("li", "", element("button", "", ...Array.from({ length: 4 }, () => element("span"))));
    const rows = this.#inOrder(alerts.rows);
    const items = resize(byId("alert-rows"), alerts.rows.length, make);
    rows.forEach((alert, at) => {
      items[at].alert = alert;
      const button = items[at].firstChild;
      button.ariaPressed = alert.id === selectedId || (alert.kind === "approach" && alert.other === selectedId);
      this.#texts(alert).forEach((text, part) => setText(button.children[part], text));
    });
  }

  /** Rows do not change places under the pointer. */
  #inOrder(rows) {
    if (!this.#isPointedAt) return rows;
    const places = new Map([...byId("alert-rows").children].map(({ alert }, at) => [keyOf(alert), at]));
    const placeOf = (alert) => places.get(keyOf(alert)) ?? places.size;
    return [...rows].sort((a, b) => placeOf(a) - placeOf(b));
  }

  #texts(alert) {
    const { store } = this;
    const track = alert.profile === store.profile ? store.byId.get(alert.id) : undefined;
    const name = track?.label ?? (alert.name || alert.id);
    const chance = percent(Math.min(alert.probability, 0.999)); // no forecast is certain
    if (alert.kind !== "approach") {
      const coming = alert.time_to > 0 ? `enters the zone in ${duration(Math.ceil(alert.time_to))}` : "near the zone";
      return [name, alert.other, alert.time_to === 0 ? "in the zone" : coming, chance];
    }
    const meeting = encounter(alert, store);
    const [seconds, metres] = meeting ? [meeting.seconds, meeting.distance] : [alert.time_to, alert.distance];
    const when = known(seconds) && seconds >= 1 ? `in ${duration(seconds)}` : "now";
    const other = meeting?.tracks[1].label ?? (alert.other_name || alert.other);
    return [name, other, `${distance(metres)} apart ${when}`, chance];
  }
}
