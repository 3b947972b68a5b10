// The track list. Only the rows in view exist in the page, so ten thousand cost little more than ten.

import { byId, element, resize, setText } from "../dom.js";
import { STATES, count, course, fixed, known, percent, precise, short } from "../format.js";
import { lengthFigure, speedFigure, units } from "../units.js";
import { Hold } from "./hold.js";

const ROW_HEIGHT = 22;
const MOST_ENDED = 10_000; // rows that wait for a pointer to leave
const RANK = { maneuver: 3, mistuned: 2, coasting: 1, acquiring: 0.5, steady: 0 };
const collator = new Intl.Collator("en", { numeric: true });

// In a profile of one dimension, a column's `line` takes the place of its title and text.
const COLUMNS = [
  {
    title: () => "◐",
    name: "state",
    value: (track) => RANK[track.state],
    text: (track) => STATES[track.state].symbol,
  },
  { title: () => "Track", name: "name", text: (track) => track.label },
  {
    title: () => units.speed.name,
    name: "speed",
    value: (track) => track.speed,
    text: (track) => speedFigure(track.speed),
    line: { title: () => "Rate", text: (track) => precise(track.speed, 2) },
  },
  {
    title: () => "Course",
    name: "course or value",
    value: (track) => (known(track.y) ? track.course : track.x),
    text: (track) => course(track.course),
    line: { title: () => "Value", text: (track) => precise(track.x) },
  },
  {
    title: () => `σ ${units.near.name}`,
    name: "uncertainty",
    value: (track) => track.sigma,
    text: (track) => lengthFigure(track.sigma),
    line: { title: () => "σ", text: (track) => precise(track.sigma, 2) },
  },
  {
    title: () => "NIS",
    name: "NIS",
    value: (track) => track.nis,
    text: (track) => (track.nis >= 999.5 ? ">999" : fixed(track.nis, track.nis < 99.95 ? 1 : 0)),
  },
  {
    title: () => "Real",
    name: "existence",
    value: (track) => track.existence,
    text: (track) => percent(track.existence),
  },
  {
    title: () => `Alt ${units.near.name}`,
    name: "height",
    value: (track) => track.z,
    text: (track) => fixed(track.z / units.near.size),
  },
];

export class List {
  #column = COLUMNS[1];
  #order = 1;
  #byName = [];
  #shown = [];
  #timer = null;
  #membershipChanged = true;
  #profile = null;
  #hold = new Hold(byId("rows-scroll"), () => this.refresh());

