"""A TAP service's catalogue, from TAP_SCHEMA: the list of its tables, and the columns of some.

TAP_SCHEMA names no primary keys. A table's key is taken from the foreign keys that point at it,
or else from its columns' UCDs, and so is checked whenever rows are loaded by it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pyarrow as pa

from federation.catalogue import Column, ListedTable, Table
from federation.errors import QueryError, SettingsError, did_you_mean
from federation.settings import SiteSettings
from federation.sites.tap.names import parts_of, spellings
from federation.sql.tree import Item, Literal, Op, Ref, Scan, Select
from federation.types import ColumnType, Kind
from federation.votable import Field, VOTableError
from federation.votable.fields import ELEMENTS

Row = dict[str, Any]

#: Names in one IN list.
_BATCH = 100
#: Rows that become Python's objects at a time, which bounds the memory of a huge listing.
_LISTED_AT_ONCE = 2000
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
#: VOTable's datatype for each name of one that TAP_SCHEMA may give.
_DATATYPES = {
    **{name.lower(): name for name in ELEMENTS},
    "smallint": "short",
    "integer": "int",
    "bigint": "long",
    "real": "float",
    "double precision": "double",
}
_OF_COLUMNS = "datatype unit ucd utype description indexed arraysize xtype column_index"
#: What to read of each table where the service has it, and how many of those make its key.
_WANTED = {
    "tables": ("table_name schema_name table_type description nrows irsa_nrows size", 1),
    "columns": (f"table_name column_name {_OF_COLUMNS}", 2),
    "keys": ("key_id target_table", 1),
    "key_columns": ("key_id target_column", 2),
}


class TapSchemaReader:
    """`run` gives a query's whole result, and `names_in` the names of a table's columns."""

    def __init__(
        self,
        settings: SiteSettings,
        run: Callable[[Select], pa.Table],
        names_in: Callable[[str], Sequence[str]],
    ) -> None:
        self._settings, self._run, self._names_in = settings, run, names_in

    def listing(self) -> list[ListedTable]:
        select = self._select("tables", self._names_in("TAP_SCHEMA.tables"))
        if self._settings.schemas:
            schema = Ref("t", "schema_name")
            offered = self._run(replace(select, items=(Item("name", schema),), distinct=True))
            chosen = _chosen(self._settings, offered["name"].to_pylist())
            select = replace(select, where=Op("in", (schema, *chosen)))
        with_own = bool(self._settings.schemas)
        batches = self._run(select).to_batches(_LISTED_AT_ONCE)
        listed = [table for batch in batches for table in _listed(batch.to_pydict(), with_own)]
        del batches
        pa.default_memory_pool().release_unused()
        return sorted(listed, key=lambda table: table.written)

    def describe(self, tables: Sequence[Table]) -> list[Table]:
        """With their columns and keys, less those that have no columns."""
        if not tables:
            return []
        names = [name for table in tables for name in spellings(table.written)]
        select = self._select("columns", self._names_in("TAP_SCHEMA.columns"))
        found = self._rows(select, "table_name", names)
        # Two spellings of one name may fall in two requests.
        rows = {(row["table_name"], row["column_name"]): row for row in found}.values()
        columns: dict[str, list[Row]] = {}
        for row in sorted(rows, key=lambda row: row.get("column_index") or 0):
            columns.setdefault(_bare(row["table_name"]), []).append(row)
        targets: dict[str, list[str]] = {}
        with suppress(QueryError):
            keys = self._rows(self._select("keys"), "target_table", names)
            ids = [row["key_id"] for row in keys if isinstance(row["key_id"], str)]
            targets = _targets(keys, self._rows(self._select("key_columns"), "key_id", ids))
        described = []
        for table in tables:
            if own := tuple(map(_column, columns.get(_bare(table.written), ()))):
                key = _key(own, list(map(_bare, targets.get(table.written, []))))
                described.append(replace(table, columns=own, key=key))
        return described

    def _select(self, name: str, has: Sequence[str] | None = None) -> Select:
        wanted, key = _WANTED[name]
        names = [each for each in wanted.split() if has is None or each in has]
        # `size` is a reserved word.
        columns = tuple(Column(n, _TEXT, written='"size"' * (n == "size")) for n in names)
        table = Table(self._settings.name, name, columns, "TAP_SCHEMA", tuple(names[:key]))
        return Select(tuple(Item(each, Ref("t", each)) for each in names), Scan(table, "t"))

    def _rows(self, select: Select, column: str, values: Sequence[str]) -> list[Row]:
        rows: list[Row] = []
        for start in range(0, len(values), _BATCH):
            some = (Literal("text", value) for value in values[start : start + _BATCH])
            where = Op("in", (Ref("t", column), *some))
            rows += self._run(replace(select, where=where)).to_pylist()
        return rows


def _listed(told: dict[str, list[Any]], with_tap_schema: bool) -> Iterator[ListedTable]:
    absent = [None] * len(told["table_name"])
    wanted = ("table_name", "table_type", "description", "nrows", "irsa_nrows", "size")
    columns = (told.get(name, absent) for name in wanted)
    for written, type, about, nrows, irsa_nrows, size in zip(*columns, strict=True):
        *qualifiers, name = parts_of(written or "") or [""]
        schema, rows = ".".join(qualifiers), nrows or irsa_nrows or size
        if name and (with_tap_schema or schema.lower() != "tap_schema"):
            rows = int(rows) if isinstance(rows, int | float) and rows > 0 else None
            view = "view" in (type or "").lower()
            yield ListedTable(name, schema, written, view, about or "", rows)


def _chosen(settings: SiteSettings, offered: list[str]) -> list[Literal]:
    known = {_bare(name).lower(): name for name in offered if name}
    for name in settings.schemas:
        if name.lower() not in known:
            hint = did_you_mean(name, known) or f"; it has {', '.join(sorted(known))}"
            raise SettingsError(f"site {settings.name} has no schema {name}{hint}")
    return [Literal("text", known[name.lower()]) for name in settings.schemas]


def _bare(written: str) -> str:
    return ".".join(parts_of(written)) if written.startswith(('"', "'")) else written


def _column(row: Row) -> Column:
    written, type = row["column_name"].strip("'"), _type(row)
    words: dict[str, Any] = {
        name: (row.get(name) or "").strip() for name in ("unit", "ucd", "utype", "description")
    }
    field = _field(row, type)
    return Column(
        _bare(written),
        type,
        **words,
        datatype=field.datatype,
        arraysize=field.arraysize,
        xtype=field.xtype,
        indexed=row.get("indexed") in (1, "1", "true"),
        written=written if written.startswith('"') else "",
    )


def _arraysize(row: Row) -> str:
    """VOLLT declares it as an integer, with -1 where there is none."""
    size = str(row.get("arraysize") or "").strip()
    return "" if size.startswith("-") else size


def _field(row: Row, type: ColumnType) -> Field:
    """As the column will come in a result. TAP 1.0 gives ADQL's types, which are mostly text."""
    declared = (row.get("datatype") or "").strip().removeprefix("adql:").partition("(")[0]
    datatype, size = _DATATYPES.get(declared.lower()), _arraysize(row)
    xtype = (row.get("xtype") or "").strip()
    if datatype is None:
        datatype, size = "unsignedByte" if type.kind is Kind.BINARY else "char", "*"
        xtype = xtype or (
            f"adql:{declared.upper()}" if declared and type.kind is Kind.OTHER else ""
        )
    elif datatype in ("char", "unicodeChar") and not size:
        size = "*"
    with suppress(VOTableError):
        return Field("", datatype, "" if size == "1" and type.numeric else size, xtype)
    return Field("", datatype, "*", xtype)


def _type(row: Row) -> ColumnType:
    declared = (row.get("datatype") or "").strip().removeprefix("adql:")
    name, size = declared.lower().partition("(")[0], _arraysize(row)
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


def _key(columns: Sequence[Column], target: list[str]) -> tuple[str, ...]:
    """An integer comes before a text, which is longer and seldom what the rows are stored by."""
    usable = [column for column in columns if column.type.kind in (Kind.INTEGER, Kind.TEXT)]
    if target and set(target) <= {column.name for column in usable}:
        return tuple(target)
    marks = (("meta.id;meta.main", False), ("meta.record", False), ("meta.id", True))
    for kind in (Kind.INTEGER, Kind.TEXT):
        for ucd, indexed in marks:
            marked = (c for c in usable if c.ucd.lower() == ucd and (c.indexed or not indexed))
            found = [column.name for column in marked if column.type.kind is kind]
            if len(found) == 1:
                return (found[0],)
    return ()
