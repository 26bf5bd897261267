// What the cache holds, a line for each table.

import { byId, bytes, count, counted, grouped, hint, html, total } from "./dom.js";

export function showContents({ objects, loading, used_bytes, capacity_bytes }) {
  const busy = loading.length ? `, ${count(loading.length)} loading` : "";
  byId("used").textContent = `${bytes(used_bytes)} of ${bytes(capacity_bytes)}${busy}`;
  byId("fill").value = capacity_bytes ? used_bytes / capacity_bytes : 0;
  const lines = [...grouped(objects, (each) => each.table)]
    .map(([table, own]) => ({ table, own, size: total(own, (each) => each.bytes) }))
    .sort((a, b) => b.size - a.size)
    .map(line);
  const headings = [
    html("th", { scope: "col" }, "Table and columns"),
    html("th", { scope: "col", class: "number" }, "Extent"),
    html("th", { scope: "col", class: "number" }, "Size"),
  ];
  const table = html("table", {}, html("thead", {}, html("tr", {}, headings)), html("tbody", {}, lines));
  byId("contents").replaceChildren(lines.length ? table : hint(used_bytes ? "No columns are loaded." : "Nothing is cached yet."));
}

function line({ table, own, size }) {
  const columns = [...new Set(own.map((each) => (each.column === "*" ? "all columns" : each.column)))];
  const cells = new Set(own.filter((each) => each.cell).map((each) => String(each.cell)));
  const fragments = own.filter((each) => each.fragment).length;
  const extents = [
    own.some((each) => !each.cell && !each.fragment) && "whole",
    cells.size && counted(cells.size, "cell"),
    fragments && counted(fragments, "fragment"),
  ];
  const held = own.some((each) => each.held) ? hint("by hand") : "";
  return html(
    "tr",
    {},
    html("td", {}, table, hint(columns.join(", "))),
    html("td", { class: "number" }, extents.filter(Boolean).join(", "), held),
    html("td", { class: "number" }, bytes(size)),
  );
}
