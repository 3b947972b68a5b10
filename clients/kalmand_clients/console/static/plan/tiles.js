// Map tiles, from the source that the user configured. Without one, nothing is fetched.

import { EQUATOR } from "./world.js";

const KEPT = 400;
const RETRY_MS = 30_000;

export class Tiles {
  #images = new Map();

  constructor(template, onLoad) {
    Object.assign(this, { template, onLoad });
  }

  /** False if the tiles in view have failed to load. */
  draw(context, camera) {
    let [drawn, failed] = [0, 0];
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
        failed += image.failedAt !== undefined;
        if (!image.complete || !image.naturalWidth) continue;
        context.drawImage(image, left(x), top(y), left(x + 1) - left(x), top(y + 1) - top(y));
        drawn++;
      }
    }
    context.globalAlpha = 1;
    return drawn > 0 || !failed;
  }

  #image(z, x, y) {
    const src = this.template.replace("{z}", z).replace("{x}", x).replace("{y}", y);
    let image = this.#images.get(src);
    if (!image || performance.now() - image.failedAt > RETRY_MS) {
      const onerror = () => {
        image.failedAt = performance.now();
        this.onLoad();
      };
      image = Object.assign(new Image(), { onload: this.onLoad, onerror, src });
    }
    this.#images.delete(src);
    this.#images.set(src, image);
    if (this.#images.size > KEPT) this.#images.delete(this.#images.keys().next().value);
    return image;
  }
}
