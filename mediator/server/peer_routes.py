"""The peer protocol's routes. They exist only where the settings have `[peers]`."""

from __future__ import annotations

import asyncio
import hmac
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from aiohttp import web

from federation.errors import AccessError, InputError
from federation.io_context import Cancellation
from mediator.server.access import public, token_of
from mediator.server.admission import DOOR, PIECE_BYTES
from mediator.server.endpoints import MEDIATOR, Endpoint
from mediator.sources.peers.client import PROTOCOL_HEADER
from mediator.sources.peers.codec import LONGEST, PeerError, decode, encode
from mediator.sources.peers.frames import HEARTBEAT
from mediator.sources.peers.messages import VERSION, Ask, Borrow, Gift, Lookup, Question

if TYPE_CHECKING:
    from mediator.sources.peers.cooperation import PeerGroup

_KINDS: dict[str, Any] = {k.__name__.lower(): k for k in (Ask, Lookup, Gift, Borrow, Question)}
_HEADERS = {PROTOCOL_HEADER: str(VERSION)}
#: Peers have threads of their own, or two full mediators would wait for each other's places.
_THREADS = web.AppKey("peer threads", ThreadPoolExecutor)
_LENDERS = 8
_QUICKEST_BEAT = 0.02


async def _threads(app: web.Application) -> AsyncIterator[None]:
    app[_THREADS] = threads = ThreadPoolExecutor(_LENDERS, "lend")
    yield
    threads.shutdown(wait=False)


routes = web.RouteTableDef()
endpoint = Endpoint(routes, setup=lambda app: app.cleanup_ctx.append(_threads))


@routes.post("/peers/{version}/{kind}")
@public  # To the guard of users' tokens. It wants the peers' own.
async def receive(request: web.Request) -> web.StreamResponse:
    peers = request.app[MEDIATOR].peers
    assert peers is not None
    if not hmac.compare_digest(token_of(request), peers.settings.token.encode()):
        raise AccessError("the peer token is not accepted; give all mediators the same one")
    if request.match_info["version"] != str(VERSION):
        problem = f"this mediator speaks version {VERSION} of the peer protocol"
        raise InputError(f"{problem}; run the same release at both ends", code="peer_version")
    if (kind := _KINDS.get(request.match_info["kind"])) is None:
        raise web.HTTPNotFound
    if request.content_length is None or request.content_length > LONGEST:
        raise InputError("a peer's message is too long", code="too_large", status=413)
    body, admission = await request.read(), request.app[DOOR]
    try:
        message = await admission.chore(lambda: decode(kind, body))
    except PeerError as error:
        raise InputError(f"the peer's message is refused: {error}") from None
    if isinstance(message, Borrow | Question):
        return await _rows(request, peers, message)
    reply = await admission.chore(lambda: encode(peers.reply(message)))
    return web.Response(body=reply, content_type="application/json", headers=_HEADERS)


async def _rows(
    request: web.Request, peers: PeerGroup, message: Borrow | Question
) -> web.StreamResponse:
    threads, response = request.app[_THREADS], web.StreamResponse(headers=_HEADERS)
    cancellation = Cancellation(request.app[MEDIATOR].settings.service.timeout)
    frames = peers.lender.serve(message, cancellation)
    work = threads.submit(_piece, frames)
    try:
        await response.prepare(request)
        while True:
            waiting = asyncio.wrap_future(work)
            beat = max(_QUICKEST_BEAT, message.patience / 4)
            while not (await asyncio.wait([waiting], timeout=beat))[0]:
                await response.write(HEARTBEAT)
            await response.write(piece := waiting.result())
            peers.sent += len(piece)
            if len(piece) < PIECE_BYTES:
                return response
            work = threads.submit(_piece, frames)
    except Exception as error:
        # The asker tells from the missing rows that the reply is not whole.
        peers.failed_to_serve(error)
        return response
    finally:
        if not work.cancel() and not work.done():
            asyncio.get_running_loop().run_in_executor(None, cancellation.cancel)
        work.add_done_callback(lambda _: frames.close())


def _piece(frames: Iterator[bytes]) -> bytes:
    piece = bytearray()
    with suppress(StopIteration):
        while len(piece) < PIECE_BYTES:
            piece += next(frames)
    return bytes(piece)
