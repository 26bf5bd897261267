"""The routes for queries: `/query`, `/explain` and `/tables`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from aiohttp import web

from federation.errors import InputError
from mediator.execution.answer import Answer
from mediator.execution.repeats import RepeatKey
from mediator.formats import find_format
from mediator.server import logs
from mediator.server.access import USER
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
    return await _send(request, statement, name, spreadsheet)


async def _send(
    request: web.Request, statement: QueryRequest, name: str, spreadsheet: bool
) -> web.StreamResponse:
    """The result in the format of this name, by the quick way if it has been sent before."""
    format, admission, user = find_format(name, spreadsheet), request.app[ADMISSION], USER.get()
    headers, repeats = {"Content-Type": format.media_type}, request.app[MEDIATOR].repeats
    form = (name, spreadsheet)
    key = RepeatKey(statement.sql, statement.dialect, statement.site, statement.max_rows, form)
    await admission.slots.pace(user)
    if (reply := repeats.recall(key, user.name, user.address, logs.note)) is not None:
        return web.Response(body=reply, headers=headers)
    mark, answers = repeats.mark(), list[Answer]()

    def encode(answer: Answer) -> Iterator[bytes]:
        answers.append(answer)
        return format.encode(answer.stream())

    response = await admission.stream(request, statement, encode, headers)
    if isinstance(response, web.Response) and isinstance(reply := response.body, bytes):
        repeats.remember(key, mark, answers[0], reply, len(reply))
    return response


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
