// Map tiles, from the source that the user configured. Without one, nothing is fetched.

import { EQUATOR } from "./world.js";

const KEPT = 400;

export class Tiles {
  #images = new Map();

  constructor(template, onLoad) {
    Object.assign(this, { template, onLoad });
  }

  draw(context, camera) {
    const zoom = Math.max(0, Math.min(18, Math.round(Math.log2((EQUATOR * camera.scaleU) / 256))));
    const side = EQUATOR / 2 ** zoom;
    const column = (x) => Math.floor((camera.toU(x) + EQUATOR / 2) / side);
    const row = (y) => Math.floor((EQUATOR / 2 - camera.toV(y)) / side);
    const left = (x) => Math.round(camera.x(x * side - EQUATOR / 2));
    const top = (y) => Math.round(camera.y(EQUATOR / 2 - y * side));
    context.globalAlpha = 0.35; // the tracks stay the brightest thing
    for (let y = Math.max(row(0), 0); y <= Math.min(row(camera.height), 2 ** zoom - 1); y++) {
      for (let x = column(0); x <= column(camera.width); x++) {
        const image = this.#image(zoom, x & (2 ** zoom - 1), y);
        if (image.complete && image.naturalWidth)
          context.drawImage(image, left(x), top(y), left(x + 1) - left(x), top(y + 1) - top(y));
      }
    }
    context.globalAlpha = 1;
  }

  #image(z, x, y) {
    const src = this.template.replace("{z}", z).replace("{x}", x).replace("{y}", y);
    const image = this.#images.get(src) ?? Object.assign(new Image(), { onload: this.onLoad, src });
    this.#images.delete(src);
    this.#images.set(src, image);
    if (this.#images.size > KEPT) this.#images.delete(this.#images.keys().next().value);
    return image;
  }
}
