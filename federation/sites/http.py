"""Blocking HTTP requests to one archive, made by aiohttp on a thread of its own.

A reply is read to its end before it is returned, since an archive tells only there whether it is
whole. So a request that fails midway can be made again, and nobody sees part of a reply.
"""

from __future__ import annotations

import asyncio
import base64
import concurrent.futures
import socket
import tempfile
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from io import BytesIO
from typing import IO, Any, Self

import aiohttp
from yarl import URL

from federation.errors import SettingsError, SiteError
from federation.io_context import IOContext
from federation.loop_thread import LoopThread
from federation.settings import SiteSettings
from federation.sites.identity import is_loopback
from federation.sites.rate_limit import RateLimiter, pause

ATTEMPTS = 4
#: Seconds: before the second attempt, doubling from there; and the longest Retry-After to sit out.
_BACK_OFF, _LONGEST_WAIT = 0.25, 120.0
_CONNECT_SECONDS = 10.0
#: Longer than any archive lets a synchronous query run.
_READ_TIMEOUT = 660.0
_BUSY = (429, 503)
_IN_MEMORY = 16_000_000
_HEADERS = {"User-Agent": "bypass-yield", "Accept-Encoding": "gzip"}


#: A value that is bytes goes as a file, in a multipart body.
Form = Mapping[str, str | bytes]


class ReadTimeoutError(SiteError):
    """The archive took the request, and then sent nothing for too long."""


@dataclass(frozen=True, slots=True)
class HttpResponse:
    status: int
    headers: Mapping[str, str]
    #: Decompressed.
    body: IO[bytes]

    @property
    def compressed(self) -> bool:
        return "gzip" in self.headers.get("Content-Encoding", "")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.body.close()


class _CountingSocket(socket.socket):
    """Counts bytes below TLS and gzip, as they cross the network."""

    connection: _HttpConnection

    def recv(self, *args: Any) -> bytes:
        data = super().recv(*args)
        self.connection.count(len(data))
        return data

    def recv_into(self, *args: Any, **options: Any) -> int:
        return self.connection.count(super().recv_into(*args, **options))

    def send(self, *args: Any) -> int:
        return self.connection.count(super().send(*args))

    def sendmsg(self, *args: Any) -> int:
        return self.connection.count(super().sendmsg(*args))


class _HttpConnection:
    """A session that serves one request at a time, so that its bytes are that request's."""

    def __init__(self, url: URL) -> None:
        self.io = IOContext()
        self.session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(socket_factory=self._socket),
            headers=_HEADERS,
            skip_auto_headers=("Accept",),
            trust_env=not is_loopback(url.host or ""),
        )

    def count(self, size: int) -> int:
        self.io.bytes += size
        return size

    def _socket(self, address: aiohttp.AddrInfoType) -> socket.socket:
        made = _CountingSocket(*address[:3])
        made.connection = self
        return made


