"""PostgreSQL's text. A deterministic collation decides order and letter case, but not equality."""

from __future__ import annotations

import re
from collections.abc import Sequence

from federation.semantics import strings
from federation.semantics.dialect import Dialect, Rule
from federation.semantics.postgresql.coercion import UNKNOWN, cast_to_text
from federation.semantics.values import (
    BOOLEAN,
    INTEGER,
    NULL,
    TEXT,
    Value,
    called,
    computed,
    string,
    text_type,
)
from federation.types import DETERMINISTIC, NONDETERMINISTIC, Kind

#: Collations that order by code point. The first two also leave all letters but A to Z alone.
_ASCII_ONLY = ("C", "POSIX")
_BYTE_ORDER: tuple[str, ...] = (
    *_ASCII_ONLY,
    "C.UTF-8",
    "C.utf8",
    "ucs_basic",
    "pg_c_utf8",
    "pg_unicode_fast",
)
#: A database's default is named by its locale, which PostgreSQL 18 spells in capitals.
_BYTE_ORDER += ("PG_UNICODE_FAST",)
#: The operating system's and ICU's locales, which are deterministic as they come.
_LOCALE = re.compile(r"([a-z]{2,3})([-_][A-Za-z]{2,4}){0,2}(\.[-\w]+)?(@\w+)?(-x-icu)?")
#: Two columns' collations met, and PostgreSQL may or may not choose between them.
_MIXED = "of several columns"
_SPACE = string(" ")


def collation_of(values: Sequence[Value]) -> str:
    names = {value.type.collation for value in values} - {""}
    return _MIXED if len(names) > 1 else next(iter(names), "")


def _language(collation: str) -> str:
    match = _LOCALE.fullmatch(collation)
    return match[1] if match else ""


def deterministic(dialect: Dialect, collation: str) -> None:
    if NONDETERMINISTIC in collation:
        dialect.refuse(f"only the site can compare text under the collation {collation}")
    known = collation in _BYTE_ORDER or DETERMINISTIC in collation or _language(collation)
    if collation and not known:
        dialect.unsure(f"text is compared under the collation {collation}")


def sort_key(dialect: Dialect, value: Value, collation: str) -> Value:
    collation = collation or dialect.default_collation
    if collation in _BYTE_ORDER:
        return value
    language = _language(collation)
    reason = f"text is ordered under the collation {collation or 'of the database'}"
    if DETERMINISTIC in collation:
        dialect.refuse(reason)
    if not dialect.strict:
        key = f"(icu_sort_key({value.raw}, '{language}') || ' ' || {value.raw})"
        return computed(key, TEXT, value) if language else value
    if language != "en" or not re.fullmatch("[0-9A-Z]*", value.const or ""):
        dialect.refuse(reason)
    # In English, words of capitals and digits alone sort as their bytes do.
    return value.checked(dialect.doubt(f"regexp_matches({value.raw}, '[^0-9A-Z]')", reason))


def _cased(dialect: Dialect, name: str, value: Value, collation: str) -> Value:
    collation = collation or dialect.default_collation
    if collation in _ASCII_ONLY:
        return strings.ascii_case(name, value)
    deterministic(dialect, collation)
    reason = f"letter case under the collation {collation or 'of the database'} is the site's own"
    if _language(collation) in ("tr", "az") or DETERMINISTIC in collation:
        dialect.unsure(reason)
    return called(name, value.type, strings.only_ascii(dialect, value, reason))


def change_case(name: str, dialect: Dialect, value: Value) -> Value:
    text = dialect.text(value)
    return _cased(dialect, name, text, text.type.collation)


def like(
    op: str, dialect: Dialect, value: Value, pattern: Value, escape: Value | None = None
) -> Value:
    # LIKE alone sees the padding of char(n).
    text, mask = value if value.type.padded else dialect.text(value), dialect.text(pattern)
    collation = collation_of([text, mask])
    deterministic(dialect, collation)
    if op == "ilike":
        text, mask = (_cased(dialect, "lower", part, collation) for part in (text, mask))
    ending = strings.like_pattern(dialect, mask, strings.escape_of(dialect, escape, "\\"))
    return computed(f"({text.raw} LIKE {ending})", BOOLEAN, text, mask)


