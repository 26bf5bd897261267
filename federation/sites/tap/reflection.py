"""A TAP service's catalogue, from TAP_SCHEMA: a few compressed results however many tables it has.

TAP_SCHEMA names no primary keys. A table's key is taken from the foreign keys that point at it,
or else from its columns' UCDs, and so is checked whenever rows are loaded by it.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from federation.catalogue import Column, SiteFunction, Table, TableId
from federation.errors import QueryError, SettingsError, did_you_mean
from federation.settings import SiteSettings
from federation.sites.protocol import Reflection
from federation.sites.tap.writer import Spellings
from federation.sql.tree import Expr, Item, Literal, Nested, Op, Ref, Scan, Select
from federation.types import ColumnType, Kind

Row = dict[str, Any]
#: With the spellings of names, and the row counts that the service gives.
TapCatalogue = tuple[Reflection, Spellings, dict[TableId, int]]

_PART = re.compile(r'"((?:[^"]|"")*)"|([^."]+)')
_TEXT = ColumnType(Kind.TEXT)
#: VOTable's names, which TAP 1.1 uses, and ADQL's, which TAP 1.0 does.
_SCALARS = {
    **dict.fromkeys(("boolean", "bit"), ColumnType(Kind.BOOLEAN)),
    **dict.fromkeys(("unsignedbyte", "short", "smallint"), ColumnType(Kind.INTEGER, bits=16)),
    **dict.fromkeys(("int", "integer"), ColumnType(Kind.INTEGER, bits=32)),
    **dict.fromkeys(("long", "bigint"), ColumnType(Kind.INTEGER)),
    **dict.fromkeys(("float", "real"), ColumnType(Kind.FLOAT, bits=32)),
    **dict.fromkeys(("double", "double precision"), ColumnType(Kind.FLOAT)),
}
_TEXTS = ("char", "unicodechar", "varchar")
#: What to read of each table where the service has it, and how many of those make its key.
_WANTED = {
    "tables": ("table_name schema_name table_type description nrows size", 1),
    "columns": (
        "table_name column_name datatype unit ucd description indexed arraysize xtype column_index",
        2,
    ),
    "keys": ("key_id target_table", 1),
    "key_columns": ("key_id target_column", 2),
}


def schema_spellings(site: str) -> Spellings:
    """`size` is a reserved word."""
    return Spellings(columns={(TableId(site, "TAP_SCHEMA.tables"), "size"): '"size"'})


def reflect(
    settings: SiteSettings,
    rows_of: Callable[[Select], list[Row]],
    names_in: Callable[[str], Sequence[str]],
) -> TapCatalogue:
    """`names_in` gives the names of a table's columns."""

    def select(name: str, has: Iterable[str] | None = None) -> Select:
        wanted, key = _WANTED[name]
        names = [each for each in wanted.split() if has is None or each in has]
        columns = tuple(Column(each, _TEXT) for each in names)
        table = Table(settings.name, name, columns, "TAP_SCHEMA", tuple(names[:key]))
        return Select(tuple(Item(each, Ref(name[0], each)) for each in names), Scan(table, name[0]))

    of_tables, of_columns = (select(n, names_in(f"TAP_SCHEMA.{n}")) for n in ("tables", "columns"))
    if settings.schemas:
        listing = replace(of_tables, items=(Item("name", Ref("t", "schema_name")),), distinct=True)
        schemas = _chosen(settings, [row["name"] for row in rows_of(listing)])
        of_tables = replace(of_tables, where=Op("in", (Ref("t", "schema_name"), *schemas)))
        names = replace(of_tables, items=of_tables.items[:1])
        of_columns = replace(of_columns, where=Nested("in", names, Ref("c", "table_name")))
    columns: dict[str, list[Row]] = {}
    for row in sorted(rows_of(of_columns), key=lambda row: row.get("column_index") or 0):
        columns.setdefault(row["table_name"], []).append(row)
    targets: dict[str, list[str]] = {}
    with suppress(QueryError):
        if keys := rows_of(select("keys")):
            targets = _targets(keys, rows_of(select("key_columns")))
    return _catalogued(settings, rows_of(of_tables), columns, targets)


