"""The catalogue as TAP shows it. `/tap/tables` and TAP_SCHEMA are both made from these rows.

A site is a schema. A table outside its site's default schema is in the schema `site.schema`. A site
as itself has its own schemas. A large archive's tables have no columns here until they are read.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import pyarrow as pa

from federation.catalogue import Catalogue, Column, Table, matching
from federation.sql.adql_names import adql_name
from federation.types import Kind
from federation.votable import Field
from federation.votable.markup import DECLARATION, element, leaf, optional
from mediator.planner.bind_sources import TAP_SCHEMA
from mediator.server.tap import columns
from mediator.server.tap.tap_schema import KEYS, TABLES

NAMESPACES = {
    "xmlns_xsi": "http://www.w3.org/2001/XMLSchema-instance",
    "xmlns_vs": "http://www.ivoa.net/xml/VODataService/v1.1",
}
_ROOT = {"xmlns_vosi": "http://www.ivoa.net/xml/VOSITables/v1.0", **NAMESPACES}
_POSITION = ("pos.eq.ra;meta.main", "pos.eq.dec;meta.main")


#: Up to so many tables are read for a request that needs the columns of all.
MOST_READ = 2000


def table_name(table: Table, catalogue: Catalogue) -> str:
    return ".".join(map(adql_name, (*_qualifiers(table, catalogue), table.name)))


def _qualifiers(table: Table, catalogue: Catalogue) -> list[str]:
    return [part for part in (table.site * (table.site != catalogue.itself), table.schema) if part]


def _schema_name(table: Table, catalogue: Catalogue) -> str:
    return ".".join(map(adql_name, _qualifiers(table, catalogue))) or "default"


def tableset_of(catalogue: Catalogue) -> Tableset:
    """There is a new one when a site changes, and when a table's columns have been read."""
    return _tableset(catalogue, len(catalogue.tables))


@lru_cache(maxsize=8)
def _tableset(catalogue: Catalogue, tables: int) -> Tableset:
    return Tableset(catalogue)


def read_all(catalogue: Catalogue) -> bool:
    """Whether all tables now have their columns. It blocks."""
    unread = catalogue.unread()
    if len(unread) <= MOST_READ:
        catalogue.read(unread)
    return len(unread) <= MOST_READ


