// Starts the console, and keeps its figures current while it is in view.

import { showAnswers } from "./answers.js";
import { askForToken, describe, documentAt } from "./api.js";
import { showCluster } from "./cluster.js";
import { showContents } from "./contents.js";
import { showCubes } from "./cubes.js";
import { byId, bytes, count, counted } from "./dom.js";
import { startOperations } from "./operations.js";
import { showPeers } from "./peers.js";
import { keepPlace, readPlace } from "./place.js";
import { startEditor } from "./query.js";
import { showSavings } from "./savings.js";
import { showSky } from "./sky.js";
import { showStates, showTables } from "./tables.js";

const POLL_MILLISECONDS = { query: 5000, operations: 2000 };

const editor = startEditor(() => refresh({ quiet: true }));
const operations = startOperations(() => refresh({ quiet: true }));
let view = "query";
let drawn = null;
let listedSites = null;
let latest = 0;

async function refresh(options) {
  const turn = ++latest;
  try {
    const stats = await documentAt("stats", options);
    // A reload of the settings may add or remove a site.
    const sites = String(Object.keys(stats.sites).filter((name) => stats.sites[name].state));
    if (sites !== listedSites) {
      const catalogue = await documentAt("tables", options);
      showTables(catalogue, editor);
      operations.offer(catalogue);
      listedSites = sites;
    }
    showFigures(stats);
    showStates(stats.sites);
    if (view === "operations") await operations.refresh(stats, await documentAt("user", options));
    // The other documents cost more to make, and change only when the figures do.
    if (JSON.stringify(stats) === drawn) return;
    const [contents, history] = await Promise.all(["cache", "history"].map((route) => documentAt(route, options)));
    if (turn < latest && drawn !== null) return;
    showContents(contents);
    showAnswers(stats, contents);
    showCubes(stats);
    showPeers(stats);
    showCluster(stats);
    showSky(contents);
    showSavings(history);
    drawn = JSON.stringify(stats);
  } catch (error) {
    byId("policy").textContent = error.status === 401 ? "A token is needed." : describe(error);
  }
}

function showFigures(stats) {
  const saved = stats.sequence_bytes - stats.total_bytes;
  const share = stats.sequence_bytes ? ` (${count(Math.round((100 * saved) / stats.sequence_bytes))}%)` : "";
  const policy = `policy ${stats.policy}, by ${stats.granularity}`;
  if (byId("policy").textContent !== policy) byId("policy").textContent = policy;
  byId("figure-queries").textContent = count(stats.queries);
  byId("figure-sequence").textContent = bytes(stats.sequence_bytes);
  byId("figure-total").textContent = bytes(stats.total_bytes);
  byId("figure-saved").textContent = bytes(saved) + (saved > 0 ? share : "");
  byId("figure-saved").classList.toggle("loss", saved < 0);
  for (const kind of ["kept", "loaded", "packed", "fetch"]) byId(`split-${kind}`).textContent = bytes(stats[`${kind}_bytes`]);
  const troubled = Object.values(stats.sites).filter((site) => site.state && site.state !== "up").length;
  const differences = stats.audits?.stopped_forms ?? 0;
  byId("trouble").hidden = !troubled && !differences;
  byId("trouble").textContent = troubled ? counted(troubled, "site") : counted(differences, "audit");
}

function turnTo(chosen) {
  view = chosen === "operations" ? chosen : "query";
  for (const name of ["query", "operations"]) byId(`view-${name}`).setAttribute("aria-pressed", name === view);
  for (const part of document.querySelectorAll("nav, main, .skip")) part.hidden = view !== "query";
  byId("operations").hidden = view === "query";
}

for (const name of ["query", "operations"]) {
  byId(`view-${name}`).onclick = () => {
    turnTo(name);
    keepPlace({ view: name === "query" ? "" : name });
    refresh();
  };
}

// A link that is pasted over this page's address does not load the page again.
addEventListener("hashchange", () => turnTo(readPlace().view));
turnTo(readPlace().view);

document.querySelector(".skip").onclick = (event) => {
  event.preventDefault();
  byId("sql").focus();
};
byId("tap-address").value = new URL("tap", location.origin + location.pathname).href;
for (const id of ["tap-address", "link"]) byId(id).onfocus = () => byId(id).select();

byId("change-token").onclick = async () => {
  if (await askForToken("Give a query token or the admin token. An empty one signs you out.")) refresh();
};

async function poll(options) {
  if (!options || !document.hidden) await refresh(options);
  setTimeout(poll, POLL_MILLISECONDS[view], { quiet: true });
}

poll();
