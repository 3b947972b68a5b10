// The grid with its labels, and the scale bar.

import { stroke, theme } from "../dom.js";
import { clock, decimals, degrees, fixed, plain, roundStep, ticks, timeStep } from "../format.js";
import { roundDistance } from "../units.js";
import { mercator } from "./world.js";

const SPACING = 110;

// A plane's coordinates stay metric, as its data is.
const distance = (metres) => (Math.abs(metres) >= 1000 ? `${plain(metres / 1000)} km` : `${plain(metres)} m`);

/** Lines across and down, each as [world coordinate, label]. */
function lines(camera) {
  const [left, right, bottom, top] = [
    camera.toU(0),
    camera.toU(camera.width),
    camera.toV(camera.height),
    camera.toV(0),
  ];
  if (camera.world.name === "geo") {
    const step = (wanted) => (wanted > 10 ? 30 : roundStep(wanted));
    const lonStep = step(mercator.lon(SPACING / camera.scaleU));
    const latStep = step(((mercator.lat(top) - mercator.lat(bottom)) * 0.8 * SPACING) / camera.height);
    return [
      ticks(mercator.lon(left), mercator.lon(right), lonStep).map((lon) => [
        mercator.u(lon),
        degrees(lon, "EW", decimals(lonStep)),
      ]),
      ticks(mercator.lat(bottom), mercator.lat(top), latStep).map((lat) => [
        mercator.v(lat),
        degrees(lat, "NS", decimals(latStep)),
      ]),
    ];
  }
  const line = camera.world.name === "line";
  const stepU = (line ? timeStep : roundStep)((0.8 * SPACING) / camera.scaleU);
  const stepV = roundStep((0.8 * SPACING) / camera.scaleV);
  return [
    ticks(left, right, stepU).map((u) => [u, line ? clock(u, decimals(stepU)) : distance(u)]),
    ticks(bottom, top, stepV).map((v) => [v, line ? plain(v) : distance(v)]),
  ];
}

export function drawGrid(context, camera) {
  const [across, down] = lines(camera);
  const crisp = (value) => Math.round(value) + 0.5;
  stroke(context, { colour: theme.grid }, () => {
    for (const [u] of across) {
      context.moveTo(crisp(camera.x(u)), 0);
      context.lineTo(crisp(camera.x(u)), camera.height);
    }
    for (const [v] of down) {
      context.moveTo(0, crisp(camera.y(v)));
      context.lineTo(camera.width, crisp(camera.y(v)));
    }
  });
  Object.assign(context, { fillStyle: theme.dim, textAlign: "left", globalAlpha: 0.8 });
  for (const [u, label] of across) context.fillText(label, camera.x(u) + 4, camera.height - 5);
  for (const [v, label] of down) if (camera.y(v) < camera.height - 16) context.fillText(label, 5, camera.y(v) - 4);
  context.globalAlpha = 1;
}

export function drawScaleBar(context, camera) {
  if (camera.world.name === "line") return;
  const pixelsAMetre = camera.scaleU * camera.world.stretch(camera.v);
  const [metres, label] = roundDistance(55 / pixelsAMetre);
  const [right, y] = [camera.width - 16.5, camera.height - 28.5];
  const left = right - metres * pixelsAMetre;
  stroke(context, { colour: theme.text }, () => {
    context.moveTo(left, y - 5);
    context.lineTo(left, y);
    context.lineTo(right, y);
    context.lineTo(right, y - 5);
  });
  Object.assign(context, { fillStyle: theme.text, textAlign: "center" });
  context.fillText(label, (left + right) / 2, y - 5);
}

export function describePlace(camera, x, y) {
  const [u, v] = [camera.toU(x), camera.toV(y)];
  if (camera.world.name === "geo") return `${degrees(mercator.lat(v), "NS", 4)} ${degrees(mercator.lon(u), "EW", 4)}`;
  const value = (number) => fixed(number, decimals(1 / camera.scaleV));
  return camera.world.name === "line" ? `${clock(u)} · ${value(v)}` : `${value(u)} · ${value(v)} m`;
}
