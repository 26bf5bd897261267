"""The routes for queries: `/query`, `/explain` and `/tables`."""

from __future__ import annotations

from typing import Any

from aiohttp import web

from federation.errors import InputError
from mediator.formats import find_format
from mediator.server.admission import ADMISSION, QueryRequest
from mediator.server.downloads import DOWNLOADS, send_download
from mediator.server.endpoints import MEDIATOR, Endpoint, json_reply, read_fields
from mediator.server.tables import describe_tables

routes = web.RouteTableDef()
endpoint = Endpoint(routes)

_FIELDS = {"sql": str, "dialect": str, "format": str, "spreadsheet": bool, "max_rows": int}
_EXAMPLE = '{"sql": "SELECT 1"}'


@routes.post("/query")
async def query(request: web.Request) -> web.StreamResponse:
    fields = await _read(request)
    statement = QueryRequest(fields["sql"], fields.get("dialect"), max_rows=fields.get("max_rows"))
    name, spreadsheet = fields.get("format", "json"), fields.get("spreadsheet", False)
    if name.lower() in DOWNLOADS and not spreadsheet:
        return await send_download(request, statement, name.lower())
    format = find_format(name, spreadsheet)
    return await request.app[ADMISSION].stream(
        request,
        statement,
        lambda answer: format.encode(answer.stream()),
        {"Content-Type": format.media_type},
    )


@routes.post("/explain")
async def explain(request: web.Request) -> web.Response:
    fields = await _read(request)
    mediator, admission = request.app[MEDIATOR], request.app[ADMISSION]
    sql, dialect = fields["sql"], fields.get("dialect")
    admission.check(sql)
    return await admission.run(
        lambda stop: json_reply(mediator.explain(sql, dialect, cancellation=stop)), sql
    )


@routes.get("/tables")
async def tables(request: web.Request) -> web.Response:
    catalogue = request.app[MEDIATOR].catalogue
    return await request.app[ADMISSION].chore(lambda: json_reply(describe_tables(catalogue)))


async def _read(request: web.Request) -> dict[str, Any]:
    fields = await read_fields(request, _FIELDS, _EXAMPLE)
    if "sql" not in fields:
        raise InputError(f"the request has no sql; send {_EXAMPLE}")
    if not 0 <= fields.get("max_rows", 0) < 2**63:
        raise InputError("the request's field max_rows must be from 0 to 2^63 − 1")
    return fields
