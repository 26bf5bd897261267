"""The formats of `/query` that need more than the rows: VOTable and FITS."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from functools import partial

from aiohttp import web

from federation.budget import QueryBudget
from federation.votable import writer
from mediator.core import Mediator
from mediator.engine.spool import Spool
from mediator.execution.answer import Answer
from mediator.formats import fits
from mediator.server.admission import ADMISSION, QueryRequest
from mediator.server.endpoints import MEDIATOR
from mediator.server.tap.results import TapResult


def _votable(mediator: Mediator, answer: Answer) -> Iterator[bytes]:
    return TapResult(answer, mediator).votable(binary=True)


def _fits(mediator: Mediator, answer: Answer) -> Iterator[bytes]:
    def parts() -> Generator[bytes, None, None]:
        units = [origin.unit if origin else "" for origin in answer.origins]
        with closing(Spool(answer, mediator.spill)) as rows:
            yield from fits.encode_fits(answer.schema, rows.batches, units)

    return QueryBudget(mediator.budget).covering(parts())


#: By name: the media type, and the encoder.
DOWNLOADS: dict[str, tuple[str, Callable[[Mediator, Answer], Iterator[bytes]]]] = {
    "votable": (writer.MEDIA_TYPE, _votable),
    "fits": (fits.MEDIA_TYPE, _fits),
}


async def send_download(
    request: web.Request, statement: QueryRequest, format: str
) -> web.StreamResponse:
    (media_type, encode), app = DOWNLOADS[format], request.app
    headers = {"Content-Type": media_type}
    return await app[ADMISSION].stream(request, statement, partial(encode, app[MEDIATOR]), headers)
