// The mediators that this one knows, and what each has sent it.

import { byId, bytes, count, hint, html } from "./dom.js";

export function showPeers({ peers, peer_bytes }) {
  byId("peers").hidden = !peers;
  if (!peers) return;
  byId("peer-summary").textContent = `${peers.control}; ${bytes(peer_bytes)} taken, ${bytes(peers.sent_bytes)} sent`;
  const state = (peer) => (peer.state === "down" ? `down: ${peer.problem}` : peer.neighbour ? "neighbour" : "known");
  const lines = peers.known.map((peer) =>
    html(
      "tr",
      {},
      html("td", {}, peer.url, hint(state(peer))),
      html("td", { class: "number" }, count(peer.hits)),
      html("td", { class: "number" }, bytes(peer.bytes)),
    ),
  );
  const headings = [
    html("th", { scope: "col" }, "Peer"),
    html("th", { scope: "col", class: "number" }, "Hits"),
    html("th", { scope: "col", class: "number" }, "Received"),
  ];
  const table = html("table", {}, html("thead", {}, html("tr", {}, headings)), html("tbody", {}, lines));
  byId("peer-figures").replaceChildren(lines.length ? table : hint("No peer is known yet."));
}
