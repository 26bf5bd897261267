"""Text functions that kinds of site share. They count characters, and compare bytes."""

from __future__ import annotations

import string as alphabet

from federation.semantics.dialect import Dialect
from federation.semantics.values import BIGINT, Value, called, computed, converted, string

_SPACE = string(" ")
_DANGLING = "a LIKE pattern ends in its escape character"
_CASES = {
    "lower": f"'{alphabet.ascii_uppercase}', '{alphabet.ascii_lowercase}'",
    "upper": f"'{alphabet.ascii_lowercase}', '{alphabet.ascii_uppercase}'",
}


def not_ascii(sql: str) -> str:
    return f"strlen({sql}) <> length({sql})"


def ascii_case(function: str, value: Value) -> Value:
    """`lower` or `upper` for the letters A to Z alone."""
    if isinstance(value.const, str):
        changed: bytes = getattr(value.const.encode(), function)()
        return string(changed.decode(), value.type)
    raw = value.raw
    slow = f"translate({raw}, {_CASES[function]})"
    sql = f"CASE WHEN {not_ascii(raw)} THEN {slow} ELSE {function}({raw}) END"
    return computed(sql, value.type, value)


def only_ascii(dialect: Dialect, value: Value, reason: str) -> Value:
    """The value, where the site's rules for other characters are not known."""
    if not isinstance(value.const, str):
        return value.checked(dialect.doubt(not_ascii(value.raw), reason))
    if not value.const.isascii():
        dialect.unsure(reason)
    return value


def _of_text(function: str, dialect: Dialect, *values: Value) -> Value:
    """A DuckDB function from text to text."""
    texts = [dialect.text(value) for value in values]
    return called(function, dialect.text_result(texts), *texts)


def replace(dialect: Dialect, value: Value, old: Value, new: Value) -> Value:
    return _of_text("replace", dialect, value, old, new)


def measure(function: str, dialect: Dialect, value: Value) -> Value:
    return converted(called(function, BIGINT, dialect.text(value)), dialect.count_type)


def instr(dialect: Dialect, whole: Value, part: Value) -> Value:
    found = called("instr", BIGINT, dialect.text(whole), dialect.text(part))
    return converted(found, dialect.count_type)


def position(dialect: Dialect, part: Value, whole: Value) -> Value:
    return instr(dialect, whole, part)


def trimming(function: str, dialect: Dialect, value: Value, characters: Value = _SPACE) -> Value:
    return _of_text(function, dialect, value, characters)


def concatenate(dialect: Dialect, left: Value, right: Value) -> Value:
    a, b = dialect.text(left), dialect.text(right)
    return computed(f"({a.raw} || {b.raw})", dialect.text_result([a, b]), a, b)


def reverse(dialect: Dialect, value: Value) -> Value:
    text = dialect.text(value)
    # DuckDB's own reverse keeps a letter and its accent together, and the sites do not.
    sql = f"array_to_string(list_reverse(string_split({text.raw}, '')), '')"
    return computed(sql, dialect.text_result([text]), text)


def like_pattern(dialect: Dialect, pattern: Value, escape: str) -> str:
    """The end of a LIKE. Sites differ over a pattern that ends in its escape, and DuckDB fails."""
    if isinstance(pattern.const, str) and escape:
        if escape not in pattern.const:
            return pattern.raw
        if (len(pattern.const) - len(pattern.const.rstrip(escape))) % 2:
            dialect.refuse(_DANGLING)
    if not escape:
        return pattern.raw
    if len(escape.encode()) != 1 or escape in "%_" or escape.isalpha():
        dialect.refuse(f"{escape} is not known as an escape character")
    dangling = dialect.doubt(f"ends_with({pattern.raw}, {string(escape).raw})", _DANGLING)
    checked = pattern.raw if pattern.const else Value(pattern.raw, pattern.type, None, dangling).sql
    return f"{checked} ESCAPE {string(escape).raw}"


def escape_of(dialect: Dialect, escape: Value | None, default: str) -> str:
    if escape is None:
        return default
    if not isinstance(escape.const, str):
        dialect.refuse("the escape character of a LIKE must be a constant")
    return escape.const
