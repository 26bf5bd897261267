// The editor: running, explaining, sharing and downloading a statement.

import { describe, documentAt, exactResult, request } from "./api.js";
import { byId, bytes, count, counted, hint, html } from "./dom.js";
import { addressOf, copy, keepPlace, readPlace } from "./place.js";
import { clearRows, showRows } from "./rows.js";

const PREVIEW_ROWS = 1000;
const TYPING_MILLISECONDS = 400;
const SUFFIXES = { arrow: "arrows", votable: "vot" };

export function startEditor(afterQuery) {
  const sql = byId("sql");
  let running = null;
  let shown = null;
  let typing = null;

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
    keepPlace(shown);
    sessionStorage.removeItem("result");
    clearRows();
    byId("decisions").replaceChildren();
    byId("download").disabled = false;
    return shown;
  }

  const run = () =>
    attempt("Running…", async (signal) => {
      const started = performance.now();
      const statement = begin();
      const result = await exactResult({ ...statement, max_rows: PREVIEW_ROWS + 1 }, signal);
      const { rows, cost } = result;
      showResult(result);
      keepResult(statement, result);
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
      html("a", { href, download: `result.${SUFFIXES[format] ?? format}` }).click();
      setTimeout(() => URL.revokeObjectURL(href), 60_000);
      return `Downloaded ${bytes(file.size)}.`;
    });

  byId("share").onclick = async () => {
    const link = byId("link");
    link.value = addressOf(written());
    link.hidden = await copy(link.value);
    if (!link.hidden) link.focus();
    byId("status").textContent = link.hidden ? "The link is copied. It holds no token." : "Copy the link above.";
  };

  function restore() {
    const place = readPlace();
    if (place.sql === undefined) return;
    sql.value = place.sql;
    byId("dialect").value = place.dialect ?? "";
    if (byId("dialect").selectedIndex < 0) byId("dialect").value = "";
    const kept = JSON.parse(sessionStorage.getItem("result"));
    const isKept = kept && JSON.stringify(kept.statement) === JSON.stringify(written());
    shown = isKept ? kept.statement : null;
    byId("download").disabled = !isKept;
    clearRows();
    byId("decisions").replaceChildren();
    if (isKept) showResult(kept.result);
    byId("status").textContent = isKept ? "As it was when the query last ran." : "Run the query to see its rows.";
  }

  restore();
  addEventListener("hashchange", restore);
  byId("ask").oninput = () => {
    byId("link").hidden = true;
    // Browsers limit how often the address may change.
    clearTimeout(typing);
    typing = setTimeout(() => keepPlace(written()), TYPING_MILLISECONDS);
  };
  byId("ask").onsubmit = (event) => {
    event.preventDefault();
    run();
  };
  byId("cancel").onclick = () => running?.abort();
  document.addEventListener("keydown", (event) => {
    if (byId("token-dialog").open || !byId("operations").hidden) return;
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

function showResult({ subqueries, columns, rows }) {
  showDecisions(subqueries, (each) => `${counted(each.rows, "row")}, ${bytes(each.sequence_bytes)}`);
  showRows(columns, rows.slice(0, PREVIEW_ROWS), rows.length > PREVIEW_ROWS);
}

function keepResult(statement, result) {
  try {
    sessionStorage.setItem("result", JSON.stringify({ statement, result }));
  } catch {
    // It is larger than the browser keeps, so a reload brings back only the statement.
  }
}

function showDecisions(subqueries, sizeOf) {
  const items = subqueries.map((each) => {
    const decision = html("span", { class: `decision ${each.decision}` }, each.decision);
    const summary = html("summary", {}, hint(sizeOf(each)), decision, html("b", {}, each.site), each.reason);
    return html("li", {}, html("details", {}, summary, html("pre", {}, each.sql)));
  });
  byId("decisions").replaceChildren(...items);
}
