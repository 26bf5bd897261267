"""The service's log: a JSON object a line, each with the id of the request that caused it."""

from __future__ import annotations

import json
import logging
import os
import queue
import random
import re
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from datetime import UTC, datetime
from typing import Any
from urllib.parse import unquote

from aiohttp.http import HttpProcessingError

from federation.settings import Settings
from mediator.server.users import User, Users

log = logging.getLogger("mediator.server")
#: Hears of each failed request whatever the log's level, and writes nothing itself.
failed_requests = logging.Logger("failed requests")
failed_requests.addHandler(logging.NullHandler())

_REQUEST: ContextVar[dict[str, Any]] = ContextVar("request")
_IDS = random.Random()
_BACKLOG, _LONGEST_TEXT = 10_000, 8000
_URL_SECRET = re.compile(r"://[^:/@]*:([^/]+)@|[?&]\w*(?:password|passwd|token)=([^&]+)")


def begin() -> dict[str, Any]:
    """Give the running request an id. Returns what has been noted of it."""
    request = {"query_id": f"{_IDS.getrandbits(64):016x}"}
    _REQUEST.set(request)
    return request


def query_id() -> str:
    return str(_REQUEST.get({}).get("query_id", ""))


def note(**facts: object) -> None:
    """Add to the running request's line, from its task or from a query's thread."""
    _REQUEST.get({}).update(facts)


def end(method: str, route: str, user: User, status: int, seconds: float) -> None:
    # A line would cost more than the whole of a repeat, which the query log has anyway.
    if "repeated" in _REQUEST.get({}):
        return
    facts = {"method": method, "route": route, "status": status, "client": user.address}
    if user.name:
        facts["user"] = user.name
    facts = {**facts, "seconds": round(seconds, 6), **_REQUEST.get({})}
    # The console and monitors poll, and peers search; they would drown the rest.
    routine = (
        (method == "GET" or route.startswith("/peers/")) and status < 400 and "query" not in facts
    )
    log.log(logging.DEBUG if routine else logging.INFO, "request", extra={"facts": facts})
    if "error" in facts:
        failed_requests.error("request", extra={"facts": facts})


class JsonFormatter(logging.Formatter):
    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self.secrets = Secrets(settings)

    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        line = {"time": moment, "level": record.levelname.lower(), "logger": record.name}
        line["event"] = self._clean(record.getMessage())
        if id := query_id():
            line["query_id"] = id
        line.update(getattr(record, "facts", {}))
        if "message" in line:
            line["message"] = self._clean(line["message"])
        if record.exc_info and (failure := record.exc_info[1]):
            # The HTTP parser's errors quote the request, which may hold part of a token.
            quoting = isinstance(failure, HttpProcessingError)
            trace = [type(failure).__name__] if quoting else traceback.format_exception(failure)
            line["exception"] = self._clean("".join(trace))
        return json.dumps(line)

    def _clean(self, text: str) -> str:
        return self.secrets.hidden(text)[-_LONGEST_TEXT:]


class Secrets:
    """The tokens and passwords of all the settings that the service has had."""

    def __init__(self, settings: Settings) -> None:
        self._longest_first: list[str] = []
        self.learn(settings)

    def learn(self, settings: Settings) -> None:
        found = {*self._longest_first, *(user.token for user in Users(settings.service).known)}
        found.add(settings.peers.token if settings.peers else "")
        found.update(site.token or "" for site in settings.sites.values())
        for url in (url for site in settings.sites.values() for url in (site.url, *site.mirrors)):
            for groups in _URL_SECRET.findall(url):
                found.update(groups, map(unquote, groups))
        self._longest_first = sorted(found - {""}, key=len, reverse=True)

    def hidden(self, text: str) -> str:
        for secret in self._longest_first:
            text = text.replace(secret, "***")
        return text


def hide_secrets_of(settings: Settings) -> None:
    for handler in logging.getLogger().handlers:
        if isinstance(handler.formatter, JsonFormatter):
            handler.formatter.secrets.learn(settings)


class _LogHandler(logging.Handler):
    """Writes from a thread, and drops lines rather than let a full pipe stop the service."""

    def __init__(self, descriptor: int) -> None:
        super().__init__()
        self._descriptor = descriptor
        self._lines: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._write, name="log", daemon=True)
        self._thread.start()

    def emit(self, record: logging.LogRecord) -> None:
        if self._lines.qsize() < _BACKLOG:
            self._lines.put(self.format(record) + "\n")

    def finish(self) -> None:
        self._lines.put("")
        self._thread.join(1)

    def _write(self) -> None:
        while data := self._lines.get().encode():
            with suppress(OSError):
                while data:
                    data = data[os.write(self._descriptor, data) :]


@contextmanager
def json_logging(settings: Settings, level: str = "info", descriptor: int = 2) -> Iterator[None]:
    """Libraries log only their warnings: below that, some show statements and URLs."""
    root, own = logging.getLogger(), logging.getLogger("mediator")
    writer = _LogHandler(descriptor)
    writer.setFormatter(JsonFormatter(settings))
    before = root.handlers, own.level
    root.handlers = [writer]
    own.setLevel(level.upper())
    try:
        yield
    finally:
        root.handlers = before[0]
        own.setLevel(before[1])
        writer.finish()
