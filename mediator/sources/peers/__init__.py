"""Cooperation between mediators in front of the same sites.

The decisions do no I/O, and the network simulator runs them as they are: `node`, which joins
`search`, `neighbours`, `broker`, `pool`, `access_paths` and `clock`, and speaks in `messages`.
`source` joins the rest, which carries those decisions out over HTTP.
"""

from __future__ import annotations

from mediator.execution.sources import Services, Source


def open_source(services: Services) -> Source | None:
    if services.settings.peers is None:
        return None
    from mediator.sources.peers.source import PeerSource

    return PeerSource(services.settings.peers, services)
