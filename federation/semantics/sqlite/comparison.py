"""How SQLite compares: affinity converts an operand, and then numbers < text < blobs."""

from __future__ import annotations

from federation.semantics.dialect import Dialect
from federation.semantics.sqlite.library import by_sqlite, with_numeric_affinity
from federation.semantics.sqlite.storage import (
    Affinity,
    affinity,
    as_any,
    as_number,
    as_text,
    constant,
)
from federation.semantics.strings import ascii_case
from federation.semantics.values import (
    BIGINT,
    DOUBLE,
    EXACT_DOUBLE,
    NULL,
    TEXT,
    Value,
    computed,
    converted,
    floating,
    string,
)
from federation.types import ANY, DIGITS, ColumnType, Kind

#: Starts the collation of an expression that names it, and so overrides a column's.
EXPLICIT = "COLLATE "

_RANKS = {Kind.TEXT: 1, Kind.BINARY: 2}
_KEY = ColumnType(Kind.OTHER, "key")


def collated(dialect: Dialect, value: Value, collation: str) -> Value:
    name = collation.removeprefix(EXPLICIT).upper()
    if name == "NOCASE":
        return ascii_case("lower", dialect.text(value._replace(type=TEXT)))
    if name == "RTRIM":
        return computed(f"rtrim({value.raw}, ' ')", TEXT, value)
    if name not in ("", "BINARY"):
        dialect.unsure(f"collation {name} is the site's own")
    return value


def key_of_any(value: Value) -> Value:
    return Value(f"sqlite_key({value.sql})", _KEY)


def comparable(dialect: Dialect, left: Value, right: Value, *, ordered: bool) -> list[Value]:
    if left.type is NULL or right.type is NULL:
        type = right.type if left.type is NULL else left.type
        return [converted(left, type), converted(right, type)]
    if left.type is ANY or right.type is ANY:
        pair = _converted(dialect, left, right, ordered), _converted(dialect, right, left, ordered)
        return [key_of_any(as_any(dialect, value)) for value in pair]
    if left.kind not in _RANKS and right.kind not in _RANKS:
        return _numbers(as_number(dialect, left), as_number(dialect, right))
    names = [value.type.collation for value in (left, right) if value.type.collation]
    collation = min(names, key=lambda name: not name.startswith(EXPLICIT), default="")
    if collation.upper().endswith("RTRIM") and not ordered and left.const is right.const is None:
        # SQLite 3.40's Bloom filters hash text by its length, trailing spaces and all.
        dialect.unsure("SQLite may miss rows when it joins under RTRIM")
    a, b = _converted(dialect, left, right, ordered), _converted(dialect, right, left, ordered)
    if _reads_as_number(a, b) or _reads_as_number(b, a):
        return _by_content(dialect, a, b, collation)
    if a.kind is Kind.TEXT and b.kind is Kind.TEXT:
        return [collated(dialect, value, collation) for value in (a, b)]
    ranks = [_RANKS.get(value.kind, 0) for value in (a, b)]
    if ranks == [0, 0]:
        return _numbers(as_number(dialect, a), as_number(dialect, b))
    if ranks == [2, 2]:
        return [a, b]
    return [
        Value(f"CASE WHEN {value.sql} IS NOT NULL THEN {rank} END", _KEY)
        for value, rank in zip((a, b), ranks, strict=True)
    ]


def _converted(dialect: Dialect, value: Value, other: Value, ordered: bool) -> Value:
    """The value after the other operand's affinity, where that is the same for every row."""
    own, theirs = affinity(value.type.declared), affinity(other.type.declared)
    if Affinity.UNKNOWN in (own, theirs) and (value.kind is Kind.TEXT) != (other.kind is Kind.TEXT):
        dialect.unsure("text is compared with a number whose affinity depends on the site's plan")
    if value.kind is Kind.TEXT:
        if theirs is Affinity.NUMERIC and value.const is not None:
            read = constant(with_numeric_affinity(value.const))
            return read._replace(type=other.type) if read.kind is other.kind else read
    elif value.kind is not Kind.BINARY and theirs is Affinity.TEXT and own is Affinity.NONE:
        if isinstance(value.note, int) and other.type.declared == DIGITS and not ordered:
            return string(str(value.note))
        return as_text(dialect, value)
    return value


def _reads_as_number(value: Value, other: Value) -> bool:
    """Whether numeric affinity applies to text that may look like a number in some rows."""
    if value.kind is not Kind.TEXT or value.const is not None:
        return False
    own, theirs = affinity(value.type.declared), affinity(other.type.declared)
    return theirs is Affinity.NUMERIC and own is not Affinity.NUMERIC


def _numbers(a: Value, b: Value) -> list[Value]:
    """SQLite compares an integer with a real exactly, where DuckDB would round the integer."""
    if a.kind is b.kind:
        return [a, b]
    if any(value.const is not None and abs(value.const) < EXACT_DOUBLE for value in (a, b)):
        return [
            converted(v, DOUBLE) if v.const is None else floating(float(v.const)) for v in (a, b)
        ]
    return [
        Value(f"CASE WHEN {value.sql} IS NOT NULL THEN row({_exactly(value)}) END", _KEY)
        for value in (a, b)
    ]


def _exactly(number: Value) -> str:
    """The nearest double, and what is left over."""
    if number.kind is Kind.FLOAT:
        return f"{number.sql}, 0::HUGEINT"
    nearest = f"CAST({number.sql} AS DOUBLE)"
    return f"{nearest}, {number.sql} - CAST({nearest} AS HUGEINT)"


def _by_content(dialect: Dialect, a: Value, b: Value, collation: str) -> list[Value]:
    kinds = {DIGITS if value.type.declared == DIGITS else value.kind for value in (a, b)}
    if kinds == {DIGITS, Kind.INTEGER}:
        # SQLite reads digits past 2^63 as a real, which compares with an integer just as they do.
        return [computed(f"CAST({value.raw} AS HUGEINT)", _KEY, value) for value in (a, b)]
    return [Value(_content_key(dialect, value, collation), _KEY) for value in (a, b)]


def _content_key(dialect: Dialect, value: Value, collation: str) -> str:
    if value.kind is Kind.BINARY:
        dialect.refuse("a blob is compared with text that may be a number")
    if value.kind is not Kind.TEXT:
        number = as_number(dialect, value)
        return f"CASE WHEN {number.sql} IS NOT NULL THEN row(0, {_exactly(number)}, '') END"
    read = "CAST(?1 AS NUMERIC)"
    whole = by_sqlite(
        f"CASE WHEN {read} = ?1 AND typeof({read}) = 'integer' THEN {read} END", BIGINT, value
    )
    real = by_sqlite(f"CASE WHEN {read} = ?1 THEN CAST(?1 AS REAL) END", DOUBLE, value)
    text = collated(dialect, value, collation).sql
    return (
        f"CASE WHEN {whole.sql} IS NOT NULL THEN row(0, {_exactly(whole)}, '')"
        f" WHEN {real.sql} IS NOT NULL THEN row(0, {_exactly(real)}, '')"
        f" WHEN {text} IS NOT NULL THEN row(1, 0e0, 0::HUGEINT, {text}) END"
    )
