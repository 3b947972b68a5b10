// The active alerts of every profile, the most urgent first.

import { byId, element, resize, setText } from "../dom.js";
import { encounter } from "../encounter.js";
import { count, duration, known, percent } from "../format.js";
import { distance } from "../units.js";

export class AlertList {
  #timer = null;

  constructor(store, onChoose) {
    this.store = store;
    byId("alert-rows").onclick = ({ target }) => target.closest("li") && onChoose(target.closest("li").alert);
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
    const items = resize(byId("alert-rows"), alerts.rows.length, make);
    alerts.rows.forEach((alert, at) => {
      items[at].alert = alert;
      const button = items[at].firstChild;
      button.ariaPressed = alert.id === selectedId || (alert.kind === "approach" && alert.other === selectedId);
      this.#texts(alert).forEach((text, part) => setText(button.children[part], text));
    });
  }

  #texts(alert) {
    const { store } = this;
    const track = alert.profile === store.profile ? store.byId.get(alert.id) : undefined;
    const name = track?.label ?? (alert.name || alert.id);
    const chance = percent(alert.probability);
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
