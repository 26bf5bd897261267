"""The same-answer rule: what DuckDB is known to evaluate as each kind of site does.

`translator` walks a query and asks a `dialect.Dialect` what each node means. A kind of site is
a package with one subclass of it, whose tables list the operators and functions that it vouches
for. `decimals`, `strings`, `times` and `aggregates` hold the rules that kinds share.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from pkgutil import resolve_name
from typing import TYPE_CHECKING

from federation.errors import QueryError
from federation.kinds import KINDS
from federation.semantics import vectors
from federation.semantics.dialect import Dialect, Mode
from federation.semantics.protocol import GUARD, NotIdenticalError, Translation
from federation.semantics.translator import Translator
from federation.sql.tree import Query, Select, output_names
from federation.types import ColumnType

if TYPE_CHECKING:
    import duckdb


__all__ = ["GUARD", "NotIdenticalError", "Semantics", "Translation", "semantics_of"]


@dataclass(frozen=True, slots=True)
class Semantics:
    """Translates queries for DuckDB, to compute as one kind of site does. It does no I/O."""

    dialect: type[Dialect]

    def translate(self, query: Query) -> Translation:
        """A sub-query for the cache, or `NotIdenticalError`.

        The SQL may also fail as it runs: the sub-query is then bypassed, and the site answers.
        """
        return self._in_mode(query, Mode.IDENTICAL)

    def combine(self, query: Query) -> Translation:
        """A query over `Input`s, where there is no site to fall back on.

        It is as identical as it can be made, and otherwise the nearest that DuckDB has.
        What has no sensible translation raises `QueryError`.
        """
        wider = partial(self._leniently, query, Mode.WIDE)
        return replace(self._leniently(query, Mode.NEAREST), wider=wider)

    def type_of(self, query: Query) -> tuple[ColumnType | None, ...]:
        """The types of a sub-query's columns at its site, None where unknown. It never raises."""
        with suppress(NotIdenticalError):
            return self._in_mode(query, Mode.TYPES).types
        if isinstance(query, Select) and len(query.items) > 1:
            return tuple(self.type_of(Select((item,), query.source))[0] for item in query.items)
        return (None,) * len(output_names(query))

    def prepare(self, connection: duckdb.DuckDBPyConnection) -> None:
        """Define the macros and functions that translations call, once for a database."""
        vectors.prepare(connection)
        self.dialect.prepare(connection)

    def _leniently(self, query: Query, mode: Mode) -> Translation:
        try:
            return self._in_mode(query, mode)
        except NotIdenticalError as error:
            message = f"cannot combine the sites' results: {error}"
            raise QueryError(message, code="unsupported") from None

    def _in_mode(self, query: Query, mode: Mode) -> Translation:
        try:
            result = Translator(self.dialect(mode)).query(query, outermost=True)
        except RecursionError:
            raise NotIdenticalError("the query is nested too deeply") from None
        return Translation(result.sql, tuple(column.type for column in result.columns), query=query)


@cache
def semantics_of(kind: str) -> Semantics:
    return Semantics(resolve_name(KINDS[kind].semantics))
