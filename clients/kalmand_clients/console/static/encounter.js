// Where the two tracks of an approach will be at the time that the daemon gives. The page forecasts nothing itself.

import { nearest } from "./plan/world.js";

/** Its `tracks`, and each one's place then as `ends`. Null unless both are on show. */
export function encounter(alert, { profile, byId, world }) {
  const tracks = [byId.get(alert.id), byId.get(alert.other)];
  if (alert.kind !== "approach" || alert.profile !== profile || world.name === "line") return null;
  if (!tracks.every(Boolean)) return null;
  const ends = tracks.map((track) => {
    const reach = isForecast(alert) ? (alert.t + alert.time_to - track.t) * world.stretch(track.v) : 0;
    const u = world.name === "geo" ? nearest(track.u, tracks[0].u) : track.u;
    return { u: u + (track.vx * reach || 0), v: track.v + (track.vy * reach || 0) };
  });
  return { tracks, ends };
}

/** Whether its figures speak of something that is still to come. */
export const isForecast = ({ stale, clearing, time_to }) => !stale && !clearing && time_to >= 1;
export const isQuiet = ({ stale, clearing, acknowledged }) => Boolean(stale || clearing || acknowledged);

export const alertKey = ({ profile, kind, id, other }) =>
  JSON.stringify([profile, kind, kind === "approach" ? [id, other].sort() : [id, other]]);
