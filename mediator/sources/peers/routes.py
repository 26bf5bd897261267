"""The peer protocol's one route."""

from __future__ import annotations

import asyncio
import hmac
import logging
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from aiohttp import web

from federation.errors import AccessError, InputError
from federation.io_context import Cancellation
from mediator.sources.peers.client import PROTOCOL_HEADER
from mediator.sources.peers.codec import LONGEST, PeerError, decode, encode
from mediator.sources.peers.frames import HEARTBEAT
from mediator.sources.peers.lender import Lender
from mediator.sources.peers.messages import (
    VERSION,
    Ask,
    Borrow,
    Gift,
    Lookup,
    Message,
    Notice,
    Question,
    Recall,
    Reply,
    RowRequest,
)

log = logging.getLogger(__name__)

_KINDS: dict[str, Any] = {
    k.__name__.lower(): k for k in (Ask, Lookup, Gift, Borrow, Question, Notice, Recall)
}
_HEADERS = {PROTOCOL_HEADER: str(VERSION)}
_LENDERS, _PIECE_BYTES = 8, 256 * 1024
_QUICKEST_BEAT = 0.02


class PeerRoutes:
    """Takes the peers' messages over HTTP, and streams the replies."""

    def __init__(
        self, token: str, timeout: float, reply: Callable[[Message], Reply], lender: Lender
    ) -> None:
        #: Bytes of rows that peers have been sent.
        self.sent = 0
        self._token, self._timeout = token.encode(), timeout
        self._reply, self._lender = reply, lender
        # Peers have threads of their own, or two full mediators would wait for each other's slots.
        self._threads = ThreadPoolExecutor(_LENDERS, "lend")

    async def receive(self, request: web.Request, token: bytes) -> web.StreamResponse:
        if not hmac.compare_digest(token, self._token):
            raise AccessError("the peer token is not accepted; give all mediators the same one")
        if request.match_info["version"] != str(VERSION):
            problem = f"this mediator speaks version {VERSION} of the peer protocol"
            raise InputError(f"{problem}; run the same release at both ends", code="peer_version")
        if (kind := _KINDS.get(request.match_info["kind"])) is None:
            raise web.HTTPNotFound
        if request.content_length is None or request.content_length > LONGEST:
            raise InputError("a peer's message is too long", code="too_large", status=413)
        try:
            message = await asyncio.to_thread(decode, kind, await request.read())
        except PeerError as error:
            raise InputError(f"the peer's message is refused: {error}") from None
        if isinstance(message, RowRequest):
            return await self._rows(request, message)
        reply = await asyncio.to_thread(lambda: encode(self._reply(message)))
        return web.Response(body=reply, content_type="application/json", headers=_HEADERS)

    def close(self) -> None:
        self._threads.shutdown(wait=False)

    async def _rows(self, request: web.Request, message: RowRequest) -> web.StreamResponse:
        response, cancellation = web.StreamResponse(headers=_HEADERS), Cancellation(self._timeout)
        frames = self._lender.serve(message, cancellation)
        work = self._threads.submit(_piece, frames)
        try:
            await response.prepare(request)
            while True:
                waiting = asyncio.wrap_future(work)
                beat = max(_QUICKEST_BEAT, message.patience / 4)
                while not (await asyncio.wait([waiting], timeout=beat))[0]:
                    await response.write(HEARTBEAT)
                await response.write(piece := waiting.result())
                self.sent += len(piece)
                if len(piece) < _PIECE_BYTES:
                    return response
                work = self._threads.submit(_piece, frames)
        except Exception as error:
            # The asker tells from the missing rows that the reply is not whole.
            if not isinstance(error, ConnectionError):
                log.warning("a peer could not be served: %s", error)
            return response
        finally:
            if not work.cancel() and not work.done():
                asyncio.get_running_loop().run_in_executor(None, cancellation.cancel)
            work.add_done_callback(lambda _: frames.close())


def _piece(frames: Iterator[bytes]) -> bytes:
    piece = bytearray()
    with suppress(StopIteration):
        while len(piece) < _PIECE_BYTES:
            piece += next(frames)
    return bytes(piece)
