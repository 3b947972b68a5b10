// The coastline around the view, fetched from the console's own server whenever the view outgrows it.

import { stroke, theme } from "../dom.js";
import { EQUATOR, mercator } from "./world.js";

const RETRY_MS = 5000;

export class Shore {
  land = null; // rings as u, v, each ended by NaN, and the box in which they are true
  #busy = false;

  constructor(onLoad) {
    this.onLoad = onLoad;
  }

  follow(camera) {
    if (this.#busy || this.#suits(camera)) return;
    this.#busy = true;
    const done = () => {
      this.#busy = false;
      this.onLoad();
    };
    this.#fetch(camera).then(done, () => setTimeout(done, RETRY_MS));
  }

  #suits(camera) {
    if (!this.land) return false;
    const { u, v, scale, reach } = this.land;
    const moved = Math.max(Math.abs(camera.near(u) - camera.u), Math.abs(v - camera.v));
    const seen = (Math.max(camera.width, camera.height) / 2 + 200) / camera.scaleU;
    return moved + seen <= reach && camera.scaleU < 1.7 * scale;
  }

  async #fetch({ u: turned, v, scaleU: scale, width, height }) {
    const u = turned - EQUATOR * Math.round(turned / EQUATOR);
    const reach = (Math.max(width, height) / 2 + 600) / scale;
    const across = Math.min(reach, EQUATOR);
    const [south, north] = [mercator.lat(v - reach), mercator.lat(v + reach)];
    const [west, east] = [Math.max(mercator.lon(u - across), -540), Math.min(mercator.lon(u + across), 540)];
    let degrees = new Float32Array();
    if (south < north) {
      const query = new URLSearchParams({ west, south, east, north, pixels: 2 * across * scale });
      const response = await fetch(`coast?${query}`);
      if (!response.ok) throw new Error(response.statusText);
      degrees = new Float32Array(await response.arrayBuffer());
    }
    const points = Float64Array.from(degrees, (value, at) => (at % 2 ? mercator.v(value) : mercator.u(value)));
    this.land = { u, v, scale, reach, degrees, points };
  }

  draw(context, view) {
    if (!this.land) return;
    const { u, degrees, points } = this.land;
    const shift = view.near(u) - u;
    const trace = (isJoined) => {
      for (let at = 0; at < points.length; at += 2) {
        if (Number.isNaN(points[at])) continue;
        const joined = at > 0 && !Number.isNaN(points[at - 2]) && isJoined(at);
        context[joined ? "lineTo" : "moveTo"](view.x(points[at] + shift), view.y(points[at + 1]));
      }
    };
    context.beginPath();
    trace(() => true);
    context.fillStyle = theme.land;
    context.fill("evenodd");
    // The data cuts continents along the meridians 0° and 180°, which are no shore.
    stroke(context, { colour: theme.shore }, () => trace((at) => degrees[at] !== degrees[at - 2] || degrees[at] % 180));
  }
}
