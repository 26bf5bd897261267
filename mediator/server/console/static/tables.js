// The list of tables. A table's columns are drawn when it is opened.

import { byId, grouped, hint, html } from "./dom.js";

const MOST_TABLES = 500;

// Names that need quotes although they are plain words.
const KEYWORD = /^(all|and|any|as|asc|between|by|case|cast|check|column|cross|current_\w+|default|desc|distinct|else|end|except|exists|false|fetch|for|from|full|group|having|in|index|inner|intersect|interval|into|is|join|left|like|limit|natural|not|null|offset|on|or|order|outer|right|select|set|table|then|top|true|union|unique|user|using|values|when|where|window|with)$/i;

const quoted = (name) =>
  /^[A-Za-z_]\w*$/.test(name) && !KEYWORD.test(name) ? name : `"${name.replaceAll('"', '""')}"`;

let states = {};

// Only a site that is not up is marked.
export function showStates(sites = states) {
  states = sites;
  for (const badge of byId("tables").querySelectorAll(".state")) {
    const state = sites[badge.dataset.site]?.state ?? "up";
    badge.className = `state ${state}`;
    badge.textContent = state === "up" ? "" : state;
  }
}

export function showTables(catalogue, editor) {
  const draw = () => {
    const wanted = byId("filter").value.trim().toLowerCase();
    const fits = (name) => name.toLowerCase().includes(wanted);
    const found = catalogue.tables
      .map((table) => ({ ...table, columns: table.columns.filter((c) => fits(table.table) || fits(c.name)) }))
      .filter((table) => table.columns.length);
    const sites = [...grouped(found.slice(0, MOST_TABLES), (table) => table.site)];
    byId("tables").replaceChildren(
      ...sites.flatMap(([site, tables]) => [
        html("h3", {}, site, hint(catalogue.sites[site]), html("span", { class: "state", "data-site": site })),
        ...tables.map((table) => entry(table, editor)),
      ]),
      hint(found.length > MOST_TABLES ? "Type a name to find the others." : found.length ? "" : "No table."),
    );
    showStates();
  };
  byId("filter").oninput = draw;
  draw();
}

function entry(table, editor) {
  const parts = [table.schema, table.name].filter(Boolean);
  const details = html("details", {}, html("summary", { title: table.table }, parts.join(".")));
  const fill = () => {
    const sample = html("button", { type: "button", class: "sample" }, "Show 100 rows");
    sample.onclick = () => editor.run(`SELECT TOP 100 * FROM ${[table.site, ...parts].map(quoted).join(".")}`);
    const columns = table.columns.map((column) => {
      const facts = [table.key.includes(column.name) && "key", column.type, column.unit];
      const title = column.description || column.declared;
      const name = html("code", {}, column.name);
      const button = html("button", { type: "button", title }, name, hint(facts.filter(Boolean).join(" · ")));
      button.onclick = () => editor.insert(quoted(column.name));
      return html("li", {}, button);
    });
    details.append(html("div", {}, html("p", { class: "hint" }, table.description), sample, html("ul", {}, columns)));
  };
  details.addEventListener("toggle", fill, { once: true });
  return details;
}
