// The header's figures, the profile tabs and the state of the connection.

import { byId, element, resize, setText } from "../dom.js";
import { count, fixed, known, short } from "../format.js";

export function showConnection(state, label, notice) {
  byId("connection").dataset.state = state;
  document.body.classList.toggle("stale", state !== "live");
  setText(byId("connection"), label);
  setText(byId("notice"), notice);
}

export function showStatus({ connected, problem, stats, profiles }, current, onProfile) {
  const tracks = Object.values(profiles).reduce((sum, profile) => sum + profile.tracks, 0);
  const idle = tracks ? "" : "No tracks yet. Send measurements, for example with kalmand simulate or kalmand replay.";
  if (connected) showConnection("live", "Live", problem || idle);
  else
    showConnection(
      "away",
      "Daemon away",
      `The daemon is away${problem ? `: ${problem}` : "."} This page recovers by itself.`,
    );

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

  const tabs = byId("profiles");
  const names = Object.keys(profiles).sort();
  resize(tabs, names.length, () => element("button"));
  names.forEach((name, at) => {
    const { filter, lag } = profiles[name];
    setText(tabs.children[at], [name, filter, lag ? `lag ${lag}` : ""].filter(Boolean).join(" · "));
    Object.assign(tabs.children[at], { ariaPressed: name === current, onclick: () => onProfile(name) });
  });
}
