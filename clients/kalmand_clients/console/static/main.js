// Joins the parts of the page.

import { connect } from "./connection.js";
import { AlertList } from "./panels/alerts.js";
import { Detail } from "./panels/detail.js";
import { byId } from "./dom.js";
import { EventLog } from "./panels/events.js";
import { showConnection, showStatus } from "./panels/header.js";
import { List } from "./panels/list.js";
import { Plan } from "./plan/plan.js";
import { SensorPanel } from "./panels/sensors.js";
import { Store } from "./store.js";
import { Tiles } from "./plan/tiles.js";
import { offerUnits } from "./units.js";

export const store = new Store();
export const plan = new Plan(store, select);
const list = new List(store, select);
const detail = new Detail(store);
const log = new EventLog(store, select);
const sensors = new SensorPanel(store, refresh);
const alerts = new AlertList(store, (alert) => {
  select(alert.id, alert.profile);
  plan.showAlert(alert);
});
let status = null;
let shownProfile = null;

function select(id, profile = store.profile) {
  if (id !== store.selectedId) Object.assign(store, { selectedId: id, detail: null });
  send(profile === store.profile ? { select: id } : { profile });
  detail.update();
  list.reveal();
  alerts.refresh();
  plan.invalidate();
}

function refresh() {
  list.refresh();
  detail.update();
  alerts.refresh();
  sensors.show();
  plan.invalidate();
}

const send = connect({
  onOpen({ tiles }) {
    plan.tiles = tiles && new Tiles(tiles.url, () => plan.invalidate());
    plan.credit = tiles?.credit ?? "";
    plan.backdrop.load();
    log.clear();
    if (shownProfile !== null) send({ profile: shownProfile });
  },
  onFrame(frame) {
    store.apply(frame);
    if (frame.reset && store.profile !== null) {
      if (store.profile !== shownProfile) plan.setMode("fit");
      shownProfile = store.profile;
      if (store.selectedId !== null) send({ select: store.selectedId });
    }
    status = frame.status ?? status;
    if (frame.status || frame.reset) showStatus(status, store.profile, (profile) => select(null, profile));
    if (frame.status) sensors.show(status.sensors);
    if (frame.events) log.add(frame.events);
    list.invalidate(Boolean(frame.reset || frame.ids || frame.captions || frame.tables.removed));
    alerts.invalidate();
    detail.update();
    plan.invalidate();
  },
  onClose() {
    showConnection("offline", "Console offline", "The console's server does not answer. This page keeps trying.");
  },
});

offerUnits(byId("units"), refresh);
byId("deselect").onclick = () => select(null);
document.addEventListener("keydown", (event) => {
  if (event.key === "Escape") select(null);
  if (event.key === "/" && event.target !== byId("search")) {
    event.preventDefault();
    byId("search").focus();
  }
});
