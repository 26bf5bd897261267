"""All that the mediator asks of a query engine."""

from __future__ import annotations

from collections.abc import Generator, Iterator, Mapping
from dataclasses import dataclass
from typing import Protocol

import pyarrow as pa

from federation.io_context import Cancellation
from federation.semantics.protocol import Translation


class EngineError(Exception):
    """The engine could not evaluate a query."""


class OutOfMemoryError(EngineError):
    """It ran out of memory, even with its temporary files."""


class Rows(Protocol):
    """A table that can be read more than once."""

    @property
    def schema(self) -> pa.Schema: ...

    @property
    def size(self) -> int:
        """About the bytes of memory that it would take to hold all its batches at once."""

    def batches(self) -> Iterator[pa.RecordBatch]: ...


@dataclass(frozen=True, slots=True)
class Held:
    """`Rows` that are in memory."""

    table: pa.Table

    @property
    def schema(self) -> pa.Schema:
        return self.table.schema

    @property
    def size(self) -> int:
        return int(self.table.get_total_buffer_size())

    def batches(self) -> Iterator[pa.RecordBatch]:
        yield from self.table.to_batches()


class Engine(Protocol):
    def run(
        self,
        translation: Translation,
        kind: str,
        tables: Mapping[str, Rows],
        cancellation: Cancellation,
    ) -> Generator[pa.RecordBatch, None, None]:
        """Stream the result: at least one batch, in the translation's types.

        `kind` is the kind of site whose semantics made the translation.
        """

    def close(self) -> None: ...
