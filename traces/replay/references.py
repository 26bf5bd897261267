"""The answers of an uncached run, kept on disk, and other runs' answers held against them."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, TYPE_CHECKING

import pyarrow as pa

from federation.errors import BypassYieldError
from mediator.planner.sites import is_volatile
from mediator.planner.statements import Statements
from traces.compare import asking, difference
from traces.logs import Record
from traces.replay.player import Witness, in_any_dialect

if TYPE_CHECKING:
    from mediator.core import Mediator


@dataclass(frozen=True, slots=True)
class Mismatch:
    line: int
    problem: str
    statement: str


class References:
    def __init__(self, uncached: Mediator, file: IO[bytes]) -> None:
        self._ask = asking(uncached)
        self._statements = Statements(uncached.catalogue)
        self._file = file
        #: Where each answer lies in the file, or why there is none.
        self._places: list[tuple[int, int] | str] = []
        #: The lines whose answers differ by their nature, as `random()` does.
        self.volatile: set[int] = set()

    def keep(self, record: Record, result: pa.Table | BypassYieldError) -> None:
        if isinstance(result, BypassYieldError):
            self._places.append(result.message)
            return
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, result.schema) as writer:
            writer.write_table(result)
        self._places.append((self._file.seek(0, os.SEEK_END), self._file.write(sink.getvalue())))

    def checker(self, mismatches: list[Mismatch]) -> Witness:
        """A witness for one more pass over the same records."""
        references = self._read()

        def check(record: Record, result: pa.Table | BypassYieldError) -> None:
            if problem := self._problem(record, result, next(references)):
                mismatches.append(Mismatch(record.line, problem, record.statement))

        return check

    def _read(self) -> Iterator[pa.Table | str]:
        for place in self._places:
            if isinstance(place, str):
                yield place
            else:
                self._file.seek(place[0])
                yield pa.ipc.open_stream(self._file.read(place[1])).read_all()

    def _problem(
        self, record: Record, ours: pa.Table | BypassYieldError, theirs: pa.Table | str
    ) -> str | None:
        if isinstance(ours, BypassYieldError):
            return None if isinstance(theirs, str) else f"it fails with the cache: {ours.message}"
        if isinstance(theirs, str):
            return f"it is answered with the cache, but fails without: {theirs}"
        if ours.equals(theirs):
            return None
        query = in_any_dialect(self._statements.bind, record).query
        if is_volatile(query):
            self.volatile.add(record.line)
            return None
        return difference(ours, theirs, query, self._ask)
