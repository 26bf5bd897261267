// The editor: running, explaining and downloading a statement.

import { describe, documentAt, exactResult, request } from "./api.js";
import { byId, bytes, count, counted, hint, html } from "./dom.js";
import { clearRows, showRows } from "./rows.js";

const PREVIEW_ROWS = 1000;

export function startEditor(afterQuery) {
  const sql = byId("sql");
  let running = null;
  let shown = null;

  const written = () => ({ sql: sql.value, dialect: byId("dialect").value || null });

  // One thing runs at a time. Dropping its connection cancels it at the sites.
  async function attempt(status, work) {
    running?.abort();
    const mine = (running = new AbortController());
    byId("error").textContent = "";
    byId("status").textContent = status;
    byId("cancel").hidden = false;
    let outcome;
    try {
      outcome = await work(mine.signal);
    } catch (error) {
      outcome = mine.signal.aborted ? "Cancelled." : "Failed.";
      if (!mine.signal.aborted) byId("error").textContent = describe(error);
    }
    if (running !== mine) return;
    running = null;
    byId("status").textContent = outcome;
    if (document.activeElement === byId("cancel")) sql.focus();
    byId("cancel").hidden = true;
    afterQuery();
  }

  function begin() {
    shown = written();
    clearRows();
    byId("decisions").replaceChildren();
    byId("download").disabled = false;
    return shown;
  }

  const run = () =>
    attempt("Running…", async (signal) => {
      const started = performance.now();
      const result = await exactResult({ ...begin(), max_rows: PREVIEW_ROWS + 1 }, signal);
      const { rows, cost } = result;
      showDecisions(result.subqueries, (each) => `${counted(each.rows, "row")}, ${bytes(each.sequence_bytes)}`);
      showRows(result.columns, rows.slice(0, PREVIEW_ROWS));
      const size =
        rows.length > PREVIEW_ROWS ? `First ${count(PREVIEW_ROWS)} rows (download for all)` : counted(rows.length, "row");
      const moved = bytes(Number(cost.bypass_bytes) + Number(cost.fetch_bytes));
      return `${size} in ${count(Math.round(performance.now() - started))} ms · ${moved} moved`;
    });

  byId("explain").onclick = () =>
    attempt("Planning…", async (signal) => {
      const plan = await documentAt("explain", { body: begin(), signal });
      showDecisions(plan.subqueries, (each) => `about ${counted(each.estimated_rows, "row")}, ${bytes(each.estimated_bytes)}`);
      return "The decisions are expected ones. Nothing was run.";
    });

  byId("download").onclick = () =>
    attempt("Downloading…", async (signal) => {
      const spreadsheet = byId("format").value === "spreadsheet";
      const format = spreadsheet ? "csv" : byId("format").value;
      const response = await request("query", { body: { ...shown, format, spreadsheet }, signal });
      const file = await response.blob();
      const href = URL.createObjectURL(file);
      html("a", { href, download: `result.${format === "arrow" ? "arrows" : format}` }).click();
      setTimeout(() => URL.revokeObjectURL(href), 60_000);
      return `Downloaded ${bytes(file.size)}.`;
    });

  byId("ask").onsubmit = (event) => {
    event.preventDefault();
    run();
  };
  byId("cancel").onclick = () => running?.abort();
  document.addEventListener("keydown", (event) => {
    if (byId("token-dialog").open) return;
    if (event.key === "Escape") running?.abort();
    if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) {
      event.preventDefault();
      run();
    }
  });

  return {
    run(statement) {
      sql.value = statement;
      byId("dialect").value = "";
      run();
    },
    insert(text) {
      sql.setRangeText(text, sql.selectionStart, sql.selectionEnd, "end");
      sql.focus();
    },
  };
}

function showDecisions(subqueries, sizeOf) {
  const items = subqueries.map((each) => {
    const decision = html("span", { class: `decision ${each.decision}` }, each.decision);
    const summary = html("summary", {}, hint(sizeOf(each)), decision, html("b", {}, each.site), each.reason);
    return html("li", {}, html("details", {}, summary, html("pre", {}, each.sql)));
  });
  byId("decisions").replaceChildren(...items);
}
