// Building the page. Text only ever becomes a text node, so no name or value can be markup.

export const byId = (id) => document.getElementById(id);

export const html = (tag, attributes, ...children) =>
  filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  for (const child of children.flat()) element.append(child);
  return element;
}

export const hint = (text) => html("span", { class: "hint" }, text);

export const count = (number) => Number(number).toLocaleString("en");

export const counted = (number, noun) => `${count(number)} ${noun}${Number(number) === 1 ? "" : "s"}`;

export function bytes(number) {
  const units = ["B", "kB", "MB", "GB", "TB", "PB"];
  let size = Number(number);
  let unit = 0;
  for (; Math.abs(size) >= 999.5 && unit < units.length - 1; unit++) size /= 1000;
  return `${Number(size.toPrecision(3))} ${units[unit]}`;
}

export function grouped(items, keyOf) {
  const groups = new Map();
  for (const item of items) {
    const key = keyOf(item);
    if (!groups.has(key)) groups.set(key, []);
    groups.get(key).push(item);
  }
  return groups;
}

export const total = (items, valueOf) => items.reduce((sum, item) => sum + Number(valueOf(item)), 0);

// Round values from `low` to `high`, no more than `most` steps apart.
export function ticks(low, high, most) {
  const rough = (high - low) / most;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = [1, 2, 5, 10].map((factor) => factor * power).find((each) => each >= rough);
  const values = [];
  for (let n = Math.ceil(low / step); n * step <= high; n++) {
    values.push(Number((n * step).toPrecision(12)));
  }
  return values;
}

export const moment = (seconds) =>
  new Date(1000 * seconds).toLocaleString("en-GB", { day: "numeric", month: "short", hour: "2-digit", minute: "2-digit", second: "2-digit" });

// A table of rows of cells. A heading that starts with # is that of a column of numbers.
export function listing(headings, rows) {
  const kinds = headings.map((heading) => (heading.startsWith("#") ? "number" : "text"));
  const head = headings.map((heading, n) => html("th", { scope: "col", class: kinds[n] }, heading.replace(/^#/, "")));
  const lines = rows.map((cells) => html("tr", {}, cells.map((cell, n) => html("td", { class: kinds[n] }, cell))));
  return html("table", {}, html("thead", {}, html("tr", {}, head)), html("tbody", {}, lines));
}
