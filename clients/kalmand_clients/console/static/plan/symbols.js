// Tracks on the plan. The more are in view, the less is drawn of each; zooming in brings it back.

import { drawCrowd } from "./crowd.js";
import { stroke, theme } from "../dom.js";
import { STATES, known, timeStep } from "../format.js";
import { drawLabels } from "./labels.js";
import { drawAlerts } from "./warnings.js";

const MOST_IN_FULL = 1200;
const MOST_WITH_LABELS = 250;
const PATH_SEGMENTS = 8000;
const LEAST_STEP = 4; // pixels; a path's shorter steps are joined, as each costs as much to draw as a long one
const LONGEST_SILENCE = 1800;
const ELLIPSE_SIGMAS = { line: 1.96, plane: 2.448, geo: 2.448 }; // 95%

const OUTLINES = {
  maneuver: [
    [0, -1.5],
    [1.35, 1],
    [-1.35, 1],
  ],
  coasting: [
    [0, -1.4],
    [1.4, 0],
    [0, 1.4],
    [-1.4, 0],
  ],
  mistuned: [
    [-1, -1],
    [1, -1],
    [1, 1],
    [-1, 1],
  ],
};

/** Draws the tracks, and returns those in view, each with its screen position `sx`, `sy`, and the leaders' length. */
export function drawTracks(context, camera, store, layers) {
  const visible = [];
  for (const track of store.tracks.values()) {
    const x = (track.sx = camera.x(camera.near(track.u)));
    const y = (track.sy = camera.y(track.v));
    if (x > -80 && x < camera.width + 80 && y > -80 && y < camera.height + 80) visible.push(track);
  }
  const { selected } = store;
  const crowded = visible.length > MOST_IN_FULL;
  const few = store.tracks.size <= MOST_WITH_LABELS;
  const withPaths = crowded ? [] : few ? [...store.tracks.values()] : visible;
  const inFull = crowded ? [selected].filter(Boolean) : visible;
  const points = Math.min(
    withPaths.length < 6 || camera.world.name === "line" ? 500 : 50,
    Math.floor(PATH_SEGMENTS / withPaths.length),
  );

  if (crowded) drawCrowd(context, camera, visible);
  if (layers.detections && visible.length <= MOST_WITH_LABELS) store.detections.draw(context, camera);
  drawPaths(context, camera, withPaths, points, layers, 0.6);
  if (layers.trails) drawPast(context, camera, store.past);
  if (selected) {
    drawMeasurements(context, camera, store.detail, layers);
    drawPaths(context, camera, [selected], 500, layers, 1);
  }
  const seconds = leaderSeconds(camera, inFull);
  for (const state of Object.keys(STATES)) {
    const dash = state === "coasting" ? [3, 3] : [];
    const some = inFull.filter((track) => track.state === state);
    if (layers.ellipses)
      stroke(context, { colour: theme[state], alpha: 0.6, dash }, () =>
        some.forEach((track) => ellipse(context, camera, track)),
      );
    stroke(context, { colour: theme[state], width: few ? 1.25 : 1, dash }, () =>
      some.forEach((track) => leader(context, camera, track, seconds)),
    );
    drawSymbols(context, some, state, few ? 3.5 : 2.5);
  }
  if (selected)
    stroke(context, { colour: theme.selected, width: 1.25 }, () =>
      context.arc(selected.sx, selected.sy, 10, 0, 2 * Math.PI),
    );
  const figures = drawAlerts(context, camera, store);
  const labelled = layers.labels && visible.length <= MOST_WITH_LABELS ? visible : [];
  drawLabels(context, labelled, selected, figures, camera.width);
  return { visible, seconds, crowded };
}

function drawPaths(context, camera, tracks, points, layers, alpha) {
  const trace = (path, from) => {
    const shift = camera.near(path.at(-2)) - path.at(-2);
    let [lastX, lastY] = [Infinity, Infinity];
    for (let at = path.length - 3; at >= 0 && path[at] >= from; at -= 3) {
      const x = camera.x(path[at + 1] + shift);
      const y = camera.y(path[at + 2]);
      if (Math.abs(x - lastX) + Math.abs(y - lastY) < LEAST_STEP && path[at - 3] >= from) continue;
      context[at === path.length - 3 ? "moveTo" : "lineTo"](x, y);
      lastX = x;
      lastY = y;
    }
  };
  const start = ({ trail, t }) => trail[Math.max(0, trail.length - 3 * points)] ?? t;
  if (layers.trails)
    stroke(context, { colour: theme.steady, alpha: 0.7 * alpha }, () =>
      tracks.forEach((track) => trace(track.trail, start(track))),
    );
  if (layers.smoothed)
    stroke(context, { colour: theme.smoothed, alpha, width: alpha < 1 ? 1 : 1.5 }, () =>
      tracks.forEach((track) => trace(track.smoothed, start(track))),
    );
  if (!layers.rejected) return;
  stroke(context, { colour: theme.rejected, width: 1.25, alpha: 0.4 + 0.6 * alpha }, () => {
    for (const track of tracks) {
      const { rejected } = track;
      for (let at = rejected.length - 3; at >= 0 && rejected[at] >= start(track); at -= 3) {
        cross(context, camera.x(camera.near(rejected[at + 1])), camera.y(rejected[at + 2]));
      }
    }
  });
}

