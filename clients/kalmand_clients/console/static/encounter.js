// Where the two tracks of an approach come closest, if each holds its speed and course.

import { nearest } from "./plan/world.js";

/** The `seconds` until then, the `distance`, and each track's place as `ends`. Null unless both are on show. */
export function encounter(alert, { profile, byId, world }) {
  const tracks = [byId.get(alert.id), byId.get(alert.other)];
  if (alert.kind !== "approach" || alert.profile !== profile || world.name === "line") return null;
  if (!tracks.every((track) => Number.isFinite(track?.speed))) return null;
  const [a, b] = tracks;
  const now = Math.max(a.t, b.t);
  const stretch = world.stretch((a.v + b.v) / 2);
  const placeAt = (track, seconds) => {
    const reach = (now + seconds - track.t) * stretch;
    const u = world.name === "geo" ? nearest(track.u, a.u) : track.u;
    return [u + track.vx * reach, track.v + track.vy * reach, track.z * stretch + track.vz * reach];
  };
  const gapAt = (seconds) => {
    const [from, to] = tracks.map((track) => placeAt(track, seconds));
    return from.map((value, axis) => (to[axis] - value) / stretch || 0); // an unknown height counts for nothing
  };
  const gap = gapAt(0);
  const closing = gapAt(1).map((value, axis) => value - gap[axis]);
  const dot = (p, q) => p.reduce((sum, value, axis) => sum + value * q[axis], 0);
  // Tracks that run side by side are closest at almost any time, so the daemon's own figure bounds it.
  const latest = 2 * Math.max(alert.time_to ?? 0, 30);
  const seconds = Math.min(Math.max(-dot(gap, closing) / dot(closing, closing) || 0, 0), latest);
  const ends = tracks.map((track) => placeAt(track, seconds));
  return { tracks, seconds, ends, distance: Math.hypot(...gapAt(seconds)) };
}
