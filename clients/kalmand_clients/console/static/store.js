// The tracks of the profile on show, kept up to date from frames.

import { Detections } from "./detections.js";
import { WORLDS, nearest } from "./plan/world.js";

const PATH_POINTS = 300_000; // shared among the tracks
const REST = 0.05; // m/s, below which a course means nothing

function newTrack(id) {
  // Every field is named here, so that all tracks share one fast layout. Paths are flat lists of t, u, v.
  return {
    id,
    label: id,
    words: id.toLowerCase(), // what a search looks in
    state: "steady",
    trail: [],
    smoothed: [],
    rejected: [],
    t: NaN,
    x: NaN,
    y: NaN,
    z: NaN,
    vx: NaN,
    vy: NaN,
    vz: NaN,
    pxx: NaN,
    pxy: NaN,
    pyy: NaN,
    nis: NaN,
    maneuver: NaN,
    coasting: NaN,
    mistuned: NaN,
    existence: NaN,
    acquiring: NaN,
    u: NaN,
    v: NaN,
    sx: NaN,
    sy: NaN,
    speed: NaN,
    course: NaN,
    sigma: NaN,
  };
}

function stateOf({ coasting, acquiring, maneuver, mistuned }) {
  if (coasting === 1) return "coasting";
  if (acquiring === 1) return "acquiring";
  return maneuver === 1 ? "maneuver" : mistuned === 1 ? "mistuned" : "steady";
}

export class Store {
  constructor() {
    this.profile = null;
    this.world = WORLDS.plane;
    this.fields = [];
    this.tracks = new Map(); // by key
    this.byId = new Map();
    this.selectedId = null;
    this.selectedLabel = null; // which outlasts the track
    this.hasEnded = false; // whether the selected track is known to have
    this.detail = null;
    this.past = []; // of the selected track, from the archive
    this.isPlayback = false;
    this.allowsControl = false;
    this.hasHeights = false;
    this.detections = new Detections();
    this.hasExistence = false; // whether any track may not be real, as only those made from scans can be
    this.zones = [];
    this.alerts = { count: 0, rows: [] };
  }

  get selected() {
    return this.byId.get(this.selectedId);
  }

  get mayAct() {
    return this.allowsControl && !this.isPlayback;
  }

  select(id, label) {
    if (id === this.selectedId) return;
    const hasEnded = !this.byId.has(id) && !this.isPlayback;
    Object.assign(this, {
      selectedId: id,
      selectedLabel: this.byId.get(id)?.label ?? label,
      hasEnded,
      detail: null,
      past: [],
    });
  }

  apply({ reset, at, ids = {}, captions = [], tables, detail, past, events = [], alerts, zones }) {
    if (reset) {
      const isSame = reset.profile === this.profile;
      Object.assign(this, {
        profile: reset.profile,
        world: WORLDS[reset.frame] ?? (isSame ? this.world : WORLDS.plane),
        fields: reset.fields,
        detail: null,
        detections: new Detections(),
        hasExistence: false,
        hasHeights: false,
        hasEnded: false,
        isPlayback: at !== undefined,
        zones: isSame ? this.zones : [],
      });
      this.tracks.clear();
      this.byId.clear();
    }
    for (const key of tables.removed ?? []) {
      this.hasEnded ||= this.tracks.get(key)?.id === this.selectedId;
      this.byId.delete(this.tracks.get(key)?.id);
      this.tracks.delete(key);
    }
    for (const [key, id] of Object.entries(ids)) {
      const track = newTrack(id);
      this.tracks.set(Number(key), track);
      this.byId.set(id, track);
    }
    for (const [id, name, callsign, kind] of captions) {
      const words = [id, name, callsign, kind].join("\n").toLowerCase();
      Object.assign(this.byId.get(id), { label: name || callsign || id, words });
    }
    this.alerts = alerts ?? this.alerts;
    this.zones = zones ?? this.zones;
    if (tables.detections) this.detections.add(tables.detections, this.world);
    if (tables.tracks) this.#update(tables.tracks);
    for (const name of ["trail", "smoothed", "rejected"]) if (tables[name]) this.#extend(name, tables[name]);
    for (const event of events) if (event.kind === "restarted" && event.profile === this.profile) this.#cut(event);
    if (detail?.id === this.selectedId) this.detail = detail;
    if (past === this.selectedId && tables.past) this.past = this.#placed(tables.past);
    this.selectedLabel = this.selected?.label ?? this.selectedLabel;
  }

  #update(rows) {
    const { fields, world } = this;
    for (let at = 0; at < rows.length; at += fields.length) {
      const track = this.tracks.get(rows[at]);
      for (let field = 1; field < fields.length; field++) track[fields[field]] = rows[at + field];
      const line = world.name === "line";
      track.u = world.u(track.t, track.x);
      track.v = world.v(track.x, track.y);
      track.speed = line ? track.vx : Math.hypot(track.vx, track.vy);
      const resting = world.name === "geo" && track.speed < REST;
      track.course = resting ? NaN : ((Math.atan2(track.vx, track.vy) * 180) / Math.PI + 360) % 360;
      if (track.existence < 1) this.hasExistence = true;
      if (Number.isFinite(track.z)) this.hasHeights = true;
      track.sigma = Math.sqrt((track.pxx + track.pyy) / 2);
      track.state = stateOf(track);
    }
  }

  /** Rows of t, x, y as a path. */
  #placed(rows) {
    const [{ world }, path] = [this, []];
    for (let at = 0; at < rows.length; at += 3) {
      const u = world.u(rows[at], rows[at + 1]);
      path.push(
        rows[at],
        world.name === "geo" && at ? nearest(u, path.at(-2)) : u,
        world.v(rows[at + 1], rows[at + 2]),
      );
    }
    return path;
  }

  #extend(name, rows) {
    const { world } = this;
    const most = 3 * Math.round(Math.max(12, Math.min(400, PATH_POINTS / this.tracks.size)));
    for (let at = 0; at < rows.length; at += 4) {
      const path = this.tracks.get(rows[at])?.[name];
      if (!path) continue;
      const t = rows[at + 1];
      let u = world.u(t, rows[at + 2]);
      if (world.name === "geo" && path.length) u = nearest(u, path.at(-2));
      while (path.length && path.at(-3) >= t) path.length -= 3; // a revision, or time has gone back
      path.push(t, u, world.v(rows[at + 2], rows[at + 3]));
      if (path.length > 1.25 * most) path.splice(0, path.length - most);
    }
  }

  /** A track that began afresh did not travel from its old place to its new one. */
  #cut({ id, t }) {
    const track = this.byId.get(id);
    for (const path of track ? [track.trail, track.smoothed] : []) {
      let at = 0;
      while (path[at] < t) at += 3;
      path.splice(0, at);
    }
  }
}
