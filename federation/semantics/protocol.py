"""What a translation for the cache consists of, and how it declines."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

from federation.sql.tree import Query
from federation.types import ColumnType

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
    #: What it was made from, by which the engine judges how much memory it may take.
    query: Query | None = field(default=None, compare=False, repr=False)
