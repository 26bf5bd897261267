"""Simple Cone Search 1.03, at `/scs/TABLE`, for each table with sky columns."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

from aiohttp import web

from federation.catalogue import Table
from federation.errors import BypassYieldError, InputError
from federation.sql.adql_names import adql_name
from federation.votable import Field
from federation.votable.writer import error_document
from mediator.execution.answer import Answer
from mediator.server.admission import ADMISSION, QueryRequest
from mediator.server.endpoints import MEDIATOR, Endpoint
from mediator.server.parameters import Parameters, read_parameters
from mediator.server.tap.results import TapResult, rows_to_ask
from mediator.server.tap.tableset import table_name

_MEDIA_TYPE = "text/xml"


def _error(request: web.Request, error: BypassYieldError) -> web.Response:
    body = error_document(error.message, cone_search=True)
    return web.Response(body=body, status=error.status, content_type=_MEDIA_TYPE)


routes = web.RouteTableDef()
endpoint = Endpoint(routes, _error, prefix="/scs")


@routes.get("/scs/{table}")
@routes.post("/scs/{table}")
async def search(request: web.Request) -> web.StreamResponse:
    mediator, parameters = request.app[MEDIATOR], await read_parameters(request)
    catalogue, name = mediator.catalogue, request.match_info["table"][:500]
    table = await request.app[ADMISSION].run(lambda _: catalogue.find_table(name))
    if table.sky is None:
        raise InputError(f"{table.id} has no sky columns; name them with sky in its settings")
    ra, dec = _degrees(parameters, "RA", -360, 360), _degrees(parameters, "DEC", -90, 90)
    radius = _degrees(parameters, "SR", 0, 180)
    # A radius of 0 asks for the columns alone.
    maxrec = parameters.whole("MAXREC") if radius else 0
    roles = {table.sky[0]: "POS_EQ_RA_MAIN", table.sky[1]: "POS_EQ_DEC_MAIN"}
    roles = {**dict.fromkeys(_identifier(table), "ID_MAIN"), **roles}
    names = list(roles) if parameters.whole("VERB") == 1 else [each.name for each in table.columns]

    def listed(names: Iterable[str]) -> str:
        return ", ".join(table.column(name).written or adql_name(name) for name in names)

    cone = f"POINT('ICRS', {listed(table.sky)}), CIRCLE('ICRS', {ra!r}, {dec!r}, {radius!r})"
    adql = f"SELECT {listed(names)} FROM {table_name(table, catalogue)} WHERE 1 = CONTAINS({cone})"

    def with_roles(fields: list[Field]) -> list[Field]:
        return [_in_role(field, roles.get(field.name)) for field in fields]

    def encode(answer: Answer) -> Iterator[bytes]:
        return TapResult(answer, mediator, maxrec).votable(binary=False, adjust=with_roles)

    statement = QueryRequest(adql, "adql", max_rows=rows_to_ask(maxrec))
    return await request.app[ADMISSION].stream(
        request, statement, encode, {"Content-Type": _MEDIA_TYPE}
    )


def _degrees(parameters: Parameters, name: str, low: float, high: float) -> float:
    text = parameters.required(name, "DEGREES")
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not low <= value <= high:
        raise InputError(f"{name} must be decimal degrees from {low} to {high}, not {text[:40]!r}")
    return value


def _identifier(table: Table) -> list[str]:
    """The standard wants one, so the first column stands in where the table has none."""
    marked = [column.name for column in table.columns if column.ucd == "meta.id;meta.main"]
    choices = (*marked, *table.key, *(column.name for column in table.columns))
    return [name for name in choices if name not in (table.sky or ())][:1]


def _in_role(field: Field, ucd: str | None) -> Field:
    if ucd == "ID_MAIN" and not field.textual:
        return replace(field, ucd=ucd, datatype="char", arraysize="*")
    if ucd and ucd != "ID_MAIN" and not field.textual:
        return replace(field, ucd=ucd, datatype="double")
    return replace(field, ucd=ucd or field.ucd)
