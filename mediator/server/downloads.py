"""The formats of `/query` that are written as TAP writes them: VOTable and FITS."""

from __future__ import annotations

from aiohttp import web

from mediator.server.admission import ADMISSION, QueryRequest
from mediator.server.endpoints import MEDIATOR
from mediator.server.tap.results import TapResult, find_output, headers_of

DOWNLOADS = ("votable", "fits")


async def send_download(
    request: web.Request, statement: QueryRequest, format: str
) -> web.StreamResponse:
    output, mediator = find_output(format), request.app[MEDIATOR]
    return await request.app[ADMISSION].stream(
        request,
        statement,
        lambda answer: TapResult(answer, mediator).encode(output),
        headers_of(output),
    )
