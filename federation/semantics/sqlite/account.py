"""The account of SQLite.

Types: INTEGER, REAL, TEXT and BLOB, in columns whose values are all of one of them.
Collations: BINARY, NOCASE and RTRIM. Operators and functions: the tables below.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from federation.semantics import aggregates, scalars, strings
from federation.semantics.account import Account, Mode, Rule
from federation.semantics.sqlite import comparison, library, numbers, storage, text
from federation.semantics.sqlite.comparison import EXPLICIT
from federation.semantics.sqlite.numbers import maths
from federation.semantics.sqlite.storage import MIXED, affinity, as_number, is_mixed, wholeness
from federation.semantics.values import (
    BIGINT,
    DOUBLE,
    EXACT_DOUBLE,
    NULL,
    TEXT,
    Value,
    boolean,
    case,
    converted,
    floating,
    integer,
    string,
)
from federation.sql.tree import Cast, Interval, Literal
from federation.sql.writer import hex_value
from federation.types import ANY, ColumnType, Kind

if TYPE_CHECKING:
    import duckdb

_DEGREES = f"({{}} * {180 / math.pi!r}e0)"
_BLOB = ColumnType(Kind.BINARY)
_PLAIN = {Kind.INTEGER: BIGINT, Kind.FLOAT: DOUBLE, Kind.TEXT: TEXT, Kind.BINARY: _BLOB}
_TIMES = {"date": "date", "time": "time", "timestamp": "datetime", "timestamptz": "datetime"}


def _coalesce(account: Account, first: Value, second: Value, *rest: Value) -> Value:
    values = [first, second, *rest]
    result = scalars.coalesce(account, *values)
    return _with_wholeness(result, [f"{value.sql} IS NOT NULL" for value in values[:-1]], values)


def _with_wholeness(result: Value, conditions: Sequence[str], values: Sequence[Value]) -> Value:
    if not is_mixed(result):
        return result
    wholes = [whole for value in values if (whole := wholeness(value)) is not None]
    return result._replace(note=case(conditions, wholes)) if len(wholes) == len(values) else result


def _nullif(account: Account, value: Value, other: Value) -> Value:
    """A function's arguments keep their collations, but not their affinities."""
    return scalars.nullif(account, *(_without_affinity(v) for v in (value, other)))


def _without_affinity(value: Value) -> Value:
    if value.kind is Kind.TEXT:
        return value._replace(type=replace(TEXT, collation=value.type.collation))
    return value if is_mixed(value) else value._replace(type=_PLAIN.get(value.kind, value.type))


def _best_of(function: str) -> Rule:
    def rule(account: Account, first: Value, *rest: Value) -> Value:
        values = [first, *rest]
        if len({value.kind is Kind.TEXT for value in values if value.type is not NULL}) > 1:
            account.unsure(f"{function} of text and numbers")
        collated = next((value.type for value in values if value.type.collation), None)
        last_wins = function == "least"
        best = scalars.best_of(
            function, skips_nulls=False, last_wins=last_wins, compared_as=collated
        )
        return best(account, *values)

    return rule


_OPERATORS: dict[str, Rule] = {
    **{op: numbers.arithmetic(op) for op in "+-*/"},
    **{op: numbers.bitwise(op) for op in ("&", "|", "xor", "<<", ">>")},
    "%": numbers.remainder,
    "^": maths("power", arguments=2),
    "neg": numbers.negate,
    "~": numbers.invert,
    "||": strings.concatenate,
    "like": text.like,
    "ilike": text.like,
}

_FUNCTIONS: dict[str, Rule] = {
    **{
        name: maths(name)
        for name in ["acos", "acosh", "asin", "asinh", "atan", "atanh", "cos", "cosh", "exp"]
    },
    **{name: maths(name) for name in ["radians", "sin", "sinh", "sqrt", "tan", "tanh"]},
    **{name: maths(name, domain="> 0") for name in ("ln", "log10", "log2")},
    **{name: maths(name, arguments=2) for name in ("atan2", "power")},
    **{name: numbers.to_whole(name) for name in ("ceil", "floor", "trunc")},
    "abs": numbers.absolute,
    "degrees": maths("degrees", _DEGREES),
    "log": numbers.log,
    "mod": maths("mod", "({} % {})", arguments=2),
    "pi": scalars.pi,
    "round": numbers.rounded,
    "sign": numbers.sign,
    "sky_distance": scalars.sky_distance,
    "coalesce": _coalesce,
    "nullif": _nullif,
    **dict.fromkeys(("greatest", "scalar_max"), _best_of("greatest")),
    **dict.fromkeys(("least", "scalar_min"), _best_of("least")),
    "typeof": text.typeof,
    **{name: strings.trimming(name) for name in ("ltrim", "rtrim", "trim")},
    **{name: text.change_case(name) for name in ("lower", "upper")},
    **dict.fromkeys(("char_length", "length"), text.length),
    "hex": text.hexadecimal,
    "instr": strings.instr,
    "octet_length": strings.measure("strlen"),
    "position": strings.position,
    "replace": text.replace,
    "substr": text.substr,
    **{name: text.of_time(name, TEXT) for name in ("date", "datetime", "strftime")},
    **{name: text.field(name) for name in ("year", "month", "day")},
    "extract": text.extract,
    "julianday": text.of_time("julianday", DOUBLE),
}


