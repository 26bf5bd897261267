// Bytes so far against queries so far, with and without the cache. The gap is the saving.

import { byId, bytes, count, svg, ticks } from "./dom.js";

const [LEFT, RIGHT, TOP, BOTTOM] = [48, 372, 8, 120];

export function showSavings({ history }) {
  const chart = byId("savings");
  const points = [{ queries: 0, sequence_bytes: 0, bypass_bytes: 0, fetch_bytes: 0 }, ...history];
  const last = points.at(-1);
  const moved = (point) => point.bypass_bytes + point.fetch_bytes;
  if (!last.queries) {
    chart.setAttribute("aria-label", "No query has run yet.");
    chart.replaceChildren(svg("text", { x: 190, y: 75, "text-anchor": "middle" }, "No query has run yet."));
    return;
  }
  const highest = Math.max(10, last.sequence_bytes, moved(last));
  const x = (queries) => LEFT + ((RIGHT - LEFT) * queries) / last.queries;
  const y = (size) => BOTTOM - ((BOTTOM - TOP) * size) / highest;
  const without = points.map((point) => `${x(point.queries)},${y(point.sequence_bytes)}`);
  const cached = points.map((point) => `${x(point.queries)},${y(moved(point))}`);
  const levels = ticks(0, highest, 5);
  const since = new Date(1000 * history[0].time).toLocaleString("en-GB", { dateStyle: "medium", timeStyle: "short" });
  chart.setAttribute(
    "aria-label",
    `Moved ${bytes(moved(last))}, against ${bytes(last.sequence_bytes)} with no cache.`,
  );
  chart.replaceChildren(
    svg("path", { class: "grid", d: levels.map((size) => `M${LEFT} ${y(size)}H${RIGHT}`).join("") }),
    svg("polygon", { class: "gap", points: [...without, ...[...cached].reverse()].join(" ") }),
    svg("polyline", { class: "sequence", points: without.join(" ") }),
    svg("polyline", { class: "total", points: cached.join(" ") }),
    ...levels.map((size) => svg("text", { x: LEFT - 6, y: y(size) + 3, "text-anchor": "end" }, bytes(size))),
    ...ticks(0, last.queries, 5)
      .filter(Number.isInteger)
      .map((n) => svg("text", { x: x(n), y: BOTTOM + 13, "text-anchor": x(n) > RIGHT - 20 ? "end" : "middle" }, count(n))),
    svg("text", { x: (LEFT + RIGHT) / 2, y: 147, "text-anchor": "middle" }, `queries since ${since}`),
  );
}
