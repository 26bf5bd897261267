"""The tables of TAP_SCHEMA, as TAP 1.1 defines them."""

from __future__ import annotations

from federation.catalogue import Column, Table
from federation.types import ColumnType, Kind

_INTEGERS = ("size", "indexed", "principal", "std", "schema_index", "table_index", "column_index")
_UTYPE = "Its role in a data model"


def _table(name: str, about: str, /, **described: str) -> Table:
    text, integer = ColumnType(Kind.TEXT), ColumnType(Kind.INTEGER, bits=32)
    columns = (
        Column(column, integer if column in _INTEGERS else text, description=description)
        for column, description in described.items()
    )
    return Table("TAP_SCHEMA", name, tuple(columns), description=about)


TABLES = (
    _table(
        "schemas",
        "The schemas: one for each site, and for each further schema at a site.",
        schema_name="As written in a query",
        utype=_UTYPE,
        description="What it holds",
        schema_index="Its place in a listing",
    ),
    _table(
        "tables",
        "The tables and views.",
        schema_name="Its schema",
        table_name="As written in a query",
        table_type="table or view",
        utype=_UTYPE,
        description="What the site says of it",
        table_index="Its place in a listing",
    ),
    _table(
        "columns",
        "The columns of all tables.",
        table_name="Its table",
        column_name="As written in a query",
        datatype="Its VOTable datatype",
        arraysize="Its VOTable arraysize",
        xtype="Its VOTable xtype",
        size="Superseded by arraysize",
        description="What the site says of it",
        utype=_UTYPE,
        unit="The unit of its values",
        ucd="Its Unified Content Descriptor",
        indexed="1 if an index is known to lead with it",
        principal="1 for a key or a position",
        std="1 if a standard defines it",
        column_index="Its place in its table",
    ),
    _table(
        "keys",
        "The foreign keys.",
        key_id="The key's name",
        from_table="The table that refers",
        target_table="The table referred to",
        description="What it links",
        utype=_UTYPE,
    ),
    _table(
        "key_columns",
        "The columns of the foreign keys.",
        key_id="The key's name",
        from_column="The column that refers",
        target_column="The column referred to",
    ),
)

#: From which table to which, by which columns.
KEYS = (
    ("tables", "schemas", "schema_name", "schema_name"),
    ("columns", "tables", "table_name", "table_name"),
    ("keys", "tables", "from_table", "table_name"),
    ("keys", "tables", "target_table", "table_name"),
    ("key_columns", "keys", "key_id", "key_id"),
)
