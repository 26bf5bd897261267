"""Blocking requests to peers, made by aiohttp on a thread of its own.

Every connection is checked where its socket is made, after any name has been looked up. No
redirect is followed, no proxy is used and nothing is decompressed.
"""

from __future__ import annotations

import asyncio
import concurrent.futures
import errno
import io
import json
import socket
import ssl
import tempfile
from collections.abc import Coroutine, Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, TypeVar

import aiohttp

from federation.errors import SettingsError
from federation.io_context import IOContext
from federation.loop_thread import LoopThread
from federation.peer_settings import PeerSettings
from mediator.sources.peers.codec import LONGEST, PeerError, decode, encode
from mediator.sources.peers.messages import REPLIES, VERSION, Message, Reply, RowRequest
from mediator.sources.peers.networks import Networks

T = TypeVar("T")

PROTOCOL_HEADER = "X-Peer-Protocol"

_IN_MEMORY = 16_000_000


class AbsentError(PeerError):
    """Nothing listens there, which takes no time to find out."""


class Client:
    """Sends messages to peers over HTTP. Any thread may use it."""

    def __init__(self, settings: PeerSettings, networks: Networks, spill: Path) -> None:
        self._networks = networks
        self._spill = spill
        self._token = settings.token
        self._tls = ssl.create_default_context()
        if settings.tls_authority is not None:
            try:
                self._tls.load_verify_locations(settings.tls_authority)
            except OSError:
                message = f"cannot read PEM certificates from {settings.tls_authority}"
                raise SettingsError(f"{message}; mend tls_authority under [peers]") from None
        self._session: aiohttp.ClientSession | None = None
        self._loop = LoopThread("peers")

    def exchange(
        self, messages: Mapping[str, Message], seconds: float, context: IOContext
    ) -> dict[str, Reply | PeerError]:
        """Send them all at once, and wait no longer than this."""

        async def one(peer: str, message: Message) -> Reply | PeerError:
            body = io.BytesIO()
            try:
                await self._post(peer, message, body, LONGEST, seconds, seconds, context)
                return decode(REPLIES[type(message)], body.getvalue())
            except PeerError as error:
                return error

        async def each() -> list[Reply | PeerError]:
            return await asyncio.gather(*(one(*pair) for pair in messages.items()))

        return dict(zip(messages, self._run(each(), context), strict=True))

    def transfer(
        self, peer: str, message: RowRequest, longer: float, most: float, context: IOContext
    ) -> IO[bytes]:
        """The whole reply, of up to `most` bytes, within the message's timeout plus `longer`."""
        body = tempfile.SpooledTemporaryFile(_IN_MEMORY, dir=str(self._spill))  # noqa: SIM115
        seconds = message.patience + longer
        try:
            self._run(
                self._post(peer, message, body, most, message.patience, seconds, context), context
            )
        except BaseException:
            body.close()
            raise
        body.seek(0)
        return body

    def close(self) -> None:
        self._loop.close(self._shut)

    def _run(self, work: Coroutine[Any, Any, T], context: IOContext) -> T:
        try:
            return self._loop.run(work, context.cancellation)
        except concurrent.futures.CancelledError:
            raise PeerError("the mediator is stopping") from None

    async def _post(
        self,
        peer: str,
        message: object,
        sink: IO[bytes],
        most: float,
        silence: float,
        seconds: float,
        context: IOContext,
    ) -> None:
        url, data = f"{peer}/peers/{VERSION}/{type(message).__name__.lower()}", encode(message)
        loop = asyncio.get_running_loop()
        end = loop.time() + seconds
        try:
            async with (
                asyncio.timeout(silence) as timeout,
                self._open().post(url, data=data, allow_redirects=False) as response,
            ):
                context.bytes += len(data)
                if response.status != 200:
                    raise PeerError(_refusal(response.status, await response.content.read(1000)))
                if response.headers.get(PROTOCOL_HEADER) != str(VERSION):
                    raise PeerError(f"it does not speak version {VERSION} of the peer protocol")
                async for block in response.content.iter_any():
                    timeout.reschedule(min(end, loop.time() + silence))
                    context.bytes += len(block)
                    if sink.tell() + len(block) > most:
                        raise PeerError("it sent far more than expected")
                    sink.write(block)
        except TimeoutError:
            raise PeerError("it did not answer in time") from None
        except aiohttp.ClientConnectorError as error:
            kind = AbsentError if error.errno == errno.ECONNREFUSED else PeerError
            raise kind(f"it cannot be reached: {error.strerror or error}") from None
        except (aiohttp.ClientError, OSError, ValueError) as error:
            raise PeerError(f"it broke off its reply ({type(error).__name__})") from None

    def _open(self) -> aiohttp.ClientSession:
        if self._session is None:
            self._session = aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(limit=0, ssl=self._tls, socket_factory=self._socket),
                headers={"Authorization": f"Bearer {self._token}"},
                skip_auto_headers=("Accept", "Accept-Encoding", "User-Agent"),
                cookie_jar=aiohttp.DummyCookieJar(),
                timeout=aiohttp.ClientTimeout(),
                auto_decompress=False,
            )
        return self._session

    def _socket(self, address: aiohttp.AddrInfoType) -> socket.socket:
        if not self._networks.allows(host := str(address[4][0])):
            raise OSError(errno.EACCES, f"{host} is outside the networks under [peers]")
        return socket.socket(*address[:3])

    async def _shut(self) -> None:
        if self._session is not None:
            await self._session.close()


def _refusal(status: int, body: bytes) -> str:
    with suppress(ValueError, TypeError, KeyError, RecursionError):
        return f"it refuses: {json.loads(body)['error']['message']!s:.200}"
    return f"it answers with HTTP {status}"
