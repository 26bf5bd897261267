// A result's rows, a page at a time, so that the page stays quick however wide they are.

import { byId, count, html } from "./dom.js";

const PAGE_ROWS = 100;
const PAGE_CELLS = 5000;
const LONGEST_VALUE = 500;
const NUMERIC = new Set(["integer", "float", "decimal"]);

export function clearRows() {
  byId("rows").replaceChildren();
  byId("pager").hidden = true;
}

export function showRows(columns, rows) {
  const size = Math.max(1, Math.min(PAGE_ROWS, Math.floor(PAGE_CELLS / columns.length)));
  const kinds = columns.map((column) => (NUMERIC.has(column.type) ? "number" : "text"));
  const headings = columns.map((column, index) =>
    html("th", { scope: "col", class: kinds[index] }, column.name, html("small", {}, column.type)),
  );

  function turnTo(start) {
    const page = rows.slice(start, start + size);
    const lines = page.map((row) => html("tr", {}, row.map((value, index) => cell(value, kinds[index]))));
    byId("rows").replaceChildren(html("table", {}, html("thead", {}, html("tr", {}, headings)), html("tbody", {}, lines)));
    byId("rows").scrollTop = 0;
    byId("page").textContent = `Rows ${count(start + 1)} to ${count(start + page.length)} of ${count(rows.length)}`;
    for (const [id, target] of [["previous", start - size], ["next", start + size]]) {
      const possible = target >= 0 && target < rows.length;
      // A button that is really disabled would drop the keyboard's focus.
      byId(id).setAttribute("aria-disabled", !possible);
      byId(id).onclick = () => possible && turnTo(target);
    }
  }

  byId("pager").hidden = rows.length <= size;
  turnTo(0);
}

function cell(value, kind) {
  if (value === null) return html("td", { class: `${kind} null` }, "NULL");
  const text = String(value);
  const more = text.length - LONGEST_VALUE;
  return html("td", { class: kind }, more > 0 ? `${text.slice(0, LONGEST_VALUE)}… (${count(more)} more)` : text);
}
