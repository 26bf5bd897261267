"""What the Python API and the commands need of a mediator, be it in this process or a service."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, Protocol

from federation.io_context import Cancellation
from mediator.formats.stream import ResultStream

TOKEN_VARIABLE = "BYPASS_YIELD_TOKEN"

Document = dict[str, Any]


class Backend(Protocol):
    """Any thread may call it. Documents are those of the HTTP routes."""

    #: Seconds that a query may take, where that is this side's to enforce.
    timeout: float | None

    def query(
        self, sql: str, dialect: str | None, cancellation: Cancellation
    ) -> AbstractContextManager[ResultStream]: ...

    def explain(self, sql: str, dialect: str | None) -> Document: ...

    def stats(self) -> Document: ...

    def tables(self) -> Document: ...

    def contents(self) -> Document: ...

    def load(self, table: str, columns: Sequence[str] | None) -> Document: ...

    def evict(self, table: str, columns: Sequence[str] | None) -> Document: ...

    def invalidate(self, name: str, *, peers: bool = False) -> Document: ...

    def backup(self, path: Path) -> None: ...

    def export(self, path: Path, table: str | None) -> object: ...

    def close(self, *, wait: bool) -> None:
        """With `wait`, loads that this process has begun are finished first."""


def open_backend(source: str | os.PathLike[str], token: str | None = None) -> Backend:
    if isinstance(source, str) and "://" in source:
        from bypass_yield.remote import Remote

        return Remote(source, token or os.environ.get(TOKEN_VARIABLE))
    from bypass_yield.local import Local

    return Local(Path(source))
