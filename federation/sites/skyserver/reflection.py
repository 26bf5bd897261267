"""SkyServer's catalogue: SQL Server's own, with the units and descriptions that SkyServer keeps."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from federation.catalogue import Column, SiteFunction, Table, matching
from federation.errors import QueryError, SettingsError, did_you_mean
from federation.settings import SiteSettings
from federation.sites.protocol import Reflection
from federation.sites.skyserver.values import column_type

#: Takes what follows `SELECT`, and the places of the columns that put its rows in one order.
Rows = Callable[[str, str], list[tuple[Any, ...]]]

_TYPE = "DATA_TYPE d, CHARACTER_MAXIMUM_LENGTH e, NUMERIC_PRECISION f, NUMERIC_SCALE g"
_OF_COLUMNS = (
    f"TABLE_SCHEMA a, TABLE_NAME b, ORDINAL_POSITION n, COLUMN_NAME c, {_TYPE}, IS_NULLABLE h"
)
_COLUMNS = f"{_OF_COLUMNS} FROM INFORMATION_SCHEMA.COLUMNS"
_RESULTS = f"{_OF_COLUMNS} FROM INFORMATION_SCHEMA.ROUTINE_COLUMNS"
_ROUTINES = f"ROUTINE_SCHEMA a, ROUTINE_NAME b, {_TYPE} FROM INFORMATION_SCHEMA.ROUTINES"
_VIEWS = "TABLE_SCHEMA a, TABLE_NAME b FROM INFORMATION_SCHEMA.TABLES WHERE TABLE_TYPE = 'VIEW'"
_KEYS = (
    "k.TABLE_SCHEMA a, k.TABLE_NAME b, k.ORDINAL_POSITION n, k.COLUMN_NAME c"
    " FROM INFORMATION_SCHEMA.KEY_COLUMN_USAGE k JOIN INFORMATION_SCHEMA.TABLE_CONSTRAINTS t"
    " ON t.CONSTRAINT_SCHEMA = k.CONSTRAINT_SCHEMA AND t.CONSTRAINT_NAME = k.CONSTRAINT_NAME"
    " WHERE t.CONSTRAINT_TYPE = 'PRIMARY KEY'"
)
_SIZES = (
    "t.name a, SUM(p.rows) b FROM sys.tables t JOIN sys.partitions p ON p.object_id = t.object_id"
    " WHERE p.index_id < 2 GROUP BY t.name"
)
_OBJECTS = "name a, description b FROM DBObjects"
_DESCRIBED = "tablename a, name b, unit c, ucd d, description e FROM DBColumns"
#: A view has no constraints. One that has a column of these names is most likely keyed by it.
_USUAL_KEYS = ("objid", "specobjid")


def reflect(settings: SiteSettings, rows: Rows) -> Reflection:
    """With the tables' row counts, where the account may see them."""

    def optional(sql: str, order: str) -> list[tuple[Any, ...]]:
        with suppress(QueryError):
            return rows(sql, order)
        return []

    schemas = {schema.lower() for schema in settings.schemas}
    keys: dict[tuple[str, str], list[str]] = {}
    for schema, name, _, column in rows(_KEYS, "a, b, n"):
        keys.setdefault((schema, name), []).append(column)
    views = set(rows(_VIEWS, "a, b"))
    about = {name.lower(): text for name, text in optional(_OBJECTS, "a")}
    told = {(a.lower(), b.lower()): rest for a, b, *rest in optional(_DESCRIBED, "a, b")}
    # A view's columns are described only under its base table.
    by_name = {column: rest for (_, column), rest in told.items()}
    sizes = {("dbo", name): int(count) for name, count in optional(_SIZES, "a")}
    tables = []
    for (schema, name), columns in _columns(rows(_COLUMNS, "a, b, n")).items():
        if schemas and schema.lower() not in schemas:
            continue
        view, key = (schema, name) in views, keys.get((schema, name), [])
        for n, column in enumerate(columns):
            own = told.get((name.lower(), column.name.lower()))
            if found := own or (view and by_name.get(column.name.lower())):
                columns[n] = replace(column, unit=found[0], ucd=found[1], description=found[2])
        guess = [column.name for column in columns if column.name.lower() in _USUAL_KEYS]
        tables.append(
            Table(
                settings.name,
                name,
                tuple(columns),
                "" if schema == "dbo" else schema,
                key=tuple(key or guess[:view]),
                key_enforced=bool(key),
                description=about.get(name.lower(), ""),
                view=view,
                rows=sizes.get((schema, name)),
            )
        )
    return Reflection(tuple(tables), _functions(settings, rows))


def _columns(rows: list[tuple[Any, ...]]) -> dict[tuple[str, str], list[Column]]:
    found: dict[tuple[str, str], list[Column]] = {}
    for schema, owner, _, name, type, length, precision, scale, nullable in rows:
        column = Column(name, column_type(type, length, precision, scale), nullable != "NO")
        found.setdefault((schema, owner), []).append(column)
    return found


def _functions(settings: SiteSettings, rows: Rows) -> tuple[SiteFunction, ...]:
    if not settings.functions:
        return ()
    routines, results, found = rows(_ROUTINES, "a, b"), _columns(rows(_RESULTS, "a, b, n")), []
    for wanted in settings.functions:
        named = matching(wanted.rpartition(".")[2], routines, lambda row: row[1])
        if not named:
            hint = did_you_mean(wanted, (row[1] for row in routines))
            raise SettingsError(f"site {settings.name} has no function {wanted}{hint}")
        schema, name, *type = named[0]
        columns = tuple(results.get((schema, name), ()))
        returns = None if columns or type[0].lower() in ("", "table") else column_type(*type)
        found.append(SiteFunction(settings.name, name, schema, returns, columns))
    return tuple(found)
