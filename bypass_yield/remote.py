"""A mediator behind a service's URL. It blocks and uses no event loop, so it works inside one."""

from __future__ import annotations

import errno
import json
import shutil
import socket
import ssl
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from http.client import HTTPConnection, HTTPException, HTTPResponse, HTTPSConnection
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlencode, urlsplit

import pyarrow as pa

from bypass_yield.backend import Document
from federation import errors
from federation.errors import BusyError, BypassYieldError, InputError
from federation.io_context import Cancellation
from mediator.formats.binary import ERROR_KEY, SUMMARY_KEY
from mediator.formats.stream import ResultStream

_CONNECT_SECONDS = 20
_BY_CODE: dict[str, type[BypassYieldError]] = {
    "bad_input": InputError,
    "bad_settings": errors.SettingsError,
}
_BY_STATUS: dict[int, type[BypassYieldError]] = {
    400: errors.QueryError,
    **dict.fromkeys((401, 403), errors.AccessError),
    **dict.fromkeys((404, 405, 413), InputError),
    409: errors.CacheError,
    **dict.fromkeys((429, 503), BusyError),
    502: errors.SiteError,
    504: errors.CancelledError,
}


class Remote:
    """The `Backend` of a service's URL."""

    timeout: float | None = None

    def __init__(self, url: str, token: str | None) -> None:
        try:
            parts = urlsplit(url.strip())
            self._host, self._port = parts.hostname or "", parts.port
            self._host.encode("idna")
        except ValueError:
            self._host = ""
        plain = self._host and (self._host + parts.path).isprintable() and " " not in url.strip()
        if not plain or parts.scheme not in ("http", "https") or not parts.path.isascii():
            raise InputError("a service's URL looks like http://localhost:8080")
        self._root = parts.path.rstrip("/")
        self._name = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{self._root}"
        self._tls = ssl.create_default_context() if parts.scheme == "https" else None
        self._headers = {"Content-Type": b"application/json"}
        if token := (token or unquote(parts.password or parts.username or "")).strip():
            if not token.isprintable():
                raise InputError("the token holds a line break or a control character")
            self._headers["Authorization"] = f"Bearer {token}".encode()
        self._idle: list[HTTPConnection] = []

    @contextmanager
    def query(
        self, sql: str, dialect: str | None, cancellation: Cancellation
    ) -> Iterator[ResultStream]:
        body = {"sql": sql, "dialect": dialect, "format": "arrow"}
        with self._exchange("/query", body, cancellation) as response:
            with self._reading():
                reader = pa.ipc.open_stream(response)
            summary: Document = {}
            yield ResultStream(
                reader.schema, self._batches(reader, response, summary), lambda: summary
            )

    def explain(self, sql: str, dialect: str | None) -> Document:
        return self._document("/explain", {"sql": sql, "dialect": dialect})

    def stats(self) -> Document:
        return self._document("/stats")

    def tables(self) -> Document:
        return self._document("/tables")

    def contents(self) -> Document:
        return self._document("/cache")

    def load(self, table: str, columns: Sequence[str] | None) -> Document:
        return self._document("/cache/load", {"table": table, "columns": columns})

    def evict(self, table: str, columns: Sequence[str] | None) -> Document:
        return self._document("/cache/evict", {"table": table, "columns": columns})

    def invalidate(self, name: str, *, peers: bool = False) -> Document:
        # The service takes a site's name in this field too.
        return self._document(
            "/cache/invalidate", {"table": name} | ({"peers": True} if peers else {})
        )

    def backup(self, path: Path) -> None:
        self._download("/cache/backup", path)

    def export(self, path: Path, table: str | None) -> None:
        query = f"?{urlencode({'table': table})}" if table else ""
        self._download(f"/cache/export{query}", path)

    def _download(self, route: str, path: Path) -> None:
        with self._exchange(route, None, Cancellation()) as response, path.open("wb") as file:
            with self._reading():
                shutil.copyfileobj(response, file)
            if response.length:
                raise self._broken()

    def close(self, *, wait: bool) -> None:
        while self._idle:
            self._idle.pop().close()

    def _batches(
        self, reader: pa.RecordBatchStreamReader, response: HTTPResponse, summary: Document
    ) -> Iterator[pa.RecordBatch]:
        while not summary:
            with self._reading():
                batch, notes = reader.read_next_batch_with_custom_metadata()
                if notes is not None and ERROR_KEY in notes:
                    raise _error(**json.loads(notes[ERROR_KEY]))
                if notes is not None and SUMMARY_KEY in notes:
                    summary.update(json.loads(notes[SUMMARY_KEY]))
                    response.read()
            yield batch

    def _document(self, route: str, body: Document | None = None) -> Document:
        with self._exchange(route, body, Cancellation()) as response, self._reading():
            document: Document = json.loads(response.read())
        return document

    @contextmanager
    def _exchange(
        self, route: str, body: Document | None, cancellation: Cancellation
    ) -> Iterator[HTTPResponse]:
        """A connection is kept for the next request only if its reply was read to the end."""
        data = None if body is None else json.dumps(body).encode()
        while True:
            try:
                connection, fresh = self._idle.pop(), False
            except IndexError:
                connection, fresh = self._connect(), True
            line, reusable = connection.sock, False
            try:
                with cancellation.interrupting(partial(line.shutdown, socket.SHUT_RDWR)):
                    try:
                        response = self._send(connection, route, data)
                    except (OSError, HTTPException):
                        if fresh:
                            raise self._broken() from None
                        # The service had closed it while it lay idle.
                        continue
                    with response:
                        if response.status != 200:
                            raise self._refusal(response)
                        yield response
                        reusable = response.isclosed() and not response.will_close
                return
            finally:
                if reusable and not cancellation.cancelled:
                    self._idle.append(connection)
                else:
                    connection.close()

    def _connect(self) -> HTTPConnection:
        connection = (
            HTTPSConnection(self._host, self._port, timeout=_CONNECT_SECONDS, context=self._tls)
            if self._tls
            else HTTPConnection(self._host, self._port, timeout=_CONNECT_SECONDS)
        )
        try:
            connection.connect()
        except OSError as error:
            connection.close()
            untrusted = isinstance(error, ssl.SSLCertVerificationError)
            mend = "name its issuer in SSL_CERT_FILE" if untrusted else "is the service running?"
            message = f"cannot reach {self._name}: {error.strerror or error}; {mend}"
            raise BusyError(message, code="unreachable") from None
        # The service keeps the deadline.
        connection.sock.settimeout(None)
        connection.sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        return connection

    def _send(self, connection: HTTPConnection, route: str, data: bytes | None) -> HTTPResponse:
        # A refusal can come before the body has been taken, and is still there to be read.
        with suppress(ConnectionError):
            connection.request("POST" if data else "GET", self._root + route, data, self._headers)
        return connection.getresponse()

    def _refusal(self, response: HTTPResponse) -> BypassYieldError:
        try:
            error = json.loads(response.read(2**20))["error"]
            return _error(error["code"], error["message"], response.status)
        except (OSError, HTTPException, ValueError, LookupError, TypeError):
            message = f"{self._name} answered HTTP {response.status}, not as a mediator does"
            return BusyError(f"{message}; check the URL", code="unreachable")

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (OSError, HTTPException, ValueError, StopIteration) as error:
            # A full disk is this side's fault, and says so itself.
            if isinstance(error, OSError) and error.errno == errno.ENOSPC:
                raise
            raise self._broken() from error

    def _broken(self) -> BusyError:
        message = f"the reply of {self._name} broke off, or is not a mediator's"
        return BusyError(f"{message}; check the URL and the service's log", code="broken_reply")


def _error(code: str, message: str, status: int, **_: Any) -> BypassYieldError:
    """The error that a mediator in this process would have raised."""
    kind = _BY_CODE.get(code) or _BY_STATUS.get(status, BypassYieldError)
    return kind(message, code=code, status=status)
