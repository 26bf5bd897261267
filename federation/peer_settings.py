"""The `[peers]` section of the settings."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

SEARCHES = ("eager", "lazy")
CONTROLS = ("autonomous", "semi-centralized", "centralized")
CACHINGS = ("isolated", "hit-aware")


@dataclass(frozen=True, slots=True)
class PeerSettings:
    urls: tuple[str, ...] = ()
    token: str = field(default="", repr=False)
    #: Where peers reach this mediator; the address that it listens on, if empty.
    url: str = ""
    #: The only networks that may be contacted; the hosts of `urls` and `broker`, if empty.
    networks: tuple[str, ...] = ()
    #: Of a byte on a peer's link, in the units of a site's; `costs` has exceptions, by URL.
    cost_per_byte: float = 0.01
    costs: Mapping[str, float] = field(default_factory=dict)
    #: Seconds that peers may keep a statement waiting in vain.
    deadline: float = 2.0
    search: str = "eager"
    hops: int = 2
    neighbours: int = 8
    #: Searches between reorganisations of the neighbours; 0 keeps those of `urls`.
    reorganise: int = 40
    control: str = "autonomous"
    broker: str = ""
    caching: str = "hit-aware"
    voluntary: bool = False
    #: Certificates to trust beside the system's.
    tls_authority: Path | None = None


def peer_url(written: str) -> str | None:
    """The one spelling of a mediator's URL; None if it is no plain HTTP address."""
    try:
        parts = urlsplit(written)
        host, port = parts.hostname, parts.port
    except ValueError:
        return None
    plain = written.isascii() and written.isprintable() and not set(written) & set("@?#% \\")
    if not (plain and host and parts.scheme in ("http", "https") and len(written) < 300):
        return None
    host = f"[{host}]" if ":" in host else host
    port = port or (443 if parts.scheme == "https" else 80)
    return f"{parts.scheme}://{host}:{port}{parts.path.rstrip('/')}"
