"""What is known of particular archives, and the line that points each client at a mediator."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from urllib.parse import urlsplit

from federation.kinds import kind_of
from federation.settings import SiteSettings


@dataclass(frozen=True, slots=True)
class KnownArchive:
    title: str
    #: Is searched for in the host and path of its URL.
    address: str
    #: Where its rows change: how long they may be served, and what changes.
    ttl: str = ""
    changes: str = ""
    #: Whether it compares text as SQL does, where that is known.
    plain_text: bool | None = None
    #: Whether its right ascensions are documented to lie in 0 to 360.
    positions_in_range: bool = False
    #: With `{host}`, `{name}`, `{path}` at the mediator, and that less its `/tap` as `{context}`.
    client: str = ""


_KNOWN = (
    KnownArchive(
        "Gaia",
        r"^gea\.esac\.esa\.int|^[^/]*(?<!esa\.int)/tap-server/tap$",
        plain_text=True,
        positions_in_range=True,
        client='GaiaClass(gaia_tap_server="http://{host}/", tap_server_context="{context}")',
    ),
    KnownArchive(
        "SIMBAD",
        r"/simbad/sim-tap$",
        "1d",
        "it is updated every working day",
        plain_text=False,
        client='conf.servers_list.append("{host}/site/{name}"); '
        'Simbad.server = "{host}/site/{name}"  # astroquery.simbad; serve with TLS',
    ),
    KnownArchive(
        "The Exoplanet Archive",
        r"^exoplanetarchive\.",
        "1d",
        "its planets are updated about weekly",
        client='conf.url_tap = NasaExoplanetArchive.URL_TAP = "http://{host}{path}"',
    ),
    KnownArchive("IRSA", r"^irsa\.", client='Irsa.tap_url = "http://{host}{path}"'),
    KnownArchive("CADC", r"cadc|canfar|/argus$", "1h", "observations are added all the time"),
    KnownArchive("HEASARC", r"^heasarc\.", "1d", "its mission logs grow every day"),
    KnownArchive("MAST", r"^mast\.stsci\.", "1h", "observations are added all the time"),
    KnownArchive("ESO", r"^archive\.eso\.org/tap_obs", "1h", "observations are added all the time"),
    KnownArchive("NED", r"^ned\.ipac\.", "7d", "it is updated several times a year"),
    KnownArchive(
        "The VO registry",
        r"^reg\.g-vo\.org|^registry\.euro-vo\.org|/regtap",
        "1d",
        "it is harvested every day",
        client='pyvo.registry.choose_RegTAP_service("http://{host}{path}")',
    ),
)
_UNKNOWN = KnownArchive("", "")


def known_archive(site: SiteSettings) -> KnownArchive:
    """One with no title where it is none of them."""
    address = f"{urlsplit(site.url).hostname}{own_path(site)}" if own_path(site) else ""
    return next((each for each in _KNOWN if re.search(each.address, address)), _UNKNOWN)


def own_path(site: SiteSettings) -> str:
    """The path of a TAP archive's URL; empty for any other site."""
    return urlsplit(site.url).path.rstrip("/") if kind_of(site.url).votable_types else ""


def client_lines(site: SiteSettings, host: str) -> Iterator[str]:
    name, path = site.name, f"/site/{site.name}{own_path(site) or '/tap'}"
    if kind_of(site.url).name == "skyserver":
        yield f'conf.skyserver_baseurl = "http://{host}/site/{name}"  # astroquery.sdss'
    if client := known_archive(site).client:
        context = path.removesuffix("/tap").lstrip("/")
        yield client.format(host=host, name=name, path=path, context=context)
    yield f'pyvo.dal.TAPService("http://{host}/site/{name}/tap")  # the URL for TOPCAT too'
