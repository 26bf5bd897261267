// The cached cells, in right ascension and declination. East is to the left, as on the sky.

import { byId, count, counted, grouped, html, svg, ticks } from "./dom.js";

const WIDTH = 380;
const HEIGHT = 190;
const SHADES = 4;
const WHOLE_SKY = { ra: 180, dec: 0, scale: WIDTH / 360 };

export function showSky({ objects }) {
  // A cell of level -1 holds the rows that have no position.
  const placed = objects.filter((each) => each.cell && each.cell[0] >= 0);
  const choice = byId("sky-table");
  const names = ["", ...new Set(placed.map((each) => each.table))];
  if (String(names) !== String([...choice.options].map((option) => option.value)) || !choice.length) {
    const chosen = names.includes(choice.value) ? choice.value : "";
    choice.replaceChildren(...names.map((name) => html("option", { value: name }, name || "All tables")));
    choice.value = chosen;
  }
  choice.onchange = byId("whole-sky").onchange = () =>
    draw(placed.filter((each) => !choice.value || each.table === choice.value));
  choice.onchange();
}

function draw(objects) {
  const cells = [...grouped(objects, (each) => String(each.cell)).values()].map((own) => ({
    bounds: own[0].bounds,
    columns: own.length,
  }));
  const view = cells.length && !byId("whole-sky").checked ? fitted(cells) : WHOLE_SKY;
  const x = (ra) => WIDTH / 2 - (ra - view.ra) * view.scale;
  const y = (dec) => HEIGHT / 2 - (dec - view.dec) * view.scale;
  const most = cells.reduce((highest, cell) => Math.max(highest, cell.columns), 1);
  const patches = [...grouped(cells, (cell) => Math.ceil((SHADES * cell.columns) / most))].map(([shade, own]) => {
    const d = own.map(({ bounds: [ra0, ra1, dec0, dec1] }) => `M${x(ra0)} ${y(dec0)}H${x(ra1)}V${y(dec1)}H${x(ra0)}Z`);
    return svg("path", { class: "cells", d: d.join(""), "fill-opacity": (0.8 * shade) / SHADES });
  });
  const [across, up] = [WIDTH / 2 / view.scale, HEIGHT / 2 / view.scale];
  const ras = ticks(Math.max(0, view.ra - 0.9 * across), Math.min(360, view.ra + 0.85 * across), 7);
  const decs = ticks(Math.max(-90, view.dec - 0.8 * up), Math.min(90, view.dec + 0.85 * up), 5);
  const grid = [...ras.map((ra) => `M${x(ra)} 0V${HEIGHT}`), ...decs.map((dec) => `M0 ${y(dec)}H${WIDTH}`)];
  byId("sky").replaceChildren(
    svg("path", { class: "grid", d: grid.join("") }),
    ...patches,
    ...ras.map((ra) => svg("text", { x: x(ra), y: HEIGHT - 4, "text-anchor": "middle" }, `${ra}°`)),
    ...decs.map((dec) => svg("text", { x: 4, y: y(dec) - 3 }, `${dec > 0 ? "+" : ""}${dec}°`)),
  );
  byId("sky-caption").textContent = cells.length
    ? `${counted(cells.length, "cell")} by RA and Dec. The brightest have ${count(most)} cached column${most > 1 ? "s" : ""}.`
    : "No cell is cached. Columns that are cached whole are not drawn.";
}

function fitted(cells) {
  const edge = (side, pick) => cells.map((cell) => cell.bounds[side]).reduce((a, b) => pick(a, b));
  const [ra0, ra1, dec0, dec1] = [edge(0, Math.min), edge(1, Math.max), edge(2, Math.min), edge(3, Math.max)];
  const scale = 0.8 * Math.min(WIDTH / (ra1 - ra0), HEIGHT / (dec1 - dec0));
  return scale > WHOLE_SKY.scale ? { ra: (ra0 + ra1) / 2, dec: (dec0 + dec1) / 2, scale } : WHOLE_SKY;
}
