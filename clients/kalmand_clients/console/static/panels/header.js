// The header's figures, the profile tabs and the state of the connection.

import { byId, element, resize, setText } from "../dom.js";
import { count, duration, fixed, known, short } from "../format.js";

export function showConnection(state, label, notice) {
  byId("connection").dataset.state = state;
  document.body.classList.toggle("stale", state === "away" || state === "offline");
  setText(byId("connection"), label);
  setText(byId("notice"), notice);
}

/** `playback` is the label of the time that is played back, if any. */
export function showStatus({ connected, problem, stats, profiles, silence }, playback, unreadable) {
  const tracks = Object.values(profiles).reduce((sum, profile) => sum + profile.tracks, 0);
  const idle = tracks ? "" : "No tracks yet. Send measurements, for example with kalmand simulate or kalmand replay.";
  const away = `The daemon is away${problem ? `: ${problem}` : "."} This page recovers by itself.`;
  if (playback) showConnection("playback", playback, unreadable);
  else if (!connected) showConnection("away", "Daemon away", away);
  else if (silence) showConnection("silent", `No data for ${duration(silence)}`, problem || unreadable);
  else showConnection("live", "Live", problem || unreadable || idle);

  const total = Object.values(stats.counts ?? {}).reduce((sum, value) => sum + value, 0);
  const latency = ["p50", "p90", "p99"].map((name) => stats.latency?.[name]);
  setText(byId("track-count"), count(tracks));
  setText(byId("rate"), known(stats.rate) ? `${count(stats.rate)} /s` : "–");
  setText(
    byId("latency"),
    latency.every(known) ? `${latency.map((seconds) => short(1000 * seconds)).join(" · ")} ms` : "–",
  );
  setText(byId("rejected"), total ? `${fixed((100 * (stats.counts.rejected ?? 0)) / total, 2)}%` : "–");
  setText(byId("lost"), `${count(stats.lost_messages)} · ${count(stats.bad_messages)}`);
}

export function showProfiles(profiles, archived, current, onProfile) {
  const tabs = byId("profiles");
  const names = [...new Set([...Object.keys(profiles), ...archived, current ?? []].flat())].sort();
  resize(tabs, names.length, () => element("button"));
  names.forEach((name, at) => {
    const { filter, lag } = profiles[name] ?? {};
    setText(tabs.children[at], [name, filter, lag ? `lag ${lag}` : ""].filter(Boolean).join(" · "));
    Object.assign(tabs.children[at], { ariaPressed: name === current, onclick: () => onProfile(name) });
  });
}
