"""Passing on an operator's notice that a site has changed. A peer does not pass it further."""

from __future__ import annotations

from collections.abc import Callable

from federation.catalogue import TableId
from federation.io_context import IOContext
from federation.sites.identity import address_of
from mediator.sites.registry import SiteRegistry
from mediator.sites.snapshots import digest
from mediator.sources.peers.client import Client
from mediator.sources.peers.codec import PeerError
from mediator.sources.peers.messages import Notice, Noticed

#: Seconds. A peer asks the site for its tables again before it replies.
_PATIENCE = 60.0


def send_notice(
    client: Client, peers: list[str], registry: SiteRegistry, site: str, table: str, io: IOContext
) -> dict[str, str]:
    """By peer, what became of it."""
    notice = Notice(_site_name(registry, site), table)
    outcomes = {}
    for peer, reply in client.exchange(dict.fromkeys(peers, notice), _PATIENCE, io).items():
        if isinstance(reply, PeerError):
            outcomes[peer] = f"failed: {reply}"
        else:
            known = isinstance(reply, Noticed) and reply.known
            outcomes[peer] = "invalidated" if known else "does not use it"
    return outcomes


def take_notice(
    notice: Notice, registry: SiteRegistry, invalidate: Callable[[str], object]
) -> Noticed:
    sites = [site for site in registry.sites if _site_name(registry, site) == notice.site]
    for site in sites:
        id = TableId(site, notice.table)
        # A table that is not known here may be a new one, which the site's notice finds.
        invalidate(str(id) if id in registry.catalogue.tables else site)
    return Noticed(bool(sites))


def _site_name(registry: SiteRegistry, name: str) -> str:
    """The same at every mediator, whichever version of the site each has seen."""
    site = registry.sites[name]
    return digest([site.settings.identity or address_of(site.settings.url), site.kind])
