// The newest raw detections of each sensor, which fade as they age.

const KEPT = 5000;
const LIFE_MS = 30_000;
const COLOURS = ["#e8dcc0", "#7fa8ff", "#b5e061", "#ff9d66", "#5fe0cf", "#d9a3c7"];

export const sensorColour = (number) => COLOURS[number % COLOURS.length];

export class Detections {
  hidden = new Set(); // of sensors' numbers
  #rows = new Float64Array(4 * KEPT); // a ring of sensor, time of arrival, u, v
  #end = 0;

  /** `rows` are sensor, t, x, y. */
  add(rows, world) {
    const now = performance.now();
    for (let at = Math.max(0, rows.length - 4 * KEPT); at < rows.length; at += 4) {
      const place = 4 * (this.#end++ % KEPT);
      this.#rows[place] = rows[at];
      this.#rows[place + 1] = now;
      this.#rows[place + 2] = world.u(rows[at + 1], rows[at + 2]);
      this.#rows[place + 3] = world.v(rows[at + 2], rows[at + 3]);
    }
  }

  draw(context, camera) {
    const [rows, now] = [this.#rows, performance.now()];
    let sensor = null;
    for (let back = 0; back < Math.min(this.#end, KEPT); back++) {
      const at = 4 * ((this.#end - 1 - back) % KEPT);
      const age = Math.max((now - rows[at + 1]) / LIFE_MS, back / KEPT);
      if (age >= 1) break;
      const x = camera.x(camera.near(rows[at + 2]));
      const y = camera.y(rows[at + 3]);
      if (!(x > 0 && x < camera.width && y > 0 && y < camera.height) || this.hidden.has(rows[at])) continue;
      if (rows[at] !== sensor) context.fillStyle = sensorColour((sensor = rows[at]));
      context.globalAlpha = 0.85 * (1 - age);
      context.fillRect(Math.round(x) - 1, Math.round(y) - 1, 2, 2);
    }
    context.globalAlpha = 1;
  }
}
