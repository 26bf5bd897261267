// The workers of the cluster, and what each holds.

import { byId, bytes, count, counted, hint, html } from "./dom.js";

export function showCluster({ cluster }) {
  byId("cluster").hidden = !cluster;
  if (!cluster) return;
  const up = cluster.workers.filter((worker) => worker.state === "up");
  const lost = Number(cluster.lost_bytes) ? `; ${bytes(cluster.lost_bytes)} out of reach` : "";
  const state = cluster.state === "up" ? counted(up.length, "worker") : "the scheduler is down";
  byId("cluster-summary").textContent = state + lost;
  const lines = cluster.workers.map((worker) =>
    html(
      "tr",
      {},
      html("td", {}, worker.name, hint(worker.problem || (worker.state === "up" ? worker.address : worker.state))),
      html("td", { class: "number" }, count(worker.threads)),
      html("td", { class: "number" }, `${bytes(worker.used_bytes)} of ${bytes(worker.capacity_bytes)}`),
    ),
  );
  const numbers = ["Threads", "Holds"].map((title) => html("th", { scope: "col", class: "number" }, title));
  const head = html("thead", {}, html("tr", {}, html("th", { scope: "col" }, "Worker"), numbers));
  const empty = hint(cluster.problem || "No worker has joined yet.");
  byId("cluster-workers").replaceChildren(lines.length ? html("table", {}, head, html("tbody", {}, lines)) : empty);
}
