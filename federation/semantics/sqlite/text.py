"""SQLite's text functions, and its dates, which are text."""

from __future__ import annotations

from federation.semantics import strings
from federation.semantics.dialect import Dialect
from federation.semantics.sqlite.library import by_sqlite
from federation.semantics.sqlite.storage import as_text, by_class, is_mixed
from federation.semantics.values import (
    BIGINT,
    BOOLEAN,
    NULL,
    TEXT,
    Value,
    called,
    computed,
    string,
)
from federation.sql.functions import STRFTIME_FIELDS
from federation.types import ANY, ColumnType, Kind

_CLASSES = {Kind.FLOAT: "real", Kind.TEXT: "text", Kind.BINARY: "blob"}
_CLOCK = ("now", "localtime", "utc")
_READS_CLOCK = "a date depends on the clock or the time zone"


def like(dialect: Dialect, value: Value, pattern: Value, escape: Value | None = None) -> Value:
    """Blind to the case of A to Z only, and with no escape character unless one is named."""
    text, mask = (strings.ascii_case("lower", dialect.text(v)) for v in (value, pattern))
    character = strings.escape_of(dialect, escape, "")
    if escape is not None and not character:
        dialect.refuse("the escape of a LIKE must be one character")
    if character and not (dialect.strict and mask.const):
        return Value(
            f"({by_sqlite('? LIKE ? ESCAPE ?', BIGINT, text, mask, string(character)).raw} = 1)",
            BOOLEAN,
        )
    ending = strings.like_pattern(dialect, mask, character)
    return computed(f"({text.raw} LIKE {ending})", BOOLEAN, text, mask)


def change_case(name: str, dialect: Dialect, value: Value) -> Value:
    return strings.ascii_case(name, dialect.text(value))._replace(type=TEXT)


def substr(dialect: Dialect, value: Value, start: Value, length: Value | None = None) -> Value:
    text = dialect.text(value)
    counts = [dialect.integer(count) for count in (start, length) if count is not None]
    if all(count.const is not None and 0 < count.const < 2**30 for count in counts):
        return called("substr", TEXT, text, *counts)
    return by_sqlite(f"substr(?{', ?' * len(counts)})", TEXT, text, *counts)


def replace(dialect: Dialect, value: Value, old: Value, new: Value) -> Value:
    if old.const and value.kind is Kind.TEXT:
        return strings.replace(dialect, value, old, new)
    if value.kind is not Kind.TEXT and not old.const:
        dialect.unsure("replace returns a number unchanged when there is nothing to replace")
    return by_sqlite("replace(?, ?, ?)", TEXT, *map(dialect.text, (value, old, new)))


def length(dialect: Dialect, value: Value) -> Value:
    if value.kind is Kind.BINARY:
        return called("octet_length", BIGINT, value)
    return called("length", BIGINT, dialect.text(value))


def hexadecimal(dialect: Dialect, value: Value) -> Value:
    bytes = value if value.kind is Kind.BINARY else as_text(dialect, value)
    return Value(f"coalesce(hex({bytes.sql}), '')", TEXT)


def typeof(dialect: Dialect, value: Value) -> Value:
    if value.type is ANY:
        return by_sqlite("typeof(?)", TEXT, value)
    name = string(_CLASSES.get(value.kind, "integer"))
    if is_mixed(value):
        name = by_class(dialect, value, string("integer"), name)
    return Value(f"CASE WHEN {value.sql} IS NULL THEN 'null' ELSE {name.sql} END", TEXT)


def of_time(name: str, type: ColumnType, dialect: Dialect, *values: Value) -> Value:
    """`date`, `time`, `datetime`, `julianday` or `strftime`."""
    if len(values) <= (name == "strftime"):
        dialect.unsure(_READS_CLOCK)
        values = (*values, string("now"))
    result = by_sqlite(f"{name}({', '.join('?' * len(values))})", type, *values)
    for value in values:
        if isinstance(value.const, str) and value.const.lower() in _CLOCK:
            dialect.unsure(_READS_CLOCK)
        elif value.kind is Kind.TEXT and value.const is None and value.type is not NULL:
            clock = f"lower({value.sql}) IN {_CLOCK}"
            result = result.checked(dialect.doubt(clock, _READS_CLOCK))
    return result


def extract(dialect: Dialect, unit: Value, value: Value) -> Value:
    if str(unit.const).lower() not in STRFTIME_FIELDS:
        dialect.refuse(f"SQLite cannot extract {unit.const}")
    field = of_time("strftime", TEXT, dialect, string(STRFTIME_FIELDS[unit.const.lower()]), value)
    return dialect.integer(field)


def field(unit: str, dialect: Dialect, value: Value) -> Value:
    return extract(dialect, string(unit), value)
