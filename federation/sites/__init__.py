"""The member sites: one adapter for each kind, behind `protocol.Site`."""

from __future__ import annotations

from dataclasses import replace
from pkgutil import resolve_name

from federation.errors import SettingsError
from federation.kinds import KINDS, kind_of
from federation.settings import SiteSettings
from federation.sites.mirrors import MirroredSite
from federation.sites.protocol import Site, TransferModel


def open_site(settings: SiteSettings) -> Site:
    """The adapter for a site's URL. It connects when it is first asked for something."""
    try:
        kind = kind_of(settings.url)
        site: Site = resolve_name(kind.adapter)(settings)
        if any(kind_of(url) is not kind for url in settings.mirrors):
            raise SettingsError(f"its mirrors must be {kind.name} sites too")
    except SettingsError as error:
        raise SettingsError(f"site {settings.name}: {error.message}") from None
    # A token is for one host, as a password in a URL is.
    others = [
        open_site(replace(settings, url=url, mirrors=(), token=None)) for url in settings.mirrors
    ]
    return MirroredSite([site, *others]) if others else site


def transfer_model_of(kind: str) -> TransferModel:
    if kind not in KINDS:
        raise SettingsError(f"unknown kind of site {kind}; the kinds are {', '.join(KINDS)}")
    model: TransferModel = resolve_name(KINDS[kind].transfer_model)()
    return model