@dataclass(frozen=True)
class Tableset:
    catalogue: Catalogue

    def describe(self, field: Field, column: Column) -> Field:
        """With what the site says of the column. Clients know a position by its UCD."""
        field = columns.field_of_column(field, column)
        ucd = self._positions.get(id(column))
        if ucd is None:
            return field
        if column.type.kind is Kind.DECIMAL:
            field = replace(field, datatype="double", arraysize="")
        return replace(field, unit=field.unit or "deg", ucd=field.ucd or ucd)

    def document(self, *, detailed: bool) -> bytes:
        schemas = (
            element(
                "schema",
                leaf("name", name),
                leaf("description", _schema_description(tables[0], self.catalogue)),
                *(element("table", *self._body(t, detailed), type=_type(t)) for t in tables),
            )
            for name, tables in self._schemas.items()
        )
        return (DECLARATION + element("vosi:tableset", *schemas, **_ROOT)).encode()

    def table_document(self, name: str) -> bytes:
        named = matching(name, self._tables, self._name)
        table = named[0] if named else self.catalogue.find_table(name)
        table = next(iter(() if table.columns else self.catalogue.read([table])), table)
        body = tableset_of(self.catalogue)._body(table, True)
        root = element("vosi:table", *body, type=_type(table), **_ROOT)
        return (DECLARATION + root).encode()

    @cached_property
    def tap_schema(self) -> dict[str, pa.Table]:
        """Its tables, under the names by which the planner finds them among a query's own."""
        rows: dict[str, list[tuple[object, ...]]] = {table.name: [] for table in TABLES}
        for index, (name, tables) in enumerate(self._schemas.items()):
            description = _schema_description(tables[0], self.catalogue)
            rows["schemas"].append((name, None, description, index))
        for index, table in enumerate(self._tables):
            names = _schema_name(table, self.catalogue), self._name(table)
            rows["tables"].append((*names, _type(table), None, table.description or None, index))
            rows["columns"] += self._column_rows(table)
        for source, target, origin, aim in KEYS:
            key = f"{source}_{origin}"
            rows["keys"].append((key, f"TAP_SCHEMA.{source}", f"TAP_SCHEMA.{target}", None, None))
            rows["key_columns"].append((key, origin, aim))
        return {
            f"{TAP_SCHEMA}.{table.name}": pa.table(
                list(map(list, zip(*rows[table.name], strict=True))),
                pa.schema(column.type.field(column.name) for column in table.columns),
            )
            for table in TABLES
        }

    @cached_property
    def _positions(self) -> dict[int, str]:
        """By the column object's identity: equal columns of two tables may differ in this."""
        return {
            id(table.column(name)): ucd
            for table in self.catalogue.tables.values()
            for name, ucd in zip(table.sky or (), _POSITION, strict=False)
        }

    @cached_property
    def _schemas(self) -> dict[str, list[Table]]:
        schemas: dict[str, list[Table]] = {}
        tables = (*self.catalogue.tables.values(), *self.catalogue.unread())
        for table in (*sorted(tables, key=lambda table: table.id), *TABLES):
            schemas.setdefault(_schema_name(table, self.catalogue), []).append(table)
        return schemas

    @cached_property
    def _tables(self) -> list[Table]:
        return [table for tables in self._schemas.values() for table in tables]

    def _name(self, table: Table) -> str:
        return table_name(table, self.catalogue)

    def _fields(self, table: Table) -> Iterator[tuple[Column, Field, bool]]:
        """Each column, its field, and whether an index leads with it."""
        for column in table.columns:
            field = self.describe(columns.field_of_type(column.name, column.type), column)
            leads = table.key_enforced and table.key[:1] == (column.name,)
            yield column, field, leads or column.indexed

    def _column_rows(self, table: Table) -> Iterator[tuple[object, ...]]:
        name, standard = self._name(table), int(table in TABLES)
        for index, (column, field, indexed) in enumerate(self._fields(table)):
            type = field.datatype, field.arraysize or None, field.xtype or None, _size(field)
            words = (
                text or None for text in (field.description, field.utype, field.unit, field.ucd)
            )
            principal = int(column.name in (*table.key, *(table.sky or ())))
            flags = int(indexed), principal, standard
            yield name, adql_name(column.name), *type, *words, *flags, index

    def _body(self, table: Table, detailed: bool) -> Iterator[str]:
        yield leaf("name", self._name(table)) + optional("description", table.description)
        for column, field, indexed in self._fields(table) if detailed else ():
            type = {"arraysize": field.arraysize or None, "extendedType": field.xtype or None}
            flags = {"indexed": indexed, "primary": column.name in table.key}
            yield element(
                "column",
                leaf("name", adql_name(column.name)),
                *(
                    optional(name, getattr(field, name))
                    for name in ("description", "unit", "ucd", "utype")
                ),
                leaf("dataType", field.datatype, xsi_type="vs:VOTableType", **type),
                *(leaf("flag", flag) for flag, holds in flags.items() if holds),
                std="true" if table in TABLES else None,
            )
        for source, target, origin, aim in KEYS if detailed and table in TABLES else ():
            if source == table.name:
                pair = element("fkColumn", leaf("fromColumn", origin), leaf("targetColumn", aim))
                yield element("foreignKey", leaf("targetTable", f"TAP_SCHEMA.{target}"), pair)


def _size(field: Field) -> int | None:
    """TAP 1.0's way to give the length of a one-dimensional array."""
    size = field.arraysize.rstrip("*")
    return int(size) if size.isdecimal() else None


def _type(table: Table) -> str:
    return "view" if table.view else "table"


def _schema_description(table: Table, catalogue: Catalogue) -> str:
    if table in TABLES:
        return "What this service holds."
    return f"Tables of the site {table.site} ({catalogue.kinds[table.site]})."
