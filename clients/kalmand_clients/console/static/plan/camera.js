// Which part of the world is on the screen.

import { EQUATOR, nearest } from "./world.js";

export class Camera {
  constructor() {
    Object.assign(this, { u: 0, v: 0, scaleU: 0.02, scaleV: 0.02, width: 1, height: 1, world: null });
  }

  x(u) {
    return this.width / 2 + (u - this.u) * this.scaleU;
  }

  y(v) {
    return this.height / 2 - (v - this.v) * this.scaleV;
  }

  /** The copy of `u` that is nearest the view, which matters across the antimeridian. */
  near(u) {
    return this.world.name === "geo" ? nearest(u, this.u) : u;
  }

  toU(x) {
    return this.u + (x - this.width / 2) / this.scaleU;
  }

  toV(y) {
    return this.v - (y - this.height / 2) / this.scaleV;
  }

  /** The same view, with a margin on each side. */
  widened(margin) {
    return Object.assign(new Camera(), this, { width: this.width + 2 * margin, height: this.height + 2 * margin });
  }

  pan(dx, dy) {
    this.u -= dx / this.scaleU;
    this.v += dy / this.scaleV;
  }

  zoom(factor, x = this.width / 2, y = this.height / 2) {
    const [least, most] = { geo: [200 / EQUATOR, 200], plane: [1e-9, 1e6], line: [1e-9, 1e9] }[this.world.name];
    const allowed = Math.max(least, Math.min(most, this.scaleU * factor)) / this.scaleU;
    this.pan(this.width / 2 - x, this.height / 2 - y);
    this.scaleU *= allowed;
    this.scaleV *= allowed;
    this.pan(x - this.width / 2, y - this.height / 2);
  }

  /** Brings tracks into view. With `lazily` the view rests while it still suits them. They fill a `share`. */
  fit(tracks, { paths = false, lazily = false, share = 1 } = {}) {
    const box = this.#bounds(tracks, paths);
    if (!(box.right >= box.left)) return;
    const line = this.world.name === "line";
    const isCloseUp = tracks.length === 1 || share < 1;
    const least = isCloseUp ? 20 * (tracks[0].sigma || 1) * this.world.stretch(box.top) : 1e-6;
    const spanU = Math.max(box.right - box.left, line ? 10 : least);
    const spanV = Math.max(box.top - box.bottom, least);
    let [scaleU, scaleV] = [(0.82 * share * this.width) / spanU, (0.78 * share * this.height) / spanV];
    if (!line) scaleU = scaleV = Math.min(scaleU, scaleV);
    const inside =
      this.x(box.left) > 8 &&
      this.x(box.right) < this.width - 24 &&
      this.y(box.top) > 30 &&
      this.y(box.bottom) < this.height - 16;
    if (lazily && inside && scaleU < 1.3 * this.scaleU && scaleV < 1.3 * this.scaleV) return;
    Object.assign(this, { u: (box.left + box.right) / 2, v: (box.top + box.bottom) / 2, scaleU, scaleV });
    this.zoom(1);
  }

  #bounds(tracks, paths) {
    const box = { left: Infinity, right: -Infinity, bottom: Infinity, top: -Infinity };
    const centre = this.world.name === "geo" && tracks.length ? this.near(meanLongitude(tracks)) : null;
    const add = (u, v) => {
      if (centre !== null) u = nearest(u, centre);
      if (u < box.left) box.left = u;
      if (u > box.right) box.right = u;
      if (v < box.bottom) box.bottom = v;
      if (v > box.top) box.top = v;
    };
    for (const { u, v, trail } of tracks) {
      add(u, v);
      if (paths) for (let at = 0; at < trail.length; at += 3) add(trail[at + 1], trail[at + 2]);
    }
    return box;
  }
}

function meanLongitude(tracks) {
  const turn = (2 * Math.PI) / EQUATOR;
  let [east, north] = [0, 0];
  for (const { u } of tracks) {
    east += Math.sin(u * turn);
    north += Math.cos(u * turn);
  }
  return Math.atan2(east, north) / turn;
}
