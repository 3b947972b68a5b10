// A small chart on a canvas. Values beyond its range are drawn at the edge.

import { prepare, stroke, theme } from "../dom.js";
import { known } from "../format.js";
import { cross } from "../plan/symbols.js";

const MARGIN = { left: 30, right: 6, top: 7, bottom: 17 };

export class Chart {
  /** `across` and `up` are { low, high, ticks, label }; `up` may have a `scale`, such as a square root. */
  constructor(canvas, across, up) {
    const { context, width, height } = prepare(canvas, theme.panel);
    const place =
      ({ low, high, scale = (value) => value }, from, to) =>
      (value) =>
        from + ((to - from) * (scale(Math.max(low, Math.min(high, value))) - scale(low))) / (scale(high) - scale(low));
    Object.assign(this, { context, across, up });
    this.x = place(across, MARGIN.left, width - MARGIN.right);
    this.y = place(up, height - MARGIN.bottom, MARGIN.top);
    this.area(across.low, across.high, up.low, up.high, theme.ground, 1);
    for (const tick of up.ticks) this.level(tick, { colour: theme.rule });
    Object.assign(context, { fillStyle: theme.dim, textAlign: "right" });
    for (const tick of up.ticks) context.fillText(tick, MARGIN.left - 4, this.y(tick) + 3);
    context.textAlign = "center";
    for (const tick of across.ticks) {
      const label = across.label(tick);
      if (this.x(tick) + context.measureText(label).width / 2 < width)
        context.fillText(label, this.x(tick), height - 4);
    }
  }

  area(left, right, bottom, top, colour, alpha) {
    Object.assign(this.context, { fillStyle: colour, globalAlpha: alpha });
    this.context.fillRect(this.x(left), this.y(top), this.x(right) - this.x(left), this.y(bottom) - this.y(top));
    this.context.globalAlpha = 1;
  }

  level(value, style) {
    this.line([this.across.low, this.across.high], [value, value], style);
  }

  line(xs, ys, style) {
    stroke(this.context, style, () =>
      xs.forEach((x, row) => known(ys[row]) && this.context.lineTo(this.x(x), this.y(ys[row]))),
    );
  }

  /** `colourOf` is given each row's number. */
  dots(xs, ys, colourOf, [width, height]) {
    xs.forEach((x, row) => {
      this.context.fillStyle = colourOf(row);
      if (known(ys[row])) this.context.fillRect(this.x(x) - width / 2, this.y(ys[row]) - height / 2, width, height);
    });
  }

  crosses(xs, ys) {
    const style = { colour: theme.rejected, width: 1.25 };
    stroke(this.context, style, () =>
      xs.forEach((x, row) => known(ys[row]) && cross(this.context, this.x(x), this.y(ys[row]))),
    );
  }

  note(text) {
    Object.assign(this.context, { fillStyle: theme.dim, textAlign: "center" });
    this.context.fillText(text, this.x((this.across.low + this.across.high) / 2), MARGIN.top + 26);
  }
}
