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

// `isCut` says that the result has more rows than these, which sorting cannot take into account.
export function showRows(columns, arrived, isCut) {
  const size = Math.max(1, Math.min(PAGE_ROWS, Math.floor(PAGE_CELLS / columns.length)));
  const kinds = columns.map((column) => (NUMERIC.has(column.type) ? "number" : "text"));
  let rows = arrived;
  const headings = columns.map((column, index) => {
    const button = html("button", { type: "button", title: "Sort" }, column.name, html("small", {}, column.type));
    button.onclick = () => {
      sortBy(index);
      button.focus();
    };
    return html("th", { scope: "col", class: kinds[index] }, button);
  });

  // Up, then down, then as they came. NULLs stay last.
  function sortBy(index) {
    const order = { ascending: "descending", descending: null }[headings[index].ariaSort ?? ""];
    for (const heading of headings) heading.ariaSort = null;
    headings[index].ariaSort = order === undefined ? "ascending" : order;
    const sign = order === undefined ? 1 : -1;
    const compare = kinds[index] === "number" || columns[index].type === "mixed" ? compareNumbers : compareTexts;
    const inOrder = ({ [index]: a }, { [index]: b }) =>
      a === null || b === null ? (a === null) - (b === null) : sign * compare(a, b);
    rows = order === null ? arrived : [...arrived].sort(inOrder);
    turnTo(0);
  }

  function turnTo(start) {
    const page = rows.slice(start, start + size);
    const lines = page.map((row) => html("tr", {}, row.map((value, index) => cell(value, kinds[index]))));
    byId("rows").replaceChildren(html("table", {}, html("thead", {}, html("tr", {}, headings)), html("tbody", {}, lines)));
    byId("rows").scrollTop = 0;
    byId("page").textContent = `Rows ${count(start + 1)} to ${count(start + page.length)} of ${count(rows.length)}`;
    if (isCut && rows !== arrived) byId("page").append(". Only these are sorted; use ORDER BY for all.");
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

const compareTexts = (a, b) => (a < b ? -1 : a > b ? 1 : 0);

// Numbers are the text that was sent. Two long ids can be the same double, and NaN is the largest.
function compareNumbers(a, b) {
  const [x, y] = [Number(a), Number(b)];
  if (Number.isNaN(x) || Number.isNaN(y)) return Number.isNaN(x) - Number.isNaN(y) || compareTexts(a, b);
  const areWhole = /^-?\d+$/.test(a) && /^-?\d+$/.test(b);
  return x === y && areWhole ? compareTexts(BigInt(a), BigInt(b)) : compareTexts(x, y);
}

function cell(value, kind) {
  if (value === null) return html("td", { class: `${kind} null` }, "NULL");
  const text = String(value);
  const more = text.length - LONGEST_VALUE;
  return html("td", { class: kind }, more > 0 ? `${text.slice(0, LONGEST_VALUE)}… (${count(more)} more)` : text);
}
