"""The `Semantics` of one kind of site, made from its account."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

from federation.errors import QueryError
from federation.semantics import vectors
from federation.semantics.account import Account, Mode
from federation.semantics.protocol import NotIdenticalError, Translation
from federation.semantics.translator import Translator
from federation.sql.tree import Query, Select, output_names
from federation.types import ColumnType

if TYPE_CHECKING:
    import duckdb


@dataclass(frozen=True, slots=True)
class Translations:
    account: type[Account]

    def translate(self, query: Query) -> Translation:
        return self._in_mode(query, Mode.IDENTICAL)

    def combine(self, query: Query) -> Translation:
        wider = partial(self._leniently, query, Mode.WIDE)
        return replace(self._leniently(query, Mode.NEAREST), wider=wider)

    def type_of(self, query: Query) -> tuple[ColumnType | None, ...]:
        with suppress(NotIdenticalError):
            return self._in_mode(query, Mode.TYPES).types
        if isinstance(query, Select) and len(query.items) > 1:
            return tuple(self.type_of(Select((item,), query.source))[0] for item in query.items)
        return (None,) * len(output_names(query))

    def prepare(self, connection: duckdb.DuckDBPyConnection) -> None:
        vectors.prepare(connection)
        self.account.prepare(connection)

    def _leniently(self, query: Query, mode: Mode) -> Translation:
        try:
            return self._in_mode(query, mode)
        except NotIdenticalError as error:
            message = f"cannot combine the sites' results: {error}"
            raise QueryError(message, code="unsupported") from None

    def _in_mode(self, query: Query, mode: Mode) -> Translation:
        try:
            result = Translator(self.account(mode)).query(query, outermost=True)
        except RecursionError:
            raise NotIdenticalError("the query is nested too deeply") from None
        return Translation(result.sql, tuple(column.type for column in result.columns))
