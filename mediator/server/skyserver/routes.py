"""The search page `x_results.aspx`, and the web service's `SqlSearch`.

Under `/site/NAME` they are that site's alone. The release in a path is passed over, but for
choosing the SkyServer that a cross-identification at the root goes to.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import product

import pyarrow as pa
from aiohttp import web

from federation.errors import AccessError, BypassYieldError, InputError
from federation.kinds import KINDS
from federation.votable.writer import MEDIA_TYPE, error_document
from mediator.execution.answer import Answer
from mediator.formats.stream import ResultStream
from mediator.server.admission import ADMISSION, QueryRequest
from mediator.server.endpoints import MEDIATOR, Endpoint
from mediator.server.parameters import read_parameters
from mediator.server.skyserver.cross_id import cross_identification
from mediator.server.skyserver.formats import (
    as_skyserver_prints,
    encode_table_csv,
    encode_table_json,
)
from mediator.server.tap.mounts import site_of
from mediator.server.tap.query import own_words
from mediator.server.tap.results import TapResult

_MEDIA_TYPES = {
    "csv": "text/plain; charset=utf-8",
    "json": "application/json",
    "votable": MEDIA_TYPE,
}
_FORMAT = web.RequestKey("format", str)

# SkyServer's web server takes a path in any letter case.
_RELEASE = r"{release:(?i:dr\d+)}"
_PAGE = r"{page:(?i:en/tools/(?:search/x_(?:results|sql)|crossid/x_crossid)\.aspx?)}"
_SERVICE = "{service:(?i:SkyServerWS)}"
_TOOL = "{tool:(?i:SearchTools/SqlSearch/?)}"


async def _search(request: web.Request, default_format: str) -> web.StreamResponse:
    parameters, mediator = await read_parameters(request), request.app[MEDIATOR]
    format = parameters.one("FORMAT").strip().lower() or default_format
    if format not in _MEDIA_TYPES:
        raise InputError(f"unknown format {format[:40]!r}; use {', '.join(_MEDIA_TYPES)}")
    request[_FORMAT] = format
    tool = parameters.one("SEARCHTOOL", "CrossID" if parameters.one("UQUERY") else "SQL")
    if tool.upper() == "CROSSID":
        statement = cross_identification(request, parameters)
    elif tool.upper() == "SQL":
        statement = QueryRequest(
            parameters.required("CMD", "SELECT …"), "tsql", site=site_of(request)
        )
    else:
        raise InputError(f"the search tool {tool[:40]!r} is not offered; use SQL or CrossID")

    def encode(answer: Answer) -> Iterator[bytes]:
        if format == "votable":
            return TapResult(answer, mediator).votable(binary=False)
        reply, sql = answer.stream(), statement.sql
        kinds = {mediator.registry.sites[outcome.site].kind for outcome in answer.subqueries}
        if kinds and all(KINDS[kind].rounds_numbers for kind in kinds):
            reply = as_skyserver_prints(reply)
        return encode_table_csv(reply) if format == "csv" else encode_table_json(reply, sql)

    headers = {"Content-Type": _MEDIA_TYPES[format]}
    return await request.app[ADMISSION].stream(request, statement, encode, headers)


def _page_error(request: web.Request, error: BypassYieldError) -> web.Response:
    """A result with the one column `error_message`, which is the only error that astroquery shows.

    It keeps such a reply for a week, so a fault that may pass has its own status instead.
    """
    passing = isinstance(error, AccessError) or error.status >= 429
    message = own_words(error, request.match_info.get("site"))
    format, table = request.get(_FORMAT, "csv"), pa.table({"error_message": [message]})
    reply = ResultStream(table.schema, table.to_batches(), dict)
    parts = encode_table_json(reply, "") if format == "json" else encode_table_csv(reply)
    return web.Response(
        body=error_document(message) if format == "votable" else b"".join(parts),
        status=error.status if passing else 200,
        reason=_reason(error) if passing else None,
        headers={"Content-Type": _MEDIA_TYPES[format]},
    )


def _reason(error: BypassYieldError) -> str:
    """The message as a status line can hold it, which is what `requests` shows of a failure."""
    return "".join(letter if " " <= letter <= "~" else "?" for letter in error.message[:300])


def _service_error(request: web.Request, error: BypassYieldError) -> web.Response:
    message = own_words(error, request.match_info.get("site"))
    body = {"ErrorCode": error.status, "ErrorType": error.code, "ErrorMessage": message}
    return web.json_response(body, status=error.status)


_search_page, _sql_search = (partial(_search, default_format=name) for name in ("csv", "json"))
_page_routes, _service_routes = web.RouteTableDef(), web.RouteTableDef()
for _method, _site in product(("GET", "POST"), ("", "/site/{site}")):
    _page_routes.route(_method, f"{_site}/{_RELEASE}/{_PAGE}")(_search_page)
    for _start in (_SERVICE, f"{_RELEASE}/{_SERVICE}", f"{_SERVICE}/{_RELEASE}"):
        _service_routes.route(_method, f"{_site}/{_start}/{_TOOL}")(_sql_search)

ENDPOINTS = [Endpoint(_page_routes, _page_error), Endpoint(_service_routes, _service_error)]
