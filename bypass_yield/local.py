"""A mediator in this process."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from bypass_yield.backend import Document
from federation.io_context import Cancellation
from federation.settings_file import load_settings
from mediator.core import Mediator
from mediator.formats.stream import ResultStream
from mediator.server.tables import describe_tables


class Local:
    def __init__(self, settings_file: Path) -> None:
        self._mediator = Mediator(load_settings(settings_file.expanduser()))
        self.timeout: float | None = self._mediator.settings.service.timeout

    @contextmanager
    def query(
        self, sql: str, dialect: str | None, cancellation: Cancellation
    ) -> Iterator[ResultStream]:
        with self._mediator.query(sql, dialect, cancellation=cancellation) as answer:
            yield answer.stream()

    def explain(self, sql: str, dialect: str | None) -> Document:
        return self._mediator.explain(sql, dialect)

    def stats(self) -> Document:
        return self._mediator.stats()

    def tables(self) -> Document:
        return describe_tables(self._mediator.catalogue)

    def contents(self) -> Document:
        return self._mediator.contents()

    def load(self, table: str, columns: Sequence[str] | None) -> Document:
        return self._mediator.load(table, columns)

    def evict(self, table: str, columns: Sequence[str] | None) -> Document:
        return self._mediator.evict(table, columns)

    def invalidate(self, name: str) -> Document:
        return self._mediator.invalidate(name)

    def export(self, path: Path, table: str | None) -> None:
        self._mediator.export(path, table)

    def close(self, *, wait: bool) -> None:
        with self._mediator:
            if wait:
                self._mediator.wait_for_loads()
