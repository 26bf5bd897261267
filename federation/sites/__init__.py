"""The member sites: one adapter for each kind, behind `protocol.Site`."""

from __future__ import annotations

from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING

from federation.errors import SettingsError
from federation.sites.urls import kind_of

if TYPE_CHECKING:
    from federation.settings import SiteSettings
    from federation.sites.protocol import Site, TransferModel

#: Each kind is a package of that name, whose modules `site` and `transfer` hold `<prefix>Site`
#: and `<prefix>Transfer`. They are imported when used, since the drivers are slow to load.
_PREFIXES = {
    "sqlite": "Sqlite",
    "postgresql": "Postgres",
    "mysql": "Mysql",
    "tap": "Tap",
    "skyserver": "SkyServer",
}


def open_site(settings: SiteSettings) -> Site:
    """The adapter for a site's URL. It connects when it is first asked for something."""
    try:
        kind = kind_of(settings.url)
        site: Site = getattr(import_module(f"{__name__}.{kind}.site"), f"{_PREFIXES[kind]}Site")(
            settings
        )
        if any(kind_of(url) != kind for url in settings.mirrors):
            raise SettingsError(f"its mirrors must be {kind} sites too")
    except SettingsError as error:
        raise SettingsError(f"site {settings.name}: {error.message}") from None
    if not settings.mirrors:
        return site
    from federation.sites.mirrors import MirroredSite

    others = [open_site(replace(settings, url=url, mirrors=())) for url in settings.mirrors]
    return MirroredSite([site, *others])


def transfer_model_of(kind: str) -> TransferModel:
    if kind not in _PREFIXES:
        raise SettingsError(f"unknown kind of site {kind}; the kinds are {', '.join(_PREFIXES)}")
    transfer: TransferModel = getattr(
        import_module(f"{__name__}.{kind}.transfer"), f"{_PREFIXES[kind]}Transfer"
    )()
    return transfer
