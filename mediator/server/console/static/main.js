// Starts the console, and keeps its figures current while it is in view.

import { askForToken, describe, documentAt } from "./api.js";
import { showCluster } from "./cluster.js";
import { showContents } from "./contents.js";
import { showCubes } from "./cubes.js";
import { byId, bytes, count } from "./dom.js";
import { showPeers } from "./peers.js";
import { startEditor } from "./query.js";
import { showSavings } from "./savings.js";
import { showSky } from "./sky.js";
import { showTables } from "./tables.js";

const POLL_MILLISECONDS = 5000;

const editor = startEditor(() => refresh({ quiet: true }));
let drawn = null;
let latest = 0;

async function refresh(options) {
  const turn = ++latest;
  try {
    if (drawn === null) showTables(await documentAt("tables", options), editor);
    const stats = await documentAt("stats", options);
    showFigures(stats);
    // The other documents cost more to make, and change only when the figures do.
    if (JSON.stringify(stats) === drawn) return;
    const [contents, history] = await Promise.all(["cache", "history"].map((route) => documentAt(route, options)));
    if (turn < latest && drawn !== null) return;
    showContents(contents);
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
}

byId("change-token").onclick = async () => {
  if (await askForToken("Give a query token or the admin token. An empty one signs you out.")) refresh();
};

async function poll(options) {
  if (!options || !document.hidden) await refresh(options);
  setTimeout(poll, POLL_MILLISECONDS, { quiet: true });
}

poll();
