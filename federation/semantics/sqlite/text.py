"""SQLite's text functions, and its dates, which are text."""

from __future__ import annotations

from federation.semantics import strings
from federation.semantics.account import Account, Rule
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


def like(account: Account, value: Value, pattern: Value, escape: Value | None = None) -> Value:
    """Blind to the case of A to Z only, and with no escape character unless one is named."""
    text, mask = (strings.ascii_case("lower", account.text(v)) for v in (value, pattern))
    character = strings.escape_of(account, escape, "")
    if escape is not None and not character:
        account.refuse("the escape of a LIKE must be one character")
    if character and not (account.strict and mask.const):
        return Value(
            f"({by_sqlite('? LIKE ? ESCAPE ?', BIGINT, text, mask, string(character)).raw} = 1)",
            BOOLEAN,
        )
    ending = strings.like_pattern(account, mask, character)
    return computed(f"({text.raw} LIKE {ending})", BOOLEAN, text, mask)


def change_case(name: str) -> Rule:
    def rule(account: Account, value: Value) -> Value:
        return strings.ascii_case(name, account.text(value))._replace(type=TEXT)

    return rule


def substr(account: Account, value: Value, start: Value, length: Value | None = None) -> Value:
    text = account.text(value)
    counts = [account.integer(count) for count in (start, length) if count is not None]
    if all(count.const is not None and 0 < count.const < 2**30 for count in counts):
        return called("substr", TEXT, text, *counts)
    return by_sqlite(f"substr(?{', ?' * len(counts)})", TEXT, text, *counts)


def replace(account: Account, value: Value, old: Value, new: Value) -> Value:
    if old.const and value.kind is Kind.TEXT:
        return strings.of_text("replace", 3)(account, value, old, new)
    if value.kind is not Kind.TEXT and not old.const:
        account.unsure("replace returns a number unchanged when there is nothing to replace")
    return by_sqlite("replace(?, ?, ?)", TEXT, *map(account.text, (value, old, new)))


def length(account: Account, value: Value) -> Value:
    if value.kind is Kind.BINARY:
        return called("octet_length", BIGINT, value)
    return called("length", BIGINT, account.text(value))


def hexadecimal(account: Account, value: Value) -> Value:
    bytes = value if value.kind is Kind.BINARY else as_text(account, value)
    return Value(f"coalesce(hex({bytes.sql}), '')", TEXT)


def typeof(account: Account, value: Value) -> Value:
    if value.type is ANY:
        return by_sqlite("typeof(?)", TEXT, value)
    name = string(_CLASSES.get(value.kind, "integer"))
    if is_mixed(value):
        name = by_class(account, value, string("integer"), name)
    return Value(f"CASE WHEN {value.sql} IS NULL THEN 'null' ELSE {name.sql} END", TEXT)


def of_time(name: str, type: ColumnType) -> Rule:
    """`date`, `time`, `datetime`, `julianday` or `strftime`."""

    def rule(account: Account, *values: Value) -> Value:
        if len(values) <= (name == "strftime"):
            account.unsure(_READS_CLOCK)
            values = (*values, string("now"))
        result = by_sqlite(f"{name}({', '.join('?' * len(values))})", type, *values)
        for value in values:
            if isinstance(value.const, str) and value.const.lower() in _CLOCK:
                account.unsure(_READS_CLOCK)
            elif value.kind is Kind.TEXT and value.const is None and value.type is not NULL:
                clock = f"lower({value.sql}) IN {_CLOCK}"
                result = result.checked(account.doubt(clock, _READS_CLOCK))
        return result

    return rule


def extract(account: Account, unit: Value, value: Value) -> Value:
    if str(unit.const).lower() not in STRFTIME_FIELDS:
        account.refuse(f"SQLite cannot extract {unit.const}")
    field = of_time("strftime", TEXT)(account, string(STRFTIME_FIELDS[unit.const.lower()]), value)
    return account.integer(field)


def field(unit: str) -> Rule:
    def rule(account: Account, value: Value) -> Value:
        return extract(account, string(unit), value)

    return rule