def _catalogued(
    settings: SiteSettings,
    listed: list[Row],
    columns: dict[str, list[Row]],
    targets: dict[str, list[str]],
) -> TapCatalogue:
    tables, sizes, table_names = [], {}, {}
    column_names = dict(schema_spellings(settings.name).columns)
    for row in sorted(listed, key=lambda row: str(row["table_name"])):
        written = row["table_name"]
        *qualifiers, name = _parts(written) or [""]
        schema, own = ".".join(qualifiers), columns.get(written)
        if not own or (schema.lower() == "tap_schema" and not settings.schemas):
            continue
        table = Table(
            settings.name,
            name,
            tuple(map(_column, own)),
            schema,
            key=tuple(map(_bare, _key(own, targets.get(written, [])))),
            description=row.get("description") or "",
            view="view" in (row.get("table_type") or "").lower(),
        )
        tables.append(table)
        table_names[table.id] = written
        quoted = (each["column_name"] for each in own if each["column_name"].startswith('"'))
        column_names.update({(table.id, _bare(each)): each for each in quoted})
        if isinstance(size := row.get("nrows") or row.get("size"), int) and size > 0:
            sizes[table.id] = size
    functions = tuple(SiteFunction(settings.name, name) for name in settings.functions)
    return Reflection(tuple(tables), functions), Spellings(table_names, column_names), sizes


def _chosen(settings: SiteSettings, offered: list[str]) -> list[Expr]:
    known = {_bare(name).lower(): name for name in offered if name}
    for name in settings.schemas:
        if name.lower() not in known:
            hint = did_you_mean(name, known) or f"; it has {', '.join(sorted(known))}"
            raise SettingsError(f"site {settings.name} has no schema {name}{hint}")
    return [Literal("text", known[name.lower()]) for name in settings.schemas]


def _parts(written: str) -> list[str]:
    return [quoted.replace('""', '"') or plain for quoted, plain in _PART.findall(written)]


def _bare(written: str) -> str:
    return ".".join(_parts(written)) if written.startswith('"') else written


def _column(row: Row) -> Column:
    unit, ucd, about = ((row.get(name) or "").strip() for name in ("unit", "ucd", "description"))
    return Column(_bare(row["column_name"]), _type(row), unit=unit, ucd=ucd, description=about)


def _type(row: Row) -> ColumnType:
    declared = (row.get("datatype") or "").strip().removeprefix("adql:")
    name, size = declared.lower().partition("(")[0], (row.get("arraysize") or "").strip()
    if name in _SCALARS and size in ("", "1"):
        return replace(_SCALARS[name], declared=declared)
    if name in _TEXTS and not row.get("xtype") and "x" not in size:
        length = int(size.rstrip("*")) if size.rstrip("*").isdecimal() else None
        return ColumnType(Kind.TEXT, declared, length=length)
    if name in ("unsignedbyte", "binary", "varbinary"):
        return ColumnType(Kind.BINARY, declared)
    return ColumnType(
        Kind.OTHER, row.get("xtype") or f"{declared}[{size}]".removesuffix("[]") or "?"
    )


def _targets(keys: list[Row], key_columns: list[Row]) -> dict[str, list[str]]:
    """By table, the columns that the shortest foreign key points at."""
    by_key: dict[str, list[str]] = {}
    for row in key_columns:
        by_key.setdefault(row["key_id"], []).append(row["target_column"])
    found = [(row["target_table"], sorted(by_key.get(row["key_id"], []))) for row in keys]
    return dict(sorted(found, key=lambda pair: (-len(pair[1]), pair[1])))


def _key(columns: list[Row], target: list[str]) -> list[str]:
    usable = [row for row in columns if _type(row).kind in (Kind.INTEGER, Kind.TEXT)]
    if target and set(target) <= {row["column_name"] for row in usable}:
        return target
    for ucd, indexed in (("meta.id;meta.main", False), ("meta.record", False), ("meta.id", True)):
        found = [
            row["column_name"]
            for row in usable
            if (row.get("ucd") or "").lower() == ucd and (row.get("indexed") or not indexed)
        ]
        if len(found) == 1:
            return found
    return []
