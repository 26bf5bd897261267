"""One statement at SkyServer's SqlSearch, within its limits."""

from __future__ import annotations

import json
import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any

from federation.errors import QueryError, SiteError
from federation.io_context import IOContext
from federation.settings import SiteSettings
from federation.sites.http import HttpClient, HttpResponse, ReadTimeoutError

ROW_LIMIT = 500_000
#: Of 8,000 characters, what is left when SkyServer has added its own words.
STATEMENT_LENGTH = 7_950

_PATH = "SkyServerWS/SearchTools/SqlSearch"
_TOO_OFTEN = re.compile(r"ERROR: Maximum \d+ queries allowed per minute")
_TOO_MANY = re.compile(r"error: limit is\s+top (\d+)")
_TIMED_OUT = re.compile(r"timeout expired|timed out", re.IGNORECASE)
#: How many requests' time to wait after each rate-limit refusal: just over a minute in all.
_TURNS = (2, 4, 8, 16, 32)

Row = tuple[Any, ...]


class SqlSearchClient:
    """Runs statements at one SkyServer, and learns its limits from its refusals."""

    def __init__(self, settings: SiteSettings, client: HttpClient) -> None:
        self._name = settings.name
        self._client = client
        whole = client.url.path.rstrip("/").lower().endswith("sqlsearch")
        self._url = client.url if whole else client.at(_PATH)
        #: Lowered when SkyServer names a lower one.
        self.row_limit = settings.row_limit or ROW_LIMIT
        self.compresses = False

    def ask(
        self, write: Callable[[int], str], io: IOContext, timeout: float | None = None
    ) -> list[Row]:
        """`write` gives the statement for a row limit."""
        turns = list(_TURNS)
        while True:
            limit = self.row_limit
            url = self._url.update_query(cmd=self._fitting(write(limit)), format="json")
            with self._client.request("GET", url, io, timeout=timeout) as reply:
                rows, refusal = self._read(reply)
            if refusal is None:
                return rows
            if (lower := _TOO_MANY.match(refusal)) and 1 < int(lower[1]) < limit:
                self.row_limit = int(lower[1])
            elif not _TOO_OFTEN.match(refusal):
                raise self._rejection(refusal)
            elif turns:
                limiter = self._client.limiter
                limiter.hold(turns.pop(0) * 60 / (limiter.per_minute or 60))
            else:
                cause = "others at this address use up its queries a minute"
                raise SiteError(f"site {self._name} keeps refusing: {cause}")

    def _fitting(self, sql: str) -> str:
        if len(sql) > STATEMENT_LENGTH:
            raise QueryError(
                f"the statement for site {self._name} has {len(sql):,} characters, and SkyServer "
                "takes 8,000; select fewer columns or shorten the conditions",
                code="too_large",
            )
        return sql

    def _read(self, reply: HttpResponse) -> tuple[list[Row], str | None]:
        """The rows, or why the statement was refused."""
        try:
            document = json.loads(reply.body.read(), parse_float=Decimal)
            if isinstance(document, dict):
                return [], str(document["ErrorMessage"])
            rows = document[0]["Rows"]
            if len(rows) == 1 and list(rows[0]) == ["error_message"]:
                return [], str(rows[0]["error_message"])
            if reply.status == 200:
                self.compresses = reply.compressed
                return [tuple(row.values()) for row in rows], None
        except (ValueError, LookupError, TypeError, AttributeError):
            pass
        mend = "; its URL should end in the release, as in /dr18" * (reply.status == 404)
        raise self._client.fault(f"answered HTTP {reply.status} with no whole result{mend}")

    def _rejection(self, message: str) -> QueryError | SiteError:
        text = f"site {self._name}: {' '.join(message.split())[:500]}"
        return ReadTimeoutError(text) if _TIMED_OUT.search(message) else QueryError(text)
