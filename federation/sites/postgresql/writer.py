"""PostgreSQL's syntax."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from federation.errors import QueryError
from federation.sql import tree
from federation.sql.lineage import Lineage
from federation.sql.writer import Writer
from federation.types import Kind

_NAMES = {"scalar_max": "greatest", "scalar_min": "least", "instr": "strpos"}


class PostgresWriter(Writer):
    function_names = _NAMES
    short_alias = " c"

    def statement(self, query: tree.Query) -> str:
        sql = super().statement(query)
        other = other_types(query)
        return with_text_columns(sql, other) if any(other) else sql

    def text(self, value: str) -> str:
        if "\0" in value:
            raise QueryError("PostgreSQL's text cannot hold the NUL character; leave it out")
        return super().text(value)

    def call(self, call: tree.Call) -> str:
        match call.name, call.args:
            case "year" | "month" | "day", (arg,):
                return super().call(tree.Call("extract", (tree.Literal("text", call.name), arg)))
            case "group_concat", (arg, *separator):
                args = (tree.Cast(arg, "text"), *(separator or [tree.Literal("text", ",")]))
                return super().call(replace(call, name="string_agg", args=args))
        return super().call(call)


def other_types(query: tree.Query) -> list[bool]:
    """For each output, whether it is a column of a type that travels as text."""
    return [c is not None and c.type.kind is Kind.OTHER for c in Lineage(query).outputs()]


def at_most(sql: str, rows: int) -> str:
    return f"SELECT * FROM {_enclosed(sql)} s LIMIT {rows}"


def _enclosed(sql: str) -> str:
    """A user's statement may end in a comment."""
    return f"({sql}\n)" if "--" in sql else f"({sql})"


def as_text(value: str) -> str:
    """A value as the site prints it. A cast prints some types otherwise, such as `inet`."""
    return f"CASE num_nulls({value}) WHEN 0 THEN concat({value}) END"


def with_text_columns(sql: str, wanted: Sequence[bool]) -> str:
    """The same rows in the same order, with some of the columns as text."""
    names = [f"c{n}" for n in range(len(wanted))]
    items = (as_text(name) if text else name for name, text in zip(names, wanted, strict=True))
    return f"SELECT {' c,'.join(items)} c FROM {_enclosed(sql)} s({','.join(names)})"
