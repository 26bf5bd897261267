"""The key of a view that only picks rows and columns of one keyed table, read from its definition.

Without a key, each column that a view gains in the cache brings all its others across again.
Answers rely on a key, so anything that could repeat a row leaves the view with none.

    CREATE VIEW Star AS SELECT objID AS id, ra FROM PhotoObj WHERE type = 6   -- its key is id
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

import sqlglot
from sqlglot import exp

from federation.catalogue import Table

#: A table's schema, which is empty for the default one, and its name.
Name = tuple[str, str]

#: The parts of a SELECT, and of the table in its FROM, that cannot repeat a row.
_CLAUSES = {"expressions", "from_", "where", "distinct", "order"}
_TABLE_PARTS = {"this", "db", "alias", "only"}


def with_view_keys(
    tables: Iterable[Table], definitions: Mapping[Name, str], dialect: str, home: str = ""
) -> tuple[Table, ...]:
    """`home` is the default schema. No definition may call a set-returning function."""
    known = {(table.schema, table.name): table for table in tables}
    selects = {
        name: select
        for name, sql in definitions.items()
        if name in known and not known[name].key and (select := _plain_select(sql, dialect))
    }
    fold = str.lower if dialect == "sqlite" else str
    places = {(schema, fold(name)): (schema, name) for schema, name in known}
    gained = True
    # A view of a view waits for that one's key.
    while gained:
        gained = False
        for name, select in list(selects.items()):
            source = select.args["from_"].this
            place = places.get(("" if source.db == home else source.db, fold(source.name)))
            if place and known[place].key:
                key = _passed_on(known[place], selects.pop(name), known[name], dialect)
                known[name], gained = replace(known[name], key=key), True
    return tuple(known.values())


def _plain_select(sql: str, dialect: str) -> exp.Select | None:
    try:
        statement = sqlglot.parse_one(sql, dialect=dialect)
    except (sqlglot.errors.SqlglotError, RecursionError):
        return None
    select = statement.expression if isinstance(statement, exp.Create) else statement
    if not isinstance(select, exp.Select) or not select.args.get("from_"):
        return None
    source = select.args["from_"].this
    one_table = isinstance(source, exp.Table) and isinstance(source.this, exp.Identifier)
    plain = _parts(select) <= _CLAUSES and _parts(source) <= _TABLE_PARTS
    return select if plain and one_table and not source.alias_column_names else None


def _parts(node: exp.Expr) -> set[str]:
    return {name for name, value in node.args.items() if value}


def _passed_on(base: Table, select: exp.Select, view: Table, dialect: str) -> tuple[str, ...]:
    """By position, since a view may rename its columns outside its SELECT."""
    fold = str if dialect == "postgres" else str.lower
    origins: list[str | None] = []
    for item in select.expressions:
        if item.is_star:
            origins += [fold(column.name) for column in base.columns]
        else:
            value = item.unalias()
            origins.append(fold(value.name) if isinstance(value, exp.Column) else None)
    # Some columns are hidden from this account, so positions say nothing.
    if len(origins) != len(view.columns):
        return ()
    names = {origin: column.name for origin, column in zip(origins, view.columns, strict=True)}
    key = [fold(name) for name in base.key]
    return tuple(names[name] for name in key) if names.keys() >= set(key) else ()