def concatenate(dialect: Dialect, left: Value, right: Value) -> Value:
    if not any(value.kind is Kind.TEXT or value.type is NULL for value in (left, right)):
        dialect.unsure("|| needs text on one side")
    return strings.concatenate(dialect, cast_to_text(dialect, left), cast_to_text(dialect, right))


def _shown(dialect: Dialect, value: Value) -> str:
    """As a client would see it: with padding, and with `t` for true."""
    if value.kind is Kind.TEXT:
        return value.sql
    text = cast_to_text(dialect, value).sql
    return f"left({text}, 1)" if value.kind is Kind.BOOLEAN else text


def concat(name: str, dialect: Dialect, first: Value, *rest: Value) -> Value:
    if name == "concat_ws" and not rest:
        dialect.refuse("concat_ws needs something to join")
    values = [dialect.text(first) if name == "concat_ws" else first, *rest]
    shown = ", ".join(_shown(dialect, value) for value in values)
    return Value(f"{name}({shown})", text_type(collation_of(values)))


def searching(rule: Rule, dialect: Dialect, first: Value, second: Value, *rest: Value) -> Value:
    """A function that looks for one text in another, which needs a deterministic collation."""
    deterministic(dialect, collation_of([first, second]))
    if len(rest) + 3 != rule.__code__.co_argcount:
        dialect.refuse("a text function has the wrong number of arguments")
    return rule(dialect, first, second, *rest)


def split_part(dialect: Dialect, value: Value, separator: Value, place: Value) -> Value:
    text, by, n = dialect.text(value), dialect.text(separator), dialect.integer(place)
    if not by.const or not (n.const or 0) > 0:
        dialect.unsure("split_part is known for a constant separator and a place from 1")
    known = f"CASE WHEN {text.raw} IS NOT NULL THEN split_part({text.raw}, {by.raw}, {n.raw}) END"
    return computed(known, text.type, text, by, n)


def substr(dialect: Dialect, value: Value, start: Value, length: Value | None = None) -> Value:
    if start.type is UNKNOWN:
        dialect.refuse("substring by a pattern is left to PostgreSQL")
    text, first = dialect.text(value), dialect.integer(start)
    begin = f"CASE WHEN {first.raw} < 1 THEN 1 ELSE {first.raw} END"
    if length is None:
        return computed(f"substr({text.raw}, {begin})", text.type, text, first)
    count = dialect.integer(length)
    if (first.const or 0) > 0 and (count.const or 0) > 0:
        return called("substr", text.type, text, first, count)
    # Places before the first character count towards the length.
    left = f"{first.raw}::BIGINT + {count.raw} - {begin}"
    sql = f"substr({text.raw}, {begin}, CASE WHEN {left} < 0 THEN 0 ELSE {left} END)"
    negative = f"{count.raw} < 0 AND {text.raw} IS NOT NULL AND {first.raw} IS NOT NULL"
    checks = dialect.fault(negative, "negative substring length not allowed")
    return computed(sql, text.type, text, first, count).checked(checks)


def end(name: str, dialect: Dialect, value: Value, count: Value) -> Value:
    """`left` or `right`."""
    text = dialect.text(value)
    return called(name, text.type, text, dialect.integer(count))


def pad(name: str, dialect: Dialect, value: Value, length: Value, filler: Value = _SPACE) -> Value:
    texts, count = [dialect.text(value), dialect.text(filler)], dialect.integer(length)
    if count.const is None or count.const > 10_000:
        dialect.unsure(f"{name} is known for a small constant length")
    return called(name, dialect.text_result(texts), texts[0], count, texts[1])


def octet_length(dialect: Dialect, value: Value) -> Value:
    text = value if value.type.padded else dialect.text(value)
    text = strings.only_ascii(dialect, text, "the bytes of text depend on the site's encoding")
    return computed(f"CAST(strlen({text.raw}) AS INTEGER)", INTEGER, text)


def md5(dialect: Dialect, value: Value) -> Value:
    reason = "the bytes of text depend on the site's encoding"
    text = strings.only_ascii(dialect, dialect.text(value), reason)
    return called("md5", text.type, text)
