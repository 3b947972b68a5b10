// The slider that plays the archive back. It has only the hours with data, so that a quiet week takes no room.

import { byId, setText } from "../dom.js";
import { clock, isUnixTime } from "../format.js";

const HOUR = 3600;
const STEP_MS = 200;
const RELOAD_MS = 10_000;

export class Timeline {
  /** The time on show; null while live. */
  at = null;
  profiles = {};
  #isPlaying = false;
  #reloading = null;

  constructor(store, onChange) {
    Object.assign(this, { store, onChange });
    byId("slider").oninput = ({ target }) => this.#go(this.#timeAt(target.valueAsNumber));
    byId("moment").onchange = ({ target }) => target.value && this.#go(target.valueAsNumber / 1000, true);
    byId("live").onclick = () => this.#go(null);
    byId("play").onclick = () => {
      this.#isPlaying = !this.#isPlaying;
      this.#go(this.#isPlaying && (this.at ?? Infinity) >= this.#span.last ? this.#span.first : this.at);
    };
    setInterval(() => this.#isPlaying && !document.hidden && this.#step(), STEP_MS);
  }

  offer(hasArchive) {
    clearInterval(this.#reloading);
    Object.assign(this, { profiles: {}, at: hasArchive ? this.at : null });
    if (!hasArchive) return this.show();
    this.#reloading = setInterval(() => this.#load(), RELOAD_MS);
    this.#load();
  }

  /** The archived profile that the slider is for. */
  get profile() {
    return this.store.profile ?? Object.keys(this.profiles)[0];
  }

  show() {
    const span = this.#span;
    byId("timeline").hidden = !span && this.at === null;
    byId("live").ariaPressed = this.at === null;
    setText(byId("play"), this.#isPlaying ? "Pause" : "Play");
    byId("play").disabled = byId("slider").disabled = !span;
    if (!span) return;
    const t = this.at ?? span.last;
    Object.assign(byId("slider"), {
      min: this.#placeOf(span.first),
      max: this.#placeOf(span.last),
      value: this.#placeOf(t),
    });
    byId("moment").hidden = !isUnixTime(t);
    if (isUnixTime(t) && document.activeElement !== byId("moment")) byId("moment").valueAsNumber = 1000 * Math.floor(t);
  }

  get label() {
    return `Playback ${clock(this.at)}`;
  }

  get #span() {
    return Object.hasOwn(this.profiles, this.profile) ? this.profiles[this.profile] : undefined;
  }

  async #load() {
    try {
      this.profiles = await (await fetch("archive.json")).json();
    } catch {
      return; // the connection's own state says so
    }
    this.show();
    this.onChange(false);
  }

  #placeOf(t) {
    const { hours } = this.#span;
    const index = Math.max(
      hours.findLastIndex((hour) => hour * HOUR <= t),
      0,
    );
    return index * HOUR + Math.min(Math.max(t - hours[index] * HOUR, 0), HOUR);
  }

  #timeAt(place) {
    const { hours } = this.#span;
    const index = Math.min(Math.floor(place / HOUR), hours.length - 1);
    return hours[index] * HOUR + place - index * HOUR;
  }

  #step() {
    if (!this.#span) return;
    const t = this.#timeAt(this.#placeOf(this.at) + (Number(byId("pace").value) * STEP_MS) / 1000);
    this.#isPlaying = t < this.#span.last;
    this.#go(Math.min(t, this.#span.last));
  }

  #go(t, pauses = t === null) {
    this.at = t;
    this.#isPlaying &&= !pauses;
    this.show();
    this.onChange(true);
  }
}
