// What lies still under the tracks: land, the user's maps and the zones. It is drawn once, with a margin, and copied.

import { stroke, theme } from "../dom.js";
import { Shore } from "./shore.js";

const MARGIN = 200;
const MOST_NAMES = 150;

export class Backdrop {
  #canvas = new OffscreenCanvas(1, 1);
  #view = null; // the camera that it was drawn with
  #content = [];
  #maps = [];
  #shore = null;
  #outlines = new WeakMap();

  constructor(onChange) {
    this.onChange = onChange;
  }

  async load() {
    const { coast, maps } = await (await fetch("map.json")).json();
    this.#maps = maps;
    this.#shore = coast ? new Shore(this.onChange) : null;
    this.onChange();
  }

  get hasCoast() {
    return this.#shore !== null;
  }

  /** `alarmed` names the zones that have an alert. */
  draw(context, camera, { showMap, withLand, zones, alarmed }) {
    const { name } = camera.world;
    const shore = showMap && withLand && name === "geo" ? this.#shore : null;
    const maps = showMap ? this.#maps.filter(({ degrees }) => degrees || name === "plane") : [];
    if (name === "line" || !(shore || maps.length || zones.length)) return;
    shore?.follow(camera);
    const content = [name, shore?.land, this.#maps, showMap, withLand, zones, JSON.stringify(alarmed)];
    content.push(camera.scaleU, camera.width, camera.height, devicePixelRatio);
    const offset = () => [camera.x(this.#view.u) - camera.width / 2, camera.y(this.#view.v) - camera.height / 2];
    if (content.some((part, at) => part !== this.#content[at]) || offset().some((by) => Math.abs(by) >= MARGIN - 1)) {
      this.#content = content;
      this.#render(camera, shore, maps, zones, alarmed, withLand);
    }
    const [x, y] = offset().map((by) => Math.round((by - MARGIN) * devicePixelRatio));
    context.save();
    context.resetTransform();
    context.drawImage(this.#canvas, x, y);
    context.restore();
  }

  #render(camera, shore, maps, zones, alarmed, isOpaque) {
    const view = (this.#view = camera.widened(MARGIN));
    const [width, height] = [view.width, view.height].map((side) => Math.ceil(side * devicePixelRatio));
    if (this.#canvas.width !== width || this.#canvas.height !== height) Object.assign(this.#canvas, { width, height });
    const context = this.#canvas.getContext("2d");
    context.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    Object.assign(context, { fillStyle: theme.ground, font: `10px ${theme.mono}`, lineJoin: "round" });
    context[isOpaque ? "fillRect" : "clearRect"](0, 0, view.width, view.height);
    shore?.draw(context, view);
    for (const { shapes } of maps) this.#drawShapes(context, view, shapes, { colour: theme.chart }, 0.12);
    const [loud, quiet] = [true, false].map((wanted) => zones.filter(({ name }) => alarmed.includes(name) === wanted));
    this.#drawShapes(context, view, quiet, { colour: theme.zone, dash: [6, 4] }, 0.06);
    this.#drawShapes(context, view, loud, { colour: theme.alert, width: 1.5 }, 0.12);
  }

  #drawShapes(context, view, shapes, style, tint) {
    const names = [];
    for (const shape of shapes) {
      const { parts, left, right, bottom, top } = this.#outline(shape, view.world);
      const shift = view.near((left + right) / 2) - (left + right) / 2;
      const [x0, x1, y0, y1] = [view.x(left + shift), view.x(right + shift), view.y(top), view.y(bottom)];
      if (x1 < 0 || x0 > view.width || y1 < 0 || y0 > view.height) continue;
      // Dashes are laid along the whole outline, in view or not, and a huge one takes seconds.
      stroke(context, x1 - x0 + y1 - y0 > 2e4 ? { ...style, dash: [] } : style, () => {
        for (const part of parts)
          for (let at = 0; at < part.length; at += 2) {
            const [x, y] = [view.x(part[at] + shift), view.y(part[at + 1])];
            if (shape.kind === "point") context.rect(x - 2, y - 2, 4, 4);
            else context[at ? "lineTo" : "moveTo"](x, y);
          }
      });
      Object.assign(context, { fillStyle: style.colour, globalAlpha: tint });
      if (shape.kind === "area") context.fill("evenodd");
      context.globalAlpha = 1;
      if (!shape.name || (shape.kind !== "point" && x1 - x0 + y1 - y0 < 30)) continue;
      const [first] = parts;
      const at = 2 * Math.floor(first.length / 4);
      const place = shape.kind === "area" ? [(x0 + x1) / 2, y0] : [view.x(first[at] + shift), view.y(first[at + 1])];
      names.push([shape.name.slice(0, 40), ...place]);
    }
    context.textAlign = "center";
    if (names.length <= MOST_NAMES) for (const [name, x, y] of names) context.fillText(name, x, y - 6);
  }

  /** The shape in the world's coordinates, and its bounds. */
  #outline(shape, world) {
    if (this.#outlines.get(shape)?.world !== world) {
      const box = { left: Infinity, right: -Infinity, bottom: Infinity, top: -Infinity };
      const parts = shape.parts.map((part) => {
        const points = new Float64Array(part.length);
        for (let at = 0; at < part.length; at += 2) {
          const [u, v] = [world.u(0, part[at]), world.v(part[at], part[at + 1])];
          [points[at], points[at + 1]] = [u, v];
          [box.left, box.right] = [Math.min(box.left, u), Math.max(box.right, u)];
          [box.bottom, box.top] = [Math.min(box.bottom, v), Math.max(box.top, v)];
        }
        return points;
      });
      this.#outlines.set(shape, { world, parts, ...box });
    }
    return this.#outlines.get(shape);
  }
}
