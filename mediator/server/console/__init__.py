"""The web console: static files that use the same routes as any other client."""

from __future__ import annotations

from importlib.resources import files
from pathlib import PurePath

from aiohttp import web

from mediator.server.access import public
from mediator.server.endpoints import Endpoint

_MEDIA_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'"
)
_FILES = web.AppKey("console_files", dict[str, bytes])


def _setup(app: web.Application) -> None:
    found = (files(__name__) / "static").iterdir()
    app[_FILES] = {f.name: f.read_bytes() for f in found if PurePath(f.name).suffix in _MEDIA_TYPES}


routes = web.RouteTableDef()
endpoint = Endpoint(routes, setup=_setup)


@routes.get("/")
@routes.get("/console/{name}")
@public
async def static(request: web.Request) -> web.Response:
    name = request.match_info.get("name", "index.html")
    if name not in request.app[_FILES]:
        raise web.HTTPNotFound
    return web.Response(
        body=request.app[_FILES][name],
        content_type=_MEDIA_TYPES[PurePath(name).suffix],
        charset="utf-8",
        headers={"Content-Security-Policy": _POLICY, "Referrer-Policy": "same-origin"},
    )