class HttpClient:
    """Sends requests to one archive, with retries and a rate limit, and counts their bytes."""

    def __init__(self, settings: SiteSettings, per_minute: int | None = None) -> None:
        self._name, self._token = settings.name, settings.token
        given = _address(settings.url)
        #: Without the user and the password.
        self.url = given.with_user(None)
        account = base64.b64encode(f"{given.user}:{given.password or ''}".encode()).decode()
        self._credentials = {"Authorization": f"Basic {account}"} if given.user else {}
        if settings.token:
            self._credentials = {"Authorization": f"Bearer {settings.token}"}
        self.limiter = RateLimiter(self.url.authority, settings.queries_per_minute or per_minute)
        self._slots = asyncio.Semaphore(settings.max_connections)
        self._loop = LoopThread("http")
        self._idle: list[_HttpConnection] = []

    def fault(self, what: str) -> SiteError:
        return SiteError(f"site {self._name} {self.without_token(what)}")

    def without_token(self, message: str) -> str:
        """An archive's error may quote the request, and goes on to clients and logs."""
        return message.replace(self._token, "***") if self._token else message

    def at(self, path: str) -> URL:
        return self.url.with_path(f"{self.url.path.rstrip('/')}/{path}").with_query(self.url.query)

    def request(
        self,
        method: str,
        url: URL,
        io: IOContext,
        form: Form | None = None,
        *,
        timeout: float | None = None,
        repeatable: bool = True,
        follow: bool = True,
    ) -> HttpResponse:
        """Retries while the archive is busy. `timeout` is the longest wait for data, in seconds.

        What is not `repeatable` is sent again only if the archive is known not to have taken it.
        """
        problem, timeout = "", timeout or _READ_TIMEOUT
        for attempt in range(ATTEMPTS):
            self._await_turn(io)
            wait = _BACK_OFF * 2**attempt
            try:
                exchange = self._exchange(method, url, io, form, timeout, follow)
                reply = self._loop.run(exchange, io.cancellation)
            except concurrent.futures.CancelledError:
                raise self.fault("has been closed") from None
            except (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError) as error:
                problem = f"cannot be reached: {error}"
                if attempt or isinstance(error, TimeoutError):
                    break
            except TimeoutError:
                message = f"site {self._name} sent nothing for {timeout:g} s"
                raise ReadTimeoutError(message) from None
            except aiohttp.ClientError as error:
                problem = f"broke off its reply ({type(error).__name__})"
                if not repeatable:
                    break
            else:
                if reply.status not in _BUSY and not (reply.status == 502 and repeatable):
                    return reply
                reply.body.close()
                problem = f"is busy or down (HTTP {reply.status}); try again later"
                self.limiter.hold(_retry_after(reply.headers))
            if attempt + 1 < ATTEMPTS:
                pause(wait, io)
        raise self.fault(problem)

    def close(self) -> None:
        self._loop.close(self._shut)

    def _await_turn(self, io: IOContext) -> None:
        held, deadline = self.limiter.held(), io.cancellation.deadline
        if held > _LONGEST_WAIT or (held and deadline and time.monotonic() + held > deadline):
            raise self.fault(f"is busy, and asks to be left for {held:.0f} s")
        self.limiter.take_turn(io)

    async def _exchange(
        self,
        method: str,
        url: URL,
        io: IOContext,
        form: Form | None,
        timeout: float,
        follow: bool,
    ) -> HttpResponse:
        async with self._slots:
            connection = self._idle.pop() if self._idle else _HttpConnection(self.url)
            connection.io = io
            body = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
            try:
                async with connection.session.request(
                    method,
                    url,
                    data=_body(form),
                    middlewares=(self._authorising(url),),
                    allow_redirects=follow,
                    timeout=aiohttp.ClientTimeout(connect=_CONNECT_SECONDS, sock_read=timeout),
                ) as response:
                    async for block in response.content.iter_any():
                        body.write(block)
                body.seek(0)
                return HttpResponse(response.status, response.headers, body)
            except BaseException:
                body.close()
                raise
            finally:
                connection.io = IOContext()
                self._idle.append(connection)

    def _authorising(self, url: URL) -> aiohttp.ClientMiddlewareType:
        """Sends the site's credentials in place of a `.netrc` entry's, until a redirect leaves."""
        left = False

        async def authorise(
            request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
        ) -> aiohttp.ClientResponse:
            nonlocal left
            to = request.url
            left = left or (to.scheme, to.host, to.port) != (url.scheme, url.host, url.port)
            if not left:
                request.headers.update(self._credentials)
            return await send(request)

        return authorise

    async def _shut(self) -> None:
        while self._idle:
            await self._idle.pop().session.close()


def _body(form: Form | None) -> Form | aiohttp.MultipartWriter | None:
    if form is None or all(isinstance(value, str) for value in form.values()):
        return form
    body = aiohttp.MultipartWriter("form-data")
    for name, value in form.items():
        file = {"filename": name} if isinstance(value, bytes) else {}
        part = body.append(BytesIO(value) if isinstance(value, bytes) else value)
        part.set_content_disposition("form-data", True, "utf-8", name=name, **file)
    return body


def _address(url: str) -> URL:
    kind, _, rest = url.partition("+")
    with suppress(ValueError):
        address = URL(rest)
        if address.scheme in ("http", "https") and address.host and address.port:
            return address
    kind = kind.partition(":")[0]
    raise SettingsError(f"cannot read the URL; write it as {kind}+https://host/path")


def _retry_after(headers: Mapping[str, str]) -> float:
    """In seconds, whether it is given so or as a date."""
    given = headers.get("Retry-After", "").strip()
    if given.isdecimal():
        return float(given)
    with suppress(ValueError):
        return parsedate_to_datetime(given).timestamp() - time.time()
    return 0.0
