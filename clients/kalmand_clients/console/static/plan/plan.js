// The plan view: its camera, its controls and the order of its layers.

import { Backdrop } from "./backdrop.js";
import { Camera } from "./camera.js";
import { byId, element, prepare, setText, theme } from "../dom.js";
import { encounter } from "../encounter.js";
import { STATES, duration } from "../format.js";
import { listen } from "./gestures.js";
import { describePlace, drawGrid, drawScaleBar } from "./grid.js";
import { drawTracks } from "./symbols.js";

export class Plan {
  camera = new Camera();
  layers = {};
  tiles = null;
  credit = "";
  backdrop = new Backdrop(() => this.invalidate());
  #mode = "fit"; // or "follow", or "free"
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

  /** Brings both tracks of an approach into view, with their closest point; or a track near a zone. */
  showAlert(alert) {
    const meeting = encounter(alert, this.store);
    if (!meeting) return alert.profile === this.store.profile && this.setMode("follow");
    this.setMode("free");
    this.draw(); // the selection's panel has just changed the plan's size
    this.camera.fit([...meeting.tracks, ...meeting.ends.map(([u, v]) => ({ u, v }))]);
    this.camera.zoom(0.6);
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
    const tiles = onEarth ? this.tiles : null;
    tiles?.draw(context, camera);
    const inZones = store.alerts.rows.filter(({ kind, profile }) => kind === "zone" && profile === store.profile);
    const alarmed = [...new Set(inZones.map(({ other }) => other))].sort();
    backdrop.draw(context, camera, { showMap: this.layers.map, withLand: !tiles, zones: store.zones, alarmed });
    const coast = backdrop.hasCoast ? "Coast: GSHHG" : "For a coastline: pip install 'kalmand[map]'";
    setText(byId("credit"), tiles ? this.credit : onEarth ? coast : "");
  }

  #aim() {
    const { camera, store } = this;
    if (this.#mode === "fit") {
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

  #pick(x, y) {
    let [best, least] = [null, 18];
    for (const { id, sx, sy } of this.#visible) {
      const distance = Math.hypot(sx - x, sy - y);
      if (distance < least) [best, least] = [id, distance];
    }
    return best;
  }
}
