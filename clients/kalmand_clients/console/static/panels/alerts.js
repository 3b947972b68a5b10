// The active alerts of every profile, in the daemon's order of urgency and with the daemon's figures.

import { byId, element, resize, setText } from "../dom.js";
import { alertKey, isQuiet } from "../encounter.js";
import { clock, count, duration, known, percent } from "../format.js";
import { distance } from "../units.js";
import { Hold } from "./hold.js";

/** What it says, and how likely that is. Only a current forecast has figures. */
export function wording({ kind, time_to, distance: metres, probability, stale, clearing, cleared, raised }) {
  if (cleared) return ["cleared", ""];
  if (stale) return ["stale: no recent report", ""];
  if (known(raised)) return [`raised at ${clock(raised)}`, ""];
  if (clearing) return ["no longer likely; clearing", ""];
  const chance = percent(Math.min(probability, 0.999)); // no forecast is certain
  if (kind === "approach")
    return [`${distance(metres)} apart ${time_to >= 1 ? `in ${duration(time_to)}` : "now"}`, chance];
  return [time_to > 0 ? `enters the zone in ${duration(Math.ceil(time_to))}` : "in the zone", chance];
}

function newRow() {
  const choose = element("button", "choose", ...Array.from({ length: 4 }, () => element("span")));
  return element(
    "li",
    "",
    choose,
    Object.assign(element("button", "acknowledge", "✓"), { ariaLabel: "Acknowledge", title: "Acknowledge" }),
  );
}

export class AlertList {
  #timer = null;
  #list = byId("alert-rows");
  #hold = new Hold(this.#list, () => this.refresh());

  constructor(store, onChoose, onAcknowledge) {
    this.store = store;
    this.#list.onclick = ({ target }) => {
      const alert = target.closest("li")?.alert;
      if (alert) (target.closest(".acknowledge") ? onAcknowledge : onChoose)(alert);
    };
  }

  invalidate() {
    this.#timer ??= setTimeout(() => this.refresh(), 400);
  }

  refresh() {
    clearTimeout(this.#timer);
    this.#timer = null;
    const { alerts, selectedId, mayAct } = this.store;
    byId("alerts").hidden = !alerts.count;
    const cut = alerts.count > alerts.rows.length ? `first ${alerts.rows.length} of ` : "";
    setText(byId("alert-count"), cut + count(alerts.count));
    const rows = this.#hold.isHeld && alerts.count ? this.#inPlace(alerts) : alerts.rows;
    const items = resize(this.#list, rows.length, newRow);
    rows.forEach((alert, at) => {
      const [choose, acknowledge] = Object.assign(items[at], { alert }).children;
      items[at].classList.toggle("quiet", isQuiet(alert) || Boolean(alert.cleared));
      choose.ariaPressed = alert.id === selectedId || (alert.kind === "approach" && alert.other === selectedId);
      Object.assign(acknowledge, { hidden: !mayAct, disabled: Boolean(alert.acknowledged || alert.cleared) });
      const [text, chance] = wording(alert);
      const other = alert.kind === "approach" ? alert.other_name || alert.other : alert.other;
      const texts = [alert.name || alert.id, other, alert.acknowledged ? `${text} · acknowledged` : text, chance];
      texts.forEach((each, part) => setText(choose.children[part], each));
    });
  }

  /** Rows keep their places under the pointer: one that has gone says so, and new ones come last. */
  #inPlace({ rows, count: total }) {
    const waiting = new Map(rows.map((alert) => [alertKey(alert), alert]));
    const kept = [...this.#list.children].map(({ alert }) => {
      const current = waiting.get(alertKey(alert));
      waiting.delete(alertKey(alert));
      return current ?? { ...alert, [total > rows.length ? "stale" : "cleared"]: true };
    });
    return [...kept, ...waiting.values()].slice(0, 2 * rows.length + 100);
  }
}
