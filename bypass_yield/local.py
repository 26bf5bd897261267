"""A mediator in this process."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bypass_yield.backend import Document
from federation.io_context import Cancellation
from federation.settings_file import load_settings
from mediator.core import Mediator
from mediator.formats.stream import ResultStream
from mediator.server.tables import describe_tables


class Local:
    """The `Backend` of a settings file."""

    def __init__(self, settings_file: Path) -> None:
        mediator = self._mediator = Mediator(load_settings(settings_file.expanduser()))
        self.timeout: float | None = mediator.settings.service.timeout
        self.explain, self.stats = mediator.explain, mediator.stats
        self.contents, self.export = mediator.contents, mediator.export
        self.load, self.evict, self.invalidate = mediator.load, mediator.evict, mediator.invalidate
        self.backup = mediator.backup

    @contextmanager
    def query(
        self, sql: str, dialect: str | None, cancellation: Cancellation
    ) -> Iterator[ResultStream]:
        with self._mediator.query(sql, dialect, cancellation=cancellation) as answer:
            yield answer.stream()

    def tables(self) -> Document:
        return describe_tables(self._mediator.catalogue)

    def close(self, *, wait: bool) -> None:
        with self._mediator:
            if wait:
                self._mediator.wait_for_loads()
