// Thousands of symbols, stamped into one image. Drawing each as a path takes several times as long without a GPU.

import { theme } from "../dom.js";

const REACH = 2;
const GLYPHS = {
  steady: ["", "", "  ##", "  ##"],
  acquiring: ["", " ###", " # #", " ###"],
  mistuned: ["", " ###", " ###", " ###"],
  coasting: ["  #", " # #", "#   #", " # #", "  #"],
  maneuver: ["", "  #", " ###", "#####"],
};

const layer = new OffscreenCanvas(1, 1);
let image = new ImageData(1, 1);

function stampOf(state, width) {
  const [red, green, blue] = [1, 3, 5].map((at) => parseInt(theme[state].slice(at, at + 2), 16));
  const offsets = GLYPHS[state].flatMap((row, y) =>
    [...row].flatMap((mark, x) => (mark === "#" ? [(y - REACH) * width + x - REACH] : [])),
  );
  return { offsets, colour: new Uint32Array(Uint8Array.of(red, green, blue, 255).buffer)[0] };
}

export function drawCrowd(context, { width, height }, tracks) {
  if (image.width !== width || image.height !== height) {
    image = new ImageData(width, height);
    Object.assign(layer, { width, height });
  }
  const pixels = new Uint32Array(image.data.buffer).fill(0);
  const stamps = new Map(Object.keys(GLYPHS).map((state) => [state, stampOf(state, width)]));
  for (const track of tracks) {
    const x = Math.round(track.sx);
    const y = Math.round(track.sy);
    if (x < REACH || y < REACH || x >= width - REACH || y >= height - REACH) continue;
    const { offsets, colour } = stamps.get(track.state);
    for (const offset of offsets) pixels[y * width + x + offset] = colour;
  }
  layer.getContext("2d").putImageData(image, 0, 0);
  context.imageSmoothingEnabled = false;
  context.drawImage(layer, 0, 0);
  context.imageSmoothingEnabled = true;
}
