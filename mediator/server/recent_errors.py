"""The latest failed requests and warnings, for an operator who is not reading the log."""

from __future__ import annotations

import logging
from collections.abc import AsyncIterator
from typing import Any

from aiohttp import web

from federation.settings import Settings
from mediator.server import logs
from mediator.server.endpoints import MEDIATOR

_KEPT, _LONGEST_MESSAGE = 100, 1000


class RecentErrors(logging.Handler):
    """An error that repeats is counted, so that a flood does not push the others out."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(logging.WARNING)
        self.secrets = logs.Secrets(settings)
        self._errors: dict[tuple[str, str], dict[str, Any]] = {}

    def emit(self, record: logging.LogRecord) -> None:
        facts = getattr(record, "facts", {})
        message = self.secrets.hidden(facts.get("message") or record.getMessage())
        error = {name: facts.get(name, "") for name in ("user", "client", "route", "query_id")}
        error |= {"time": record.created, "code": facts.get("error", record.levelname.lower())}
        error["message"] = message[:_LONGEST_MESSAGE]
        key = error["user"] or error["client"], error["message"]
        self._errors[key] = error | {"count": self._errors.pop(key, {}).get("count", 0) + 1}
        if len(self._errors) > _KEPT:
            del self._errors[next(iter(self._errors))]

    def latest(self) -> list[dict[str, Any]]:
        """The newest first."""
        return list(self._errors.copy().values())[::-1]


RECENT_ERRORS = web.AppKey("recent_errors", RecentErrors)


async def keep_errors(app: web.Application) -> AsyncIterator[None]:
    app[RECENT_ERRORS] = errors = RecentErrors(app[MEDIATOR].settings)
    loggers = logging.getLogger("mediator"), logging.getLogger("federation"), logs.failed_requests
    for logger in loggers:
        logger.addHandler(errors)
    yield
    for logger in loggers:
        logger.removeHandler(errors)
