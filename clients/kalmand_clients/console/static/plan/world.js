// The plane that tracks are drawn in: metres, Web Mercator, or value against time.

const RADIUS = 6378137;
const RADIAN = Math.PI / 180;
export const EQUATOR = 2 * Math.PI * RADIUS;

export const mercator = {
  u: (lon) => RADIUS * RADIAN * lon,
  v: (lat) => RADIUS * Math.asinh(Math.tan(RADIAN * Math.max(-89.9, Math.min(89.9, lat)))),
  lon: (u) => u / RADIUS / RADIAN,
  lat: (v) => Math.atan(Math.sinh(v / RADIUS)) / RADIAN,
};

/** `u` and `v` place a point; `stretch` is how many world units a metre takes at `v`. */
export const WORLDS = {
  plane: { name: "plane", u: (t, x) => x, v: (x, y) => y, stretch: () => 1 },
  line: { name: "line", u: (t) => t, v: (x) => x, stretch: () => 1 },
  geo: { name: "geo", u: (t, x) => mercator.u(x), v: (x, y) => mercator.v(y), stretch: (v) => Math.cosh(v / RADIUS) },
};

/** `u` moved by whole turns of the globe to lie nearest `centre`. */
export const nearest = (u, centre) => u - EQUATOR * Math.round((u - centre) / EQUATOR);