  constructor(store, onSelect) {
    this.store = store;
    for (const column of COLUMNS) {
      column.button = element("button");
      column.button.title = column.button.ariaLabel = `Sort by ${column.name}`;
      column.button.onclick = () => {
        this.#order = column === this.#column ? -this.#order : column.value ? -1 : 1;
        this.#column = column;
        this.refresh();
      };
      byId("columns").append(column.button);
    }
    byId("search").oninput = () => this.refresh();
    byId("search").onkeydown = ({ key }) => {
      if (key === "Enter" && this.#shown.length) onSelect(this.#bestMatch().id);
    };
    const choose = ({ id, label }) => onSelect(id, store.profile, label);
    byId("rows").onclick = ({ target }) => target.closest(".row") && choose(target.closest(".row").track);
    const scroller = byId("rows-scroll");
    scroller.onscroll = () => this.#fill();
    scroller.onkeydown = (event) => {
      const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
      const next = step && this.#shown[this.#placeOfSelected() + step];
      if (!next) return;
      event.preventDefault();
      choose(next);
    };
    new ResizeObserver(() => this.#fill()).observe(scroller);
  }

  /** Refreshes soon: figures that change faster than twice a second cannot be read. */
  invalidate(membershipChanged) {
    this.#membershipChanged ||= membershipChanged;
    this.#timer ??= setTimeout(() => this.refresh(this.#hold.isHeld), this.#shown.length ? 500 : 0);
  }

  /** With `inPlace` no row moves: one whose track has ended stays, and new ones come last. */
  refresh(inPlace = false) {
    clearTimeout(this.#timer);
    this.#timer = null;
    if (this.#membershipChanged) this.#sortByName();
    const wanted = byId("search").value.trim().toLowerCase();
    const matches = ({ words, state }) =>
      words.includes(wanted) || (wanted.length > 2 && STATES[state].label.startsWith(wanted));
    const before = inPlace && this.#profile === this.store.profile ? this.#shown : [];
    this.#shown = this.#byName.filter(matches);
    this.#profile = this.store.profile;
    const [{ value }, order] = [this.#column, this.#order];
    const rank = (track) => (known(value(track)) ? order * value(track) : Number.MAX_VALUE);
    if (value) this.#shown.sort((a, b) => rank(a) - rank(b));
    else if (order < 0) this.#shown.reverse();
    const found = this.#shown.length;
    if (before.length) {
      const placed = new Set(before.map(({ id }) => id));
      const kept = before.map((track) => this.store.byId.get(track.id) ?? track);
      this.#shown = [...kept, ...this.#shown.filter(({ id }) => !placed.has(id))].slice(0, 2 * found + MOST_ENDED);
    }
    for (const column of COLUMNS) {
      delete column.button.dataset.order;
      setText(column.button, this.#form(column).title());
    }
    byId("list").classList.toggle("with-existence", this.store.hasExistence);
    byId("list").classList.toggle("with-height", this.store.hasHeights);
    byId("list").classList.toggle("line", this.store.world.name === "line");
    this.#column.button.dataset.order = order;
    setText(byId("shown"), `${wanted ? `${count(found)} of ` : ""}${count(this.#byName.length)}`);
    this.#fill();
  }

  /** Scrolls the selected track into view. */
  reveal() {
    const [scroller, top] = [byId("rows-scroll"), this.#placeOfSelected() * ROW_HEIGHT];
    if (top >= 0)
      scroller.scrollTop = Math.min(top, Math.max(scroller.scrollTop, top + ROW_HEIGHT - scroller.clientHeight));
    this.#fill();
  }

  #placeOfSelected() {
    return this.#shown.findIndex(({ id }) => id === this.store.selectedId);
  }

  #bestMatch() {
    const wanted = byId("search").value.trim().toLowerCase();
    return this.#shown.find(({ words }) => words.split("\n").includes(wanted)) ?? this.#shown[0];
  }

  #form(column) {
    return (this.store.world.name === "line" && column.line) || column;
  }

  #sortByName() {
    // Those already in order go first, which makes the sort nearly linear.
    const kept = this.#byName.filter((track) => this.store.byId.get(track.id) === track);
    const namedFirst = (a, b) => (a.label === a.id) - (b.label === b.id) || collator.compare(a.label, b.label);
    this.#byName = [...new Set([...kept, ...this.store.tracks.values()])].sort(namedFirst);
    this.#membershipChanged = false;
  }

  #fill() {
    const [rows, scroller] = [byId("rows"), byId("rows-scroll")];
    rows.style.height = `${this.#shown.length * ROW_HEIGHT}px`;
    const first = Math.floor(scroller.scrollTop / ROW_HEIGHT);
    const tracks = this.#shown.slice(first, first + Math.ceil(scroller.clientHeight / ROW_HEIGHT) + 1);
    resize(rows, tracks.length, () => element("div", "row", ...COLUMNS.map(() => element("span"))));
    tracks.forEach((track, index) => {
      const row = Object.assign(rows.children[index], {
        track,
        role: "option",
        ariaSelected: track.id === this.store.selectedId,
      });
      row.classList.toggle("ended", !this.store.byId.has(track.id));
      row.style.top = `${(first + index) * ROW_HEIGHT}px`;
      Object.assign(row.firstChild, { className: track.state, title: STATES[track.state].label });
      COLUMNS.forEach((column, at) => setText(row.children[at], this.#form(column).text(track)));
    });
  }
}
