"""Where the TAP service is offered: for the federation at `/tap`, and for each site as itself.

A site is at `/site/NAME/tap`. A TAP archive is also at its own path, under `/site/NAME` and, where
nothing else has that path, at the root.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from aiohttp import web

from federation.errors import InputError, QueryError
from federation.settings import SiteSettings
from federation.setup.clients import own_path
from mediator.server.endpoints import MEDIATOR

#: The sites at the root, by their paths.
ROOT_MOUNTS = web.AppKey("root mounts", dict[str, str])
#: Any path under a site's name, up to the part that TAP defines.
UNDER_SITE = "/site/{site}/{base:(?:(?!/async/|/tables/).)+}"


class Mount(NamedTuple):
    path: str
    #: None for the whole federation.
    site: str | None


def root_mounts(sites: Mapping[str, SiteSettings], routes: Iterable[str]) -> dict[str, str]:
    """`routes` are the paths that the service has already."""
    taken = {"site", *(route.split("/")[1] for route in routes)}
    paths = {name: own_path(site) for name, site in sites.items()}
    claims = Counter(paths.values())
    return {
        path: name
        for name, path in paths.items()
        if re.fullmatch(r"(/[\w.~-]+)+", path) and claims[path] == 1
        if path.split("/")[1] not in taken
    }


def site_of(request: web.Request) -> str | None:
    """The site that a path under `/site` names."""
    name = request.match_info.get("site")
    try:
        return name and request.app[MEDIATOR].catalogue.find_site(name)
    except QueryError as error:
        raise InputError(error.message, code=error.code, status=404) from None


def mount_of(request: web.Request) -> Mount:
    if site := site_of(request):
        base = "/" + request.match_info.get("base", "tap").strip("/")
        if base not in ("/tap", own_path(request.app[MEDIATOR].registry.sites[site].settings)):
            raise InputError(f"site {site} is served at /site/{site}/tap", status=404)
        return Mount(f"/site/{site}{base}", site)
    roots = request.app[ROOT_MOUNTS]
    paths = [path for path in roots if f"{request.path}/".startswith(f"{path}/")]
    path = max(paths, key=len, default="/tap")
    return Mount(path, roots.get(path))
