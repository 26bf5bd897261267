// What each cube's fragments have saved, in bytes and time together.

import { byId, bytes, count, counted, hint, html } from "./dom.js";

export function showCubes({ cubes = {} }) {
  const lines = Object.entries(cubes).map(([name, cube]) =>
    html(
      "tr",
      {},
      html("td", {}, `${name} `, hint(`${counted(cube.fragments, "fragment")}, ${bytes(cube.used_bytes)}`)),
      html("td", { class: "number" }, `${count(cube.hits)} of ${count(cube.queries)}`),
      html("td", { class: "number" }, cube.dcsr === null ? "–" : `${Math.round(100 * cube.dcsr)}%`),
    ),
  );
  const headings = [
    html("th", { scope: "col" }, "Cube"),
    html("th", { scope: "col", class: "number" }, "Hits"),
    html("th", { scope: "col", class: "number" }, "Cost saved (DCSR)"),
  ];
  byId("cubes").hidden = !lines.length;
  byId("cube-figures").replaceChildren(html("table", {}, html("thead", {}, html("tr", {}, headings)), html("tbody", {}, lines)));
}
