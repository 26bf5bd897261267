// The mediators that this one knows, and what each has sent it.

import { byId, bytes, count, hint, listing } from "./dom.js";

export function showPeers({ peers, peer_bytes }) {
  byId("peers").hidden = !peers;
  if (!peers) return;
  byId("peer-summary").textContent = `${peers.control}; ${bytes(peer_bytes)} taken, ${bytes(peers.sent_bytes)} sent`;
  const state = (peer) => (peer.state === "down" ? `down: ${peer.problem}` : peer.neighbour ? "neighbour" : "known");
  const rows = peers.known.map((peer) => [[peer.url, hint(state(peer))], count(peer.hits), bytes(peer.bytes)]);
  byId("peer-figures").replaceChildren(rows.length ? listing(["Peer", "#Hits", "#Received"], rows) : hint("No peer is known yet."));
}
