"""MariaDB's text. Most collations ignore letter case and trailing spaces.

Their weights are known for printable ASCII, and the default's for more (see `weights`).
Other text sends the query to the site.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import partial

from federation.semantics import strings
from federation.semantics.dialect import Dialect
from federation.semantics.mysql import weights
from federation.semantics.values import BIGINT, BOOLEAN, TEXT, Value, called, computed, converted

#: What text that comes from no column is compared under, where the site has not told.
_CONNECTION = "utf8mb4_general_ci"
_MIXED = "of several columns"
_BINARY = re.compile(r"(utf8\w*|latin1|ascii)_(nopad_|0900_)?bin")
#: Printable ASCII sorts as its upper case does.
_FOLDING = re.compile(r"(utf8\w*?|latin1|ascii)_(general|swedish)_(nopad_)?ci")
#: Printable ASCII is equal as its upper case is, but punctuation sorts otherwise.
_UNICODE = re.compile(r"utf8\w*?_(unicode|unicode_520|uca1400|0900)_(nopad_)?(ai_)?ci")


def collation_of(values: Sequence[Value]) -> str:
    """Of several, one of the widest character set wins, and within that a binary one."""
    names = {value.type.collation for value in values} - {""}
    if len(names) > 1 and _MIXED not in names:
        widest = {name for name in names if name.startswith("utf8mb4")}
        names = {name for name in widest if name.endswith("_bin")} or widest or names
    return _MIXED if len(names) > 1 else next(iter(names), "")


def _within(dialect: Dialect, value: Value, characters: str, collation: str) -> Value:
    reason = f"the order of some characters under {collation} is the site's own"
    if not isinstance(value.const, str):
        return value.checked(
            dialect.doubt(f"regexp_matches({value.raw}, '[^{characters}]')", reason)
        )
    if re.search(f"[^{characters}]", value.const):
        dialect.unsure(reason)
    return value


def folded(dialect: Dialect, value: Value, collation: str) -> Value:
    """Text in which equal characters are the same."""
    collation = collation or dialect.default_collation or _CONNECTION
    if _BINARY.fullmatch(collation):
        return (
            value if collation.startswith("utf8mb4") else _within(dialect, value, " -~", collation)
        )
    if not (_FOLDING.fullmatch(collation) or _UNICODE.fullmatch(collation)):
        dialect.unsure(f"text is compared under the collation {collation}")
    if collation.startswith("utf8") and "general" in collation:
        return called("general_weights", TEXT, _within(dialect, value, weights.KNOWN, collation))
    if not dialect.strict:
        return computed(f"upper(strip_accents({value.raw}))", TEXT, value)
    return called("upper", TEXT, _within(dialect, value, " -~", collation))


def key(dialect: Dialect, value: Value, collation: str, *, ordered: bool) -> Value:
    name = collation or dialect.default_collation or _CONNECTION
    if ordered and _UNICODE.fullmatch(name):
        value = _within(dialect, value, " 0-9A-Za-z", name)
    elif ordered:
        # A control character sorts below the spaces that pad a shorter text.
        value = _within(dialect, value, " -\U0010ffff", name)
    text = folded(dialect, value, name)
    if "nopad" in name or "0900" in name:
        return text
    return computed(f"rtrim({text.raw}, ' ')", TEXT, text)


def like(dialect: Dialect, value: Value, pattern: Value, escape: Value | None = None) -> Value:
    """Trailing spaces count here."""
    texts = [dialect.text(value), dialect.text(pattern)]
    character = strings.escape_of(dialect, escape, "\\")
    if not character:
        dialect.unsure("an empty escape is left to MariaDB")
    text, mask = (folded(dialect, part, collation_of(texts)) for part in texts)
    # Folding changes no escape, so the constant still tells whether there is one.
    ending = strings.like_pattern(dialect, mask._replace(const=texts[1].const), character)
    return computed(f"({text.raw} LIKE {ending})", BOOLEAN, text, mask)


def ilike(dialect: Dialect, value: Value, pattern: Value, escape: Value | None = None) -> Value:
    lower = partial(change_case, "lower")
    return like(dialect, lower(dialect, value), lower(dialect, pattern), escape)


def change_case(name: str, dialect: Dialect, value: Value) -> Value:
    text, reason = dialect.text(value), "letter case beyond ASCII is the site's own"
    if "turkish" in text.type.collation:
        dialect.unsure(reason)
    return called(name, text.type, strings.only_ascii(dialect, text, reason))


def concat(dialect: Dialect, first: Value, *rest: Value) -> Value:
    texts = [dialect.text(value) for value in (first, *rest)]
    return computed(f"({' || '.join(t.raw for t in texts)})", dialect.text_result(texts), *texts)


def concat_ws(dialect: Dialect, separator: Value, first: Value, *rest: Value) -> Value:
    texts = [dialect.text(value) for value in (separator, first, *rest)]
    return Value(f"concat_ws({', '.join(t.sql for t in texts)})", dialect.text_result(texts))


def length(dialect: Dialect, value: Value) -> Value:
    """In bytes."""
    text = dialect.text(value)
    if not (text.type.collation or _CONNECTION).startswith("utf8"):
        if not text.type.collation.startswith(("latin", "ascii")):
            dialect.unsure("the bytes of text depend on its character set")
        return called("length", BIGINT, text)
    return called("strlen", BIGINT, text)


def instr(dialect: Dialect, whole: Value, part: Value) -> Value:
    reason = "MariaDB searches text beyond ASCII by its bytes"
    texts = [strings.only_ascii(dialect, dialect.text(value), reason) for value in (whole, part)]
    return called("instr", BIGINT, *(folded(dialect, t, collation_of(texts)) for t in texts))


def position(dialect: Dialect, part: Value, whole: Value) -> Value:
    return instr(dialect, whole, part)


def trimming(name: str, dialect: Dialect, value: Value) -> Value:
    return strings.trimming(name, dialect, value)


def _count(dialect: Dialect, value: Value) -> Value:
    return converted(dialect.integer(value), BIGINT)


def end(name: str, dialect: Dialect, value: Value, count: Value) -> Value:
    """`left` or `right`. A negative count gives nothing."""
    text, n = dialect.text(value), _count(dialect, count)
    sql = f"{name}({text.raw}, CASE WHEN {n.raw} < 0 THEN 0 ELSE {n.raw} END)"
    return computed(sql, text.type, text, n)


def substr(dialect: Dialect, value: Value, start: Value, count: Value | None = None) -> Value:
    """A negative start counts from the end. One of 0, or beyond either end, gives nothing."""
    text, first = dialect.text(value), _count(dialect, start)
    outside = f"{first.raw} = 0 OR {first.raw} < -length({text.raw})"
    sql = f"CASE WHEN {outside} THEN left({text.raw}, 0) ELSE substr({text.raw}, {first.raw}) END"
    if (first.const or 0) > 0:
        sql = f"substr({text.raw}, {first.raw})"
    rest = computed(sql, text.type, text, first)
    return rest if count is None else end("left", dialect, rest, count)


def replace_all(dialect: Dialect, whole: Value, old: Value, new: Value) -> Value:
    result = strings.replace(dialect, whole, old, new)
    if new.const is not None:
        return result
    reason = "MariaDB's replace may pass over a replacement that is NULL"
    return result._replace(checks=dialect.doubt(f"({new.sql}) IS NULL", reason) + result.checks)
