// Small helpers for the page. Text only ever enters it through textContent, so an id or a name is never markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, className = "", ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

/** The list's children, after `make` or removal has brought them to that number. */
export function resize(list, length, make) {
  while (list.children.length > length) list.lastChild.remove();
  while (list.children.length < length) list.append(make());
  return list.children;
}

const style = getComputedStyle(document.documentElement);
const NAMES = `ground panel rule grid text dim steady acquiring maneuver coasting mistuned rejected smoothed
  selected mono land shore chart zone alert`;
export const theme = Object.fromEntries(
  NAMES.split(/\s+/).map((name) => [name, style.getPropertyValue(`--${name}`).trim()]),
);

/** A cleared 2-D context that draws in CSS pixels, and its size. */
export function prepare(canvas, background) {
  const { clientWidth: width, clientHeight: height } = canvas;
  const [across, down] = [width, height].map((side) => Math.round(side * devicePixelRatio));
  if (canvas.width !== across || canvas.height !== down) Object.assign(canvas, { width: across, height: down });
  const context = canvas.getContext("2d", { alpha: false });
  context.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  context.fillStyle = background;
  context.fillRect(0, 0, width, height);
  context.font = `10px ${theme.mono}`;
  return { context, width, height };
}

/** Strokes the path that `build` makes. */
export function stroke(context, { colour, width = 1, alpha = 1, dash = [] }, build) {
  context.beginPath();
  build();
  Object.assign(context, { strokeStyle: colour, lineWidth: width, globalAlpha: alpha });
  context.setLineDash(dash);
  context.stroke();
  context.globalAlpha = 1;
}
