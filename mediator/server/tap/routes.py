"""`/tap/sync`, and VOSI's routes."""

from __future__ import annotations

from collections.abc import Iterator

from aiohttp import web

from federation.errors import BypassYieldError, InputError, QueryError
from federation.votable.writer import MEDIA_TYPE, error_document
from mediator.execution.answer import Answer
from mediator.formats import FORMATS
from mediator.server.admission import ADMISSION
from mediator.server.endpoints import MEDIATOR, Endpoint
from mediator.server.monitoring import PROBER
from mediator.server.parameters import read_parameters
from mediator.server.tap.capabilities import availability, capabilities
from mediator.server.tap.intake import base_url, read_query_parameters
from mediator.server.tap.query import TapQuery, uploads_in
from mediator.server.tap.results import TapResult, headers_of, with_errors_in_place
from mediator.server.tap.tableset import tableset_of


def tap_error(request: web.Request, error: BypassYieldError) -> web.Response:
    body = error_document(error.message)
    return web.Response(body=body, status=error.status, content_type=MEDIA_TYPE)


routes = web.RouteTableDef()
endpoint = Endpoint(routes, tap_error, prefix="/tap")


def xml_reply(body: bytes) -> web.Response:
    return web.Response(body=body, content_type="text/xml")


@routes.get("/tap/sync")
@routes.post("/tap/sync")
async def sync(request: web.Request) -> web.StreamResponse:
    admission, mediator = request.app[ADMISSION], request.app[MEDIATOR]
    parameters = await read_query_parameters(request)
    if parameters.one("REQUEST").lower() == "getcapabilities":
        return await show_capabilities(request)
    query, uploads = TapQuery.of(parameters), uploads_in(parameters)
    if uploads:
        statement = await admission.run(lambda _: query.statement(mediator.catalogue, uploads))
    else:
        statement = await admission.chore(lambda: query.statement(mediator.catalogue, {}))

    def encode(answer: Answer) -> Iterator[bytes]:
        parts = TapResult(answer, mediator.catalogue, query.maxrec).encode(query.output)
        return parts if query.output.encoding in FORMATS else with_errors_in_place(parts)

    return await admission.stream(request, statement, encode, headers_of(query.output))


@routes.get("/tap")
@routes.get("/tap/")
@routes.get("/tap/capabilities")
async def show_capabilities(request: web.Request) -> web.Response:
    return xml_reply(capabilities(base_url(request), request.app[MEDIATOR].settings.service))


@routes.get("/tap/availability")
async def show_availability(request: web.Request) -> web.Response:
    request.app[PROBER].refresh()
    sites = request.app[MEDIATOR].registry.sites
    return xml_reply(availability({name: site.health for name, site in sites.items()}))


@routes.get("/tap/tables")
async def tables(request: web.Request) -> web.Response:
    detail = (await read_parameters(request)).one("DETAIL", "max").lower()
    if detail not in ("min", "max"):
        raise InputError(f"detail must be min or max, not {detail[:40]!r}")
    tableset = tableset_of(request.app[MEDIATOR].catalogue)
    admission = request.app[ADMISSION]
    return xml_reply(await admission.chore(lambda: tableset.document(detailed=detail == "max")))


@routes.get("/tap/tables/{name:.+}")
async def table(request: web.Request) -> web.Response:
    tableset, name = tableset_of(request.app[MEDIATOR].catalogue), request.match_info["name"]
    try:
        return xml_reply(
            await request.app[ADMISSION].chore(lambda: tableset.table_document(name[:500]))
        )
    except QueryError as error:
        raise InputError(error.message, code=error.code, status=404) from None
