"""The cache's contents, and changing them by hand."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import IO

from aiohttp import web

from federation.errors import InputError, QueryError
from mediator.core import Mediator
from mediator.server.access import admin
from mediator.server.admission import ADMISSION, PIECE_BYTES
from mediator.server.endpoints import MEDIATOR, Endpoint, json_reply, read_fields

routes = web.RouteTableDef()
endpoint = Endpoint(routes)


@routes.get("/cache")
async def contents(request: web.Request) -> web.Response:
    mediator = request.app[MEDIATOR]
    return await request.app[ADMISSION].chore(lambda: json_reply(mediator.contents()))


@routes.post("/cache/load")
@admin
async def load(request: web.Request) -> web.Response:
    mediator, (table, columns) = request.app[MEDIATOR], await _columns(request)
    return await request.app[ADMISSION].run(
        lambda stop: json_reply(mediator.load(table, columns, cancellation=stop))
    )


@routes.post("/cache/evict")
@admin
async def evict(request: web.Request) -> web.Response:
    mediator, (table, columns) = request.app[MEDIATOR], await _columns(request)
    return await request.app[ADMISSION].run(lambda _: json_reply(mediator.evict(table, columns)))


@routes.post("/cache/invalidate")
@admin
async def invalidate(request: web.Request) -> web.Response:
    mediator, example = request.app[MEDIATOR], '{"site": "sdss"} or {"table": "sdss.Star"}'
    fields = await read_fields(request, {"site": str, "table": str}, example)
    if len(fields) != 1:
        raise InputError(f"name one site or one table; send {example}")
    (name,), sites = fields.values(), mediator.settings.sites
    if "site" in fields and name.lower() not in map(str.lower, sites):
        message = f"unknown site {name[:80]}; the sites are {', '.join(sites)}"
        raise QueryError(message, code="unknown_site")
    return await request.app[ADMISSION].run(lambda _: json_reply(mediator.invalidate(name)))


@routes.get("/cache/export", allow_head=False)
@admin
async def export(request: web.Request) -> web.StreamResponse:
    mediator, admission = request.app[MEDIATOR], request.app[ADMISSION]
    file, size = await admission.run(lambda _: _exported(mediator, request.query.get("table")))
    with file:
        response = web.StreamResponse(
            headers={"Content-Disposition": 'attachment; filename="cache-export.db"'}
        )
        response.content_type, response.content_length = "application/vnd.sqlite3", size
        await response.prepare(request)
        while piece := await admission.chore(lambda: file.read(4 * PIECE_BYTES)):
            await response.write(piece)
    return response


def _exported(mediator: Mediator, table: str | None) -> tuple[IO[bytes], int]:
    """An open file with no name, so that nothing is left behind however the request ends."""
    with tempfile.TemporaryDirectory(dir=mediator.spill) as folder:
        path = Path(folder) / "export.db"
        mediator.export(path, table)
        return path.open("rb"), path.stat().st_size


async def _columns(request: web.Request) -> tuple[str, list[str] | None]:
    example = '{"table": "sdss.Star", "columns": ["ra", "dec"]}'
    fields = await read_fields(request, {"table": str, "columns": list}, example)
    if "table" not in fields:
        raise InputError(f"the request has no table; send {example}")
    return fields["table"], fields.get("columns")
