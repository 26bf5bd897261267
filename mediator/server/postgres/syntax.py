"""A client's query as sqlglot reads it, for the few things that the protocol must know of it."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

import sqlglot
from sqlglot import exp
from sqlglot.errors import SqlglotError

from federation.catalogue import Catalogue, Table
from federation.errors import QueryError
from federation.types import ColumnType, Kind
from mediator.server.postgres.errors import PostgresError, unsupported
from mediator.server.postgres.tokens import quoted, tokenize

_OID_ARRAY = re.compile(r"\b(oid|reg[a-z]+)\s*\[\s*\]", re.IGNORECASE)
#: Functions and types whose meaning depends on the session's time zone.
_ZONED_WORDS = re.compile(
    r"\b(timestamptz|timetz|tstz\w+|(with|at)\s+time\s+zone|current_(date|time|timestamp)"
    r"|localtime(stamp)?|(now|age|timezone|make_timestamptz|timeofday|\w+_timestamp)\s*\()",
    re.IGNORECASE,
)
#: Given a date, these take it for midnight in the session's zone.
_ZONING_DATES = {"date_trunc", "date_bin", "generate_series"}
#: A constant that says its own offset, and so means the same in every zone.
_WITH_OFFSET = r"'[^']*[0-9]:[0-9:.]+ ?(?:[-+][0-9:]+|Z|UTC)'"
_TYPE = r"(?:timestamptz|timestamp\s+with\s+time\s+zone)"
_ZONED_CONSTANT = re.compile(
    rf"CAST\s*\(\s*{_WITH_OFFSET}\s+AS\s+{_TYPE}\s*\)|{_TYPE}\s*{_WITH_OFFSET}"
    rf"|{_WITH_OFFSET}\s*::\s*{_TYPE}",
    re.IGNORECASE,
)
#: Takes the place of such a constant, which is then held to the rules for a column.
_STAND_IN = "zoned_constant"


def syntax_of(sql: str) -> exp.Expr | None:
    """None for what sqlglot cannot read. Its site may still be able to."""
    # It reads `oid[]` only under its other name. Every place in the text stays where it was.
    sql = _OID_ARRAY.sub(lambda found: f"_{found[1]}".ljust(len(found[0])), sql)
    with suppress(SqlglotError, RecursionError):
        return sqlglot.parse_one(sql, read="postgres")
    return None


def table_names(tree: exp.Expr) -> Iterator[exp.Table]:
    """The names in FROM clauses that are not those of the query's own CTEs."""
    own = {cte.alias.lower() for cte in tree.find_all(exp.CTE)}
    for table in tree.find_all(exp.Table):
        if isinstance(table.this, exp.Identifier) and (table.db or table.name.lower() not in own):
            yield table


def tables_in(tree: exp.Expr, catalogue: Catalogue) -> dict[str, Table]:
    """The catalogue's tables that a query reads, by their aliases in lower case."""
    found = {}
    for table in table_names(tree):
        with suppress(QueryError):
            found[table.alias_or_name.lower()] = catalogue.find_table([p.name for p in table.parts])
    return found


def on_search_path(sql: str, path: Sequence[str], catalogue: Catalogue) -> str:
    """The query, with each bare table name qualified by the first schema that has the table."""
    tree = syntax_of(sql)
    if tree is None:
        raise unsupported("search_path cannot be applied to this query; RESET it, and name schemas")
    bare = [table for table in table_names(tree) if not table.db]
    for table in sorted(bare, key=lambda table: -table.this.meta["start"]):
        start = table.this.meta["start"]
        sql = f"{sql[:start]}{_schema_of(table.name, path, catalogue)}{sql[start:]}"
    return sql


def _schema_of(name: str, path: Sequence[str], catalogue: Catalogue) -> str:
    for schema in path:
        with suppress(QueryError):
            catalogue.find_table([schema, name])
            return quoted(schema, '"') + "."
    raise PostgresError("42P01", f'relation "{name}" does not exist')


def depends_on_zone(sql: str, catalogue: Catalogue) -> bool:
    """Whether the time zone could change more of a query's answer than how its times are shown.

    A zoned column may be selected, sorted, tested for NULL and compared with a zoned constant.
    """
    sql, constants = _ZONED_CONSTANT.subn(f" {_STAND_IN} ", sql)
    if re.search(r"(?i)'\s*(now|today|tomorrow|yesterday)\b", sql):
        return True
    tokens = tokenize(sql)
    if _ZONED_WORDS.search(" ".join(token.text for token in tokens if token.kind != "string")):
        return True
    words = {token.value.lower() for token in tokens if token.kind in ("word", "name")}
    tables = [table for table in catalogue.tables.values() if table.name.lower() in words]
    if words & _ZONING_DATES:
        dates = {c.name.lower() for t in tables for c in t.columns if c.type.kind is Kind.DATE}
        if words & {"date", "to_date", "make_date", *dates}:
            return True
    zoned = {c.name.lower() for table in tables for c in table.columns if _is_zoned(c.type)}
    zoned |= {_STAND_IN} if constants else set()
    if not zoned:
        return False
    if (tree := syntax_of(sql)) is None:
        return True
    if any(alias.args.get("columns") for alias in tree.find_all(exp.TableAlias)):
        return True
    for join in tree.find_all(exp.Join):
        if join.method or zoned & {name.name.lower() for name in join.args.get("using") or ()}:
            return True
    columns = (column for column in tree.find_all(exp.Column) if column.name.lower() in zoned)
    return not all(_is_zone_free(column, tree, zoned) for column in columns)


def _is_zoned(type: ColumnType) -> bool:
    return type.zoned or bool(_ZONED_WORDS.search(type.declared))


def _is_zone_free(node: exp.Expr, tree: exp.Expr, zoned: set[str]) -> bool:
    parent = node.parent
    if isinstance(parent, exp.Alias):
        # Under another name, its later uses would not be seen.
        return parent.parent is tree or parent.alias.lower() in zoned
    if isinstance(parent, exp.Select):
        return parent is tree or isinstance(
            parent.parent and parent.parent.parent, exp.From | exp.With
        )
    if isinstance(parent, exp.Min | exp.Max | exp.Paren):
        return _is_zone_free(parent, tree, zoned)
    if isinstance(parent, exp.Ordered | exp.Group | exp.Is | exp.Count):
        return True
    if not isinstance(parent, exp.Predicate) or isinstance(parent, exp.Like | exp.ILike):
        return False
    return all(
        (isinstance(other, exp.Column) and other.name.lower() in zoned)
        or re.fullmatch(_WITH_OFFSET, other.sql())
        for other in parent.iter_expressions()
        if other is not node
    )