def _spread(name: str) -> Rule:
    def rule(account: Account, rows: aggregates.Rows, value: Value) -> Value:
        return aggregates.spread(account, rows, name, account.double(value))

    return rule


_AGGREGATES: dict[str, Rule] = {
    "percentile_cont": aggregates.percentile,
    **aggregates.COMMON,
    **{name: _spread(name) for name in ("stddev", "stddev_pop", "stddev_samp")},
    **{name: _spread(name) for name in ("variance", "var_pop", "var_samp")},
    **{name: aggregates.paired(name) for name in ("corr", "covar_pop", "covar_samp")},
    **{name: aggregates.paired(name) for name in ("regr_intercept", "regr_slope")},
    **{name: numbers.total(name) for name in ("avg", "sum", "total")},
    "group_concat": aggregates.joined_text,
    "string_agg": aggregates.joined_text,
}


def _clock(name: str) -> Rule:
    def rule(account: Account) -> Value:
        return text.of_time(name, TEXT)(account)

    return rule


def _random(account: Account) -> Value:
    return Value(f"CAST(hash(uuid())::HUGEINT - {2**63} AS BIGINT)", BIGINT)


class SQLite(Account):
    site = "SQLite"
    operators = _OPERATORS
    functions = _FUNCTIONS
    aggregates = _AGGREGATES
    nearest = {  # noqa: RUF012
        "random": _random,
        "now": _clock("datetime"),
        "current_timestamp": _clock("datetime"),
        "current_date": _clock("date"),
    }
    lacks = frozenset(
        {"ALL", "ANY", "EXCEPT ALL", "INTERSECT ALL", "HAVING without an aggregate to select"}
    )
    bare_columns = True
    takes_first_row = True
    degrees = _DEGREES

    @classmethod
    def prepare(cls, connection: duckdb.DuckDBPyConnection) -> None:
        library.prepare(connection)

    def literal(self, literal: Literal) -> Value:
        kind, written = literal.kind, literal.text
        if kind == "text":
            return string(written)
        if kind == "boolean":
            return boolean(written.lower() == "true")
        if kind == "bits":
            if len(written) % 2:
                self.refuse(f"x'{written}' is not a whole number of bytes")
            return Value(f"unhex('{written}')", _BLOB)
        if kind in ("integer", "hex"):
            number = hex_value(literal) if kind == "hex" else int(written)
            if -(2**63) <= number < 2**63:
                return integer(number)
            return floating(library.read_real(str(number)))._replace(note=number)
        return floating(library.read_real(written))

    def column(self, sql: str, type: ColumnType) -> Value:
        if type.collation and not type.declared and self.strict:
            type = replace(type, declared=storage.UNSETTLED)  # untyped, or a view's expression
        return Value(sql, type)

    def interval(self, interval: Interval) -> Value:
        self.refuse(f"SQLite has no INTERVAL; write date(x, '{interval.amount:+} {interval.unit}')")

    def of_any_type(self, sql: str) -> Value:
        return Value(f"sqlite_tidy({sql})", ANY)

    def cast(self, value: Value, cast: Cast) -> Value:
        """The result has the affinity of its type, and keeps a column's collation."""
        if cast.to in _TIMES:
            return text.of_time(_TIMES[cast.to], TEXT)(self, value)
        if cast.to in ("text", "varchar", "char"):
            result, name = storage.as_text(self, value), "TEXT"
        elif cast.to in ("smallint", "integer", "bigint"):
            result, name = self.integer(value), "INTEGER"
        elif cast.to in ("real", "double"):
            result, name = self.double(value), "REAL"
        elif value.type is ANY:
            return library.by_sqlite("CAST(? AS NUMERIC)", ANY, value)
        else:
            if value.kind in (Kind.TEXT, Kind.BINARY):
                self.unsure(f"text is cast to {cast.to}")
            result, name = as_number(self, value), "NUMERIC"
            if result.kind is Kind.FLOAT:
                name = "REAL"
            if is_mixed(result):
                return result
        if result.type is NULL:
            return result
        collation = value.type.collation or ("BINARY" if value.type.declared else "")
        return Value(result.sql, ColumnType(result.kind, name, collation=collation))

    def collate(self, value: Value, collation: str) -> Value:
        if value.kind is not Kind.TEXT:
            self.unsure("COLLATE is applied to what is not text")
            return value
        return value._replace(type=replace(value.type, collation=EXPLICIT + collation))

    def truth(self, value: Value) -> str:
        return value.sql if value.kind is Kind.BOOLEAN else f"({self.double(value).sql} <> 0)"

    def double(self, value: Value) -> Value:
        return storage.as_real(self, value)

    def integer(self, value: Value) -> Value:
        return storage.as_integer(self, value)

    def text(self, value: Value) -> Value:
        self._implicit(value)
        result = storage.as_text(self, value)
        reason = "SQLite's functions stop at a NUL character"
        if isinstance(result.const, str):
            if "\0" in result.const:
                self.unsure(reason)
        elif value.kind is Kind.TEXT and value.type is not TEXT:
            return result.checked(self.doubt(f"contains({result.raw}, chr(0))", reason))
        return result

    def text_result(self, values: Sequence[Value]) -> ColumnType:
        return TEXT

    def _implicit(self, value: Value) -> None:
        if value.type.collation.startswith(EXPLICIT):
            self.unsure("COLLATE is known only on the operand of a comparison or a sort key")

    def computed_type(self, type: ColumnType) -> ColumnType:
        return type if type.declared == MIXED.declared else _PLAIN.get(type.kind, type)

    def stored(self, value: Value) -> Value:
        return converted(value, BIGINT) if value.kind is Kind.BOOLEAN else value

    def derived(self, type: ColumnType) -> ColumnType:
        if type.kind is not Kind.TEXT:
            return type
        return replace(type, collation=type.collation.removeprefix(EXPLICIT) or "BINARY")

    def selected(self, value: Value) -> Value:
        return (
            value._replace(type=replace(value.type, collation=""))
            if value.type.collation
            else value
        )

    def member(self, value: Value) -> Value:
        return value

    def choose(self, conditions: Sequence[str], results: Sequence[Value]) -> Value:
        return _with_wholeness(super().choose(conditions, results), conditions, results)

    def unify(self, values: Sequence[Value]) -> list[Value]:
        values = [self.stored(value) for value in values]
        for value in values:
            self._implicit(value)
        types = {self.computed_type(value.type) for value in values} - {NULL}
        if len(types) <= 1:
            type = next(iter(types), NULL)
            return [converted(value, type) for value in values]
        if all(type.numeric for type in types) and self.mode is not Mode.WIDE:
            return [self._as_mixed(value) for value in values]
        self.unsure("a value is text in some rows and not in others")
        return [storage.as_any(self, value) for value in values]

    def _as_mixed(self, value: Value) -> Value:
        real = self.double(value)
        if value.kind is not Kind.INTEGER or (
            value.const is not None and abs(value.const) < EXACT_DOUBLE
        ):
            return Value(real.raw, MIXED, None, real.checks)
        return storage.mixed(self, real, "true")

    def unite(self, left: Value, right: Value) -> list[Value]:
        pair = self.unify([left, right])
        type = pair[0].type
        if type is NULL or type is MIXED or type is ANY:
            return pair
        if len({value.type.collation or "BINARY" for value in (left, right)}) > 1:
            self.unsure("the sides of a set operation differ in collation")
        alike = affinity(left.type.declared) is affinity(right.type.declared) or not self.strict
        declared = left.type.declared if alike and left.type is not NULL else storage.UNSETTLED
        collation = left.type.collation or right.type.collation
        type = replace(type, declared=declared, collation=collation)
        return [value._replace(type=type) for value in pair]

    def comparable(self, values: Sequence[Value], *, ordered: bool) -> list[Value]:
        left, right = values
        return comparison.comparable(self, left, right, ordered=ordered)

    def among(self, value: Value, choices: Sequence[Value]) -> Value:
        """The list lends neither affinity nor collation."""
        plain = [c._replace(type=self.computed_type(c.type)) for c in choices]
        return super().among(value, plain)

    def key(self, value: Value, *, ordered: bool) -> Value:
        if value.type is ANY:
            return comparison.key_of_any(value)
        if value.kind is not Kind.TEXT:
            return value
        return comparison.collated(self, value, value.type.collation)
