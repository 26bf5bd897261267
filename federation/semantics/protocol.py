"""How the cache comes to return what a site would."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol

from federation.sql.tree import Query
from federation.types import ColumnType

if TYPE_CHECKING:
    import duckdb

#: Starts the message of an `error(…)` that translated SQL raises on a value it cannot vouch for.
GUARD = "bypass: "


class NotIdenticalError(Exception):
    """The cache is not known to evaluate this as the site does. The message is the reason."""


@dataclass(frozen=True, slots=True)
class Translation:
    """DuckDB SQL that reads each `Scan` from a view named as its alias, and each `Input` by name.

    The views have the catalogue's column names and Arrow types. The engine casts the result to
    the Arrow form of `types`, which are those of the site's own answer.
    """

    sql: str
    types: tuple[ColumnType, ...]
    #: From `combine`: a slower translation with room for larger numbers, to run if `sql` fails
    #: before its first row. SQLite's integers overflow into reals, and `numeric` has no limit.
    wider: Callable[[], Translation] | None = field(default=None, compare=False)


class Semantics(Protocol):
    """One kind of site's account of what DuckDB computes identically. It does no I/O."""

    def translate(self, query: Query) -> Translation:
        """A sub-query for the cache, or `NotIdenticalError`.

        The SQL may also fail as it runs: the sub-query is then bypassed, and the site has its say.
        """

    def combine(self, query: Query) -> Translation:
        """A query over `Input`s, where there is no site to fall back on.

        It is as identical as it can be made, and otherwise the nearest that DuckDB has.
        What has no sensible translation raises `QueryError`.
        """

    def type_of(self, query: Query) -> tuple[ColumnType | None, ...]:
        """The types of a sub-query's columns at its site, None where unknown. It never raises."""

    def prepare(self, connection: duckdb.DuckDBPyConnection) -> None:
        """Define the macros and functions that translations call, once for a database."""
