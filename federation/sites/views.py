"""What a plain view, which only picks rows and columns of one keyed table, has of that table.

    CREATE VIEW Star AS SELECT objID, ra FROM PhotoObj WHERE type = 6

It has the key, so its columns can be loaded one at a time. With so simple a WHERE it also has a
`Selection`, and can be read from the table's cached columns. Answers rely on both, so a definition
that is not understood in full gives neither.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import sqlglot
from sqlglot import exp

from federation.catalogue import Selection, Table
from federation.sql.functions import COMPARISONS, SCALARS, SYNONYMS
from federation.types import Kind

#: A table's schema, which is empty for the default one, and its name.
Name = tuple[str, str]

#: The parts of a SELECT, and of the table in its FROM, that cannot repeat a row.
_CLAUSES = {"expressions", "from_", "where", "distinct", "order"}
_TABLE_PARTS = {"this", "db", "alias", "only"}
_DIGITS = 18
#: The calls that neither merge rows nor vary, and the syntax that sqlglot takes for calls.
_STEADY = (SCALARS - {"date", "datetime", "julianday", "strftime"}) | {"all"}
_SYNTAX = (exp.Connector, exp.Array, exp.Case, exp.Cast, exp.Collate, exp.Exists, exp.If)


def with_plain_views(
    tables: Iterable[Table], definitions: Mapping[Name, str], dialect: str, home: str = ""
) -> tuple[Table, ...]:
    """`home` is the default schema. No definition may call a set-returning function."""
    known = {(table.schema, table.name): table for table in tables}
    selects = {
        name: select
        for name, sql in definitions.items()
        if name in known and not known[name].key and (select := _plain_select(sql, dialect))
    }
    fold = _ascii_lower if dialect == "sqlite" else str
    places = {(schema, fold(name)): (schema, name) for schema, name in known}
    gained = True
    # A view of a view waits for that one's key.
    while gained:
        gained = False
        for name, select in list(selects.items()):
            source = select.args["from_"].this
            place = places.get(("" if source.db == home else source.db, fold(source.name)))
            if place and known[place].key:
                view = _as_view_of(known[place], selects.pop(name), known[name], dialect)
                if view.key:
                    text = f"{known[place].definition}{definitions[name]}".encode()
                    known[name] = replace(view, definition=hashlib.sha256(text).hexdigest()[:32])
                    gained = True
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
    if not plain or not one_table or source.alias_column_names:
        return None
    # A WHERE that varies would give each column other rows. SQLite does not say that a view
    # aggregates, as the other sites do by calling it not updatable.
    deciding = [select.args.get("where"), *(select.expressions if dialect == "sqlite" else ())]
    calls = (call for part in deciding if part for call in part.find_all(exp.Func))
    return select if all(map(_is_steady, calls)) else None


def _is_steady(call: exp.Func) -> bool:
    name = (call.name if isinstance(call, exp.Anonymous) else call.sql_name()).lower()
    return isinstance(call, _SYNTAX) or SYNONYMS.get(name, name) in _STEADY


def _ascii_lower(name: str) -> str:
    """To SQLite, `É` and `é` are two names."""
    return name.encode().lower().decode()


def _parts(node: exp.Expr) -> set[str]:
    return {name for name, value in node.args.items() if value}


def _as_view_of(base: Table, select: exp.Select, view: Table, dialect: str) -> Table:
    fold = str if dialect == "postgres" else _ascii_lower
    spelled = {fold(column.name): column.name for column in base.columns}

    def column(node: exp.Expr) -> str | None:
        return spelled.get(fold(node.name)) if isinstance(node, exp.Column) else None

    # By position, since a view may rename its columns outside its SELECT.
    origins: list[str | None] = []
    for item in select.expressions:
        is_star = isinstance(item, exp.Star | exp.Column) and item.is_star
        origins += [c.name for c in base.columns] if is_star else [column(item.unalias())]
    if len(origins) != len(view.columns):
        return view
    pairs = list(zip(origins, view.columns, strict=True))
    names = {origin: each.name for origin, each in pairs}
    if not names.keys() >= set(base.key):
        return view
    same = {c.name for name, c in pairs if name == c.name and c.type == base.column(name).type}
    own = {each.name for each in view.columns} - same
    selection = _selection(base, select, own, column)
    return replace(view, key=tuple(names[name] for name in base.key), selection=selection)


def _selection(
    base: Table, select: exp.Select, own: set[str], column: Callable[[exp.Expr], str | None]
) -> Selection | None:
    inner = base.selection if base.view else Selection(base.id.name, (), ())
    # ONLY leaves out the rows of a table's partitions.
    only = select.args["from_"].this.args.get("only")
    if inner is None or only or _parts(select) & {"distinct", "order"}:
        return None
    tests = list(inner.tests)
    conditions = [select.args["where"].this] if select.args.get("where") else []
    while conditions:
        condition = conditions.pop().unnest()
        if isinstance(condition, exp.And):
            conditions += [condition.expression, condition.this]
            continue
        op, values = _compared(condition)
        name = column(condition.this) if values else None
        if name is None or name in inner.own or base.column(name).type.kind is not Kind.INTEGER:
            return None
        tests.append((name, op, values))
    return Selection(inner.table, tuple(tests), tuple(sorted(own.union(inner.own))))


def _compared(condition: exp.Expr) -> tuple[str, tuple[int, ...]]:
    """The operator and its integers; none of those for any other condition."""
    op, values = COMPARISONS.get(condition.key, ""), [condition.expression]
    if isinstance(condition, exp.In) and _parts(condition) == {"this", "expressions"}:
        op, values = "in", condition.expressions
    # PostgreSQL keeps a list as `= ANY (ARRAY[1, 2])`.
    elif op == "=" and isinstance(values[0], exp.Any):
        array = values[0].this.unnest()
        op, values = "in", array.expressions if isinstance(array, exp.Array) else []
    plain = op and all(
        isinstance(value, exp.Literal) and value.is_number and value.name.isdecimal()
        for value in values
    )
    if not plain or any(len(value.name) > _DIGITS for value in values):
        return "", ()
    return op, tuple(int(value.name) for value in values)
