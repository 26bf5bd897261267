"""A TAP archive's own pages, as its site passes them on."""

from __future__ import annotations

import gzip
import zlib
from contextlib import suppress
from xml.etree.ElementTree import Element

from aiohttp import web

from federation.errors import InputError, SiteError
from federation.kinds import KINDS
from federation.sites.tap.capabilities import read_xml
from mediator.server.admission import ADMISSION
from mediator.server.endpoints import MEDIATOR
from mediator.server.parameters import read_parameters
from mediator.server.tap.mounts import mount_of

#: VOSI's parameter of `/tables`, and those of ESA's archives.
_PASSED_ON = ("DETAIL", "TABLES", "SCHEMAS", "ONLY_TABLES", "ONLY_SCHEMAS", "SHARE_ACCESSIBLE")
_PIECE = 1 << 16


def archive_of(request: web.Request) -> str | None:
    """The site that the request is for, if that is a TAP archive."""
    site = mount_of(request).site
    return (
        site if site and KINDS[request.app[MEDIATOR].catalogue.kinds[site]].votable_types else None
    )


async def send_page(
    request: web.Request, site: str, path: str, media_type: str = "text/xml"
) -> web.StreamResponse:
    if {".", ".."} & set(path.split("/")) or {"%", "\\"} & set(path):
        raise InputError(f"site {site} has no page {path[:200]}", status=404)
    given = await read_parameters(request)
    parameters = {name.lower(): given.one(name) for name in _PASSED_ON if given.one(name)}
    packed = await _page(request, site, path, parameters)
    headers = {"Content-Type": media_type, "Vary": "Accept-Encoding"}
    if "gzip" in request.headers.get("Accept-Encoding", ""):
        return web.Response(body=packed, headers={**headers, "Content-Encoding": "gzip"})
    response, unpacker = web.StreamResponse(headers=headers), zlib.decompressobj(wbits=31)
    await response.prepare(request)
    for start in range(0, len(packed), _PIECE):
        await response.write(unpacker.decompress(packed[start : start + _PIECE]))
    await response.write_eof()
    return response


async def own_capabilities(request: web.Request) -> Element | None:
    """None where the request is for no archive, or the archive does not give them."""
    if site := archive_of(request):
        with suppress(InputError, SiteError, ValueError):
            return read_xml(gzip.decompress(await _page(request, site, "capabilities", {})))
    return None


async def _page(request: web.Request, site: str, path: str, parameters: dict[str, str]) -> bytes:
    archives = request.app[MEDIATOR].registry.archives
    return await request.app[ADMISSION].run(lambda _: archives.document(site, path, parameters))
