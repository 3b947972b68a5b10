// Alerts on the plan: a ring around each track that has one, and two paths to the closest point of an approach.

import { stroke, theme } from "../dom.js";
import { encounter, isForecast, isQuiet } from "../encounter.js";
import { duration } from "../format.js";
import { distance } from "../units.js";

const MOST_WITH_FIGURES = 8;

/** Needs the tracks' screen positions. Returns the figures to write, each with its place. */
export function drawAlerts(context, camera, store) {
  const inView = ({ sx, sy }) => sx > 0 && sx < camera.width && sy > 0 && sy < camera.height;
  const [ringed, faint, meetings, parting] = [new Set(), new Set(), [], []];
  for (const alert of store.alerts.rows) {
    if (alert.profile !== store.profile) continue;
    for (const id of alert.kind === "approach" ? [alert.id, alert.other] : [alert.id])
      (isQuiet(alert) ? faint : ringed).add(store.byId.get(id));
    const meeting = encounter(alert, store);
    const places = meeting?.ends.map(({ u, v }) => ({ sx: camera.x(camera.near(u)), sy: camera.y(v) }));
    if (meeting && [...meeting.tracks, ...places].some(inView))
      (isForecast(alert) && !alert.acknowledged ? meetings : parting).push({ ...meeting, places, alert });
  }
  const circle = ({ sx, sy }, radius) => {
    context.moveTo(sx + radius, sy);
    context.arc(sx, sy, radius, 0, 2 * Math.PI);
  };
  const line = (from, to) => {
    context.moveTo(from.sx, from.sy);
    context.lineTo(to.sx, to.sy);
  };
  stroke(context, { colour: theme.alert, alpha: 0.35 }, () => {
    for (const { tracks } of parting) line(...tracks);
    for (const track of faint) if (track && inView(track)) circle(track, 7.5);
  });
  stroke(context, { colour: theme.alert, width: 1.25, dash: [5, 3] }, () => {
    for (const { tracks, places } of meetings) tracks.forEach((track, at) => line(track, places[at]));
  });
  stroke(context, { colour: theme.alert, width: 1.5 }, () => {
    for (const track of ringed) if (track && inView(track)) circle(track, 7.5);
    for (const { places } of meetings) {
      line(...places);
      for (const place of places) circle(place, 2);
    }
  });
  return meetings
    .filter(({ tracks }) => meetings.length <= MOST_WITH_FIGURES || tracks.includes(store.selected))
    .map(({ places: [a, b], alert }) => ({
      label: `${distance(alert.distance)} in ${duration(alert.time_to)}`,
      ...(a.sx > b.sx ? a : b),
      colour: theme.alert,
    }));
}
