// Joins the parts of the page.

import { connect } from "./connection.js";
import { Acts } from "./panels/acts.js";
import { AlertList } from "./panels/alerts.js";
import { Detail } from "./panels/detail.js";
import { byId } from "./dom.js";
import { EventLog } from "./panels/events.js";
import { showConnection, showProfiles, showStatus } from "./panels/header.js";
import { List } from "./panels/list.js";
import { Plan } from "./plan/plan.js";
import { SensorPanel } from "./panels/sensors.js";
import { Store } from "./store.js";
import { Tiles } from "./plan/tiles.js";
import { Timeline } from "./panels/timeline.js";
import { offerUnits } from "./units.js";

export const store = new Store();
export const plan = new Plan(store, select);
const list = new List(store, select);
const detail = new Detail(store);
const log = new EventLog(store, select);
const sensors = new SensorPanel(store, refresh);
const acts = new Acts(store, (wish) => send(wish), select);
const alerts = new AlertList(store, chooseAlert, (alert) => acts.acknowledge(alert));
const timeline = new Timeline(store, (hasMoved) => {
  if (hasMoved) send({ at: timeline.at, profile: timeline.profile });
  showHeader();
});
let status = null;
let shownProfile = null;
let unreadable = "";

function select(id, profile = store.profile, label = id) {
  store.select(id, label);
  send(profile === store.profile ? { select: id } : { profile });
  acts.show();
  detail.update();
  list.reveal();
  alerts.refresh();
  plan.showSelection(profile);
}

function chooseAlert(alert) {
  select(alert.id, alert.profile, alert.name || alert.id);
  plan.showSelection(alert.profile, alert);
}

function refresh() {
  list.refresh();
  detail.update();
  alerts.refresh();
  sensors.show();
  plan.invalidate();
}

function showHeader() {
  if (!status) return;
  showStatus(status, timeline.at === null ? null : timeline.label, unreadable);
  showProfiles(status.profiles, Object.keys(timeline.profiles), store.profile, (profile) => select(null, profile));
}

const send = connect({
  onOpen({ tiles, control, archive }) {
    plan.tiles = tiles && new Tiles(tiles.url, () => plan.invalidate());
    plan.credit = tiles?.credit ?? "";
    plan.backdrop.load();
    store.allowsControl = Boolean(control);
    timeline.offer(archive);
    log.clear();
    if (shownProfile !== null) send({ profile: shownProfile, at: timeline.at });
  },
  onActed: (answer) => acts.show(answer),
  onFrame(frame) {
    const wasPlayback = store.isPlayback;
    store.apply(frame);
    if (frame.reset && store.profile !== null) {
      const isAnother = store.profile !== shownProfile;
      if (isAnother) plan.setMode("fit");
      shownProfile = store.profile;
      const isAfresh = isAnother || !(wasPlayback && store.isPlayback);
      if (isAfresh && store.selectedId !== null) send({ select: store.selectedId });
      timeline.show();
    }
    status = frame.status ?? status;
    unreadable = frame.unreadable ?? (frame.reset ? "" : unreadable);
    if (frame.status || frame.reset || frame.unreadable) showHeader();
    if (frame.status) sensors.show(status.sensors);
    if (frame.replayed || wasPlayback !== store.isPlayback) log.clear();
    if (frame.earlier_events) log.replace(frame.earlier_events);
    if (frame.events) log.add(frame.events);
    list.invalidate(Boolean(frame.reset || frame.ids || frame.captions || frame.tables.removed));
    alerts.invalidate();
    detail.update();
    plan.invalidate();
  },
  onClose() {
    status = null;
    showConnection("offline", "Console offline", "The console's server does not answer. This page keeps trying.");
  },
});

offerUnits(byId("units"), refresh);
byId("deselect").onclick = () => select(null);
document.addEventListener("keydown", (event) => {
  if (event.key === "Escape") select(null);
  if (event.key === "/" && !event.target.matches("input")) {
    event.preventDefault();
    byId("search").focus();
  }
});
