// The plan view: its camera, its controls and the order of its layers.

import { Backdrop } from "./backdrop.js";
import { Camera } from "./camera.js";
import { byId, element, prepare, setText, theme } from "../dom.js";
import { alertKey, encounter } from "../encounter.js";
import { STATES, duration } from "../format.js";
import { listen } from "./gestures.js";
import { describePlace, drawGrid, drawScaleBar } from "./grid.js";
import { drawTracks } from "./symbols.js";

const MARGIN = 30;

export class Plan {
  camera = new Camera();
  layers = {};
  tiles = null;
  credit = "";
  backdrop = new Backdrop(() => this.invalidate());
  #mode = "fit"; // or "follow", "pair" or "free"
  #wanted = null; // a selection that is yet to be shown: its `profile`, and any `alert`
  #pair = null; // the alert whose two tracks are kept in view
  #settled = false;
  #visible = [];
  #pending = false;
  #note = element("li");

  constructor(store, onSelect) {
    this.store = store;
    this.canvas = byId("plan-canvas");
    this.camera.world = store.world;
    const zoom = (factor, x, y) => {
      const following = this.#mode === "follow";
      this.camera.zoom(factor, x, y);
      if (following) this.invalidate();
      else this.setMode("free");
    };
    listen(this.canvas, {
      zoom,
      pan: (dx, dy) => {
        this.camera.pan(dx, dy);
        this.setMode("free");
      },
      tap: (x, y) => onSelect(this.#pick(x, y)),
      hover: (x, y) => setText(byId("pointer"), describePlace(this.camera, x, y)),
      fit: () => this.setMode("fit"),
    });
    byId("zoom-in").onclick = () => zoom(1.6);
    byId("zoom-out").onclick = () => zoom(1 / 1.6);
    byId("fit").onclick = () => this.setMode("fit");
    byId("follow").onclick = () => this.setMode(this.#mode === "follow" ? "free" : "follow");
    byId("whole-past").onclick = () => {
      this.setMode("free");
      const [, u, v] = store.past;
      this.camera.fit([{ u, v, trail: store.past, sigma: store.selected?.sigma }], { paths: true });
    };
    for (const button of byId("layers").children) {
      this.layers[button.dataset.layer] = true;
      button.onclick = () => {
        button.ariaPressed = this.layers[button.dataset.layer] = !this.layers[button.dataset.layer];
        this.invalidate();
      };
    }
    const entries = {
      ...STATES,
      rejected: { symbol: "×", label: "rejected" },
      smoothed: { symbol: "━", label: "smoothed" },
      alert: { symbol: "◯", label: "alert" },
    };
    const items = Object.entries(entries).map(([name, { symbol, label }]) =>
      element("li", "", element("b", name, symbol), label),
    );
    byId("legend").append(...items, this.#note);
    new ResizeObserver(() => this.draw()).observe(this.canvas);
  }

  setMode(mode) {
    this.#mode = mode;
    this.#settled = false;
    byId("fit").ariaPressed = mode === "fit";
    byId("follow").ariaPressed = mode === "follow";
    this.invalidate();
  }

  /** Brings the new selection into view once its profile is on show. An alert's tracks are kept there. */
  showSelection(profile, alert = null) {
    this.#wanted = this.store.selectedId === null ? null : { profile, alert };
    if (this.#mode === "follow" || this.#mode === "pair") this.setMode("free");
    this.invalidate();
  }

  invalidate() {
    if (this.#pending) return;
    this.#pending = true;
    requestAnimationFrame(() => {
      this.#pending = false;
      this.draw();
    });
  }

  draw() {
    const { camera, store } = this;
    const { context, width, height } = prepare(this.canvas, theme.ground);
    if (!width || !height) return;
    Object.assign(camera, { width, height, world: store.world });
    this.#aim();
    this.#drawGround(context);
    drawGrid(context, camera);
    const { visible, seconds, crowded } = drawTracks(context, camera, store, this.layers);
    drawScaleBar(context, camera);
    this.#visible = visible;
    setText(this.#note, crowded ? "zoom in for trails and leaders" : seconds ? `leaders ${duration(seconds)}` : "");
  }

  #drawGround(context) {
    const { camera, store, backdrop } = this;
    const onEarth = this.layers.map && store.world.name === "geo";
    const tiles = onEarth && this.tiles?.draw(context, camera) ? this.tiles : null;
    const hasFailed = onEarth && this.tiles && !tiles;
    setText(byId("map-notice"), hasFailed ? `No map tiles come from ${new URL(this.tiles.template).host}.` : "");
    const inZones = store.alerts.rows.filter(({ kind, profile }) => kind === "zone" && profile === store.profile);
    const alarmed = [...new Set(inZones.map(({ other }) => other))].sort();
    backdrop.draw(context, camera, { showMap: this.layers.map, withLand: !tiles, zones: store.zones, alarmed });
    const coast = backdrop.hasCoast ? "Coast: GSHHG" : "For a coastline: pip install 'kalmand[map]'";
    setText(byId("credit"), tiles ? this.credit : onEarth ? coast : "");
  }

  #aim() {
    const { camera, store } = this;
    if (this.#wanted?.profile === store.profile && store.selected) this.#show(this.#wanted);
    if (this.#mode === "follow" && !store.selected && store.hasEnded) this.setMode("free");
    if (this.#mode === "pair") {
      const current = store.alerts.rows.find((alert) => alertKey(alert) === alertKey(this.#pair));
      const meeting = encounter(current ?? { ...this.#pair, clearing: true }, store);
      if (meeting) camera.fit([...meeting.tracks, ...meeting.ends], { lazily: this.#settled, share: 0.6 });
      this.#settled = Boolean(meeting);
    } else if (this.#mode === "fit") {
      const paths = store.tracks.size < (store.world.name === "line" ? 200 : 6);
      camera.fit([...store.tracks.values()], { paths, lazily: this.#settled });
      this.#settled = store.tracks.size > 0;
    } else if (this.#mode === "follow" && store.selected) {
      if (!this.#settled) {
        camera.fit([{ ...store.selected, trail: store.selected.trail.slice(-3 * 40) }], { paths: true });
        camera.zoom(0.55); // the track moves to the centre, and its trail must still fit
      }
      this.#settled = true;
      Object.assign(camera, { u: store.selected.u, v: store.selected.v });
    }
  }

  #show({ alert }) {
    const { camera, store } = this;
    const [x, y] = [camera.x(camera.near(store.selected.u)), camera.y(store.selected.v)];
    const isInView = x > MARGIN && x < camera.width - MARGIN && y > MARGIN && y < camera.height - MARGIN;
    [this.#wanted, this.#pair] = [null, alert];
    if (alert) this.setMode(encounter(alert, store) ? "pair" : "follow");
    else if (!isInView && this.#mode !== "fit") Object.assign(camera, { u: store.selected.u, v: store.selected.v });
  }

  #pick(x, y) {
    let [best, least] = [null, 18];
    for (const { id, sx, sy } of this.#visible) {
      const distance = Math.hypot(sx - x, sy - y);
      if (distance < least) [best, least] = [id, distance];
    }
    return best;
  }
}