/** It is broken where the track was silent for long, as it did not travel in a straight line meanwhile. */
function drawPast(context, camera, past) {
  const shift = camera.near(past.at(-2)) - past.at(-2);
  let [lastX, lastY] = [Infinity, Infinity];
  stroke(context, { colour: theme.selected, alpha: 0.55 }, () => {
    for (let at = 0; at < past.length; at += 3) {
      const [x, y] = [camera.x(past[at + 1] + shift), camera.y(past[at + 2])];
      const isJoined = past[at] - past[at - 3] < LONGEST_SILENCE;
      if (isJoined && Math.abs(x - lastX) + Math.abs(y - lastY) < LEAST_STEP) continue;
      context[isJoined ? "lineTo" : "moveTo"](x, y);
      [lastX, lastY] = [x, y];
    }
  });
}

export function cross(context, x, y) {
  context.moveTo(x - 3, y - 3);
  context.lineTo(x + 3, y + 3);
  context.moveTo(x + 3, y - 3);
  context.lineTo(x - 3, y + 3);
}

function drawMeasurements(context, camera, detail, layers) {
  if (!detail || !layers.trails) return;
  const { world } = camera;
  context.fillStyle = theme.dim;
  detail.t.forEach((t, row) => {
    const [x, y] = [detail.x[row], detail.y[row]];
    if (known(x) && detail.status[row] !== "rejected")
      context.fillRect(camera.x(camera.near(world.u(t, x))) - 1, camera.y(world.v(x, y)) - 1, 2, 2);
  });
}

/** A round time in which the faster tracks move a few tens of pixels. */
function leaderSeconds(camera, tracks) {
  const speeds = tracks
    .map((track) => track.speed)
    .filter(known)
    .sort((a, b) => a - b);
  const pace =
    camera.world.name === "line" ? 1 : speeds[Math.floor(0.9 * speeds.length)] * camera.world.stretch(camera.v);
  return pace > 0 ? Math.min(timeStep((tracks.length > MOST_WITH_LABELS ? 8 : 22) / (pace * camera.scaleU)), 600) : 0;
}

function leader(context, camera, track, seconds) {
  const [du, dv] = camera.world.name === "line" ? [1, track.vx] : [track.vx, track.vy];
  const reach = seconds * camera.world.stretch(track.v);
  context.moveTo(track.sx, track.sy);
  context.lineTo(track.sx + du * reach * camera.scaleU, track.sy - dv * reach * camera.scaleV);
}

function ellipse(context, camera, { sx, sy, v, pxx, pxy, pyy }) {
  const scale = ELLIPSE_SIGMAS[camera.world.name] * camera.world.stretch(v) * camera.scaleV;
  const [mean, spread] = [(pxx + pyy) / 2, Math.hypot((pxx - pyy) / 2, pxy)];
  const [major, minor] =
    camera.world.name === "line"
      ? [scale * Math.sqrt(pxx), 2]
      : [mean + spread, Math.max(mean - spread, 0)].map((variance) => scale * Math.sqrt(variance));
  if (!(major > 4 && major < 1e4)) return;
  const angle = camera.world.name === "line" ? Math.PI / 2 : -Math.atan2(2 * pxy, pxx - pyy) / 2;
  context.moveTo(sx + major * Math.cos(angle), sy + major * Math.sin(angle));
  context.ellipse(sx, sy, major, minor, angle, 0, 2 * Math.PI);
}

function drawSymbols(context, tracks, state, size) {
  const outline = OUTLINES[state];
  Object.assign(context, { fillStyle: theme[state], strokeStyle: theme[state], lineWidth: 1 });
  context.setLineDash([]);
  for (const { sx, sy } of tracks) {
    context.beginPath();
    if (outline) for (const [dx, dy] of outline) context.lineTo(sx + size * dx, sy + size * dy);
    else context.arc(sx, sy, 0.9 * size, 0, 2 * Math.PI);
    context.closePath();
    context[state === "coasting" || state === "acquiring" ? "stroke" : "fill"]();
  }
}
