"""The routes for queries: `/query`, `/explain` and `/tables`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from aiohttp import web

from federation.errors import InputError
from mediator.execution.answer import Answer
from mediator.formats import find_format
from mediator.server import logs
from mediator.server.access import USER
from mediator.server.admission import ADMISSION, QueryRequest
from mediator.server.downloads import DOWNLOADS, send_download
from mediator.server.endpoints import MEDIATOR, Endpoint, fields_in, json_reply, read_body
from mediator.server.tables import describe_tables

routes = web.RouteTableDef()
endpoint = Endpoint(routes)

_FIELDS = {"sql": str, "dialect": str, "format": str, "spreadsheet": bool, "max_rows": int}
_EXAMPLE = '{"sql": "SELECT 1"}'


@routes.post("/query")
async def query(request: web.Request) -> web.StreamResponse:
    body, user = await read_body(request), USER.get()
    admission, repeats = request.app[ADMISSION], request.app[MEDIATOR].repeats
    await admission.slots.pace(user)
    if repeat := repeats.recall(body, user.name, user.address):
        logs.note(repeated=True)
        return web.Response(body=repeat[0], headers=repeat[1])
    fields = _read(body)
    statement = QueryRequest(fields["sql"], fields.get("dialect"), max_rows=fields.get("max_rows"))
    name, spreadsheet = fields.get("format", "json"), fields.get("spreadsheet", False)
    if name.lower() in DOWNLOADS and not spreadsheet:
        return await send_download(request, statement, name.lower())
    format, answers = find_format(name, spreadsheet), list[Answer]()

    def encode(answer: Answer) -> Iterator[bytes]:
        answers.append(answer)
        return format.encode(answer.stream())

    headers = {"Content-Type": format.media_type}
    mark = repeats.mark(statement.sql, statement.dialect)
    response = await admission.stream(request, statement, encode, headers)
    if isinstance(response, web.Response) and isinstance(reply := response.body, bytes):
        repeats.remember(body, mark, answers[0], (reply, headers), len(body) + len(reply))
    return response


@routes.post("/explain")
async def explain(request: web.Request) -> web.Response:
    fields = _read(await read_body(request))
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


def _read(body: bytes) -> dict[str, Any]:
    fields = fields_in(body, _FIELDS, _EXAMPLE)
    if "sql" not in fields:
        raise InputError(f"the request has no sql; send {_EXAMPLE}")
    if not 0 <= fields.get("max_rows", 0) < 2**63:
        raise InputError("the request's field max_rows must be from 0 to 2^63 − 1")
    return fields
