"""Text functions that kinds of site share. They count characters, and compare bytes."""

from __future__ import annotations

import string as alphabet

from federation.semantics.account import Account, Rule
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


def only_ascii(account: Account, value: Value, reason: str) -> Value:
    """The value, where the site's rules for other characters are not known."""
    if not isinstance(value.const, str):
        return value.checked(account.doubt(not_ascii(value.raw), reason))
    if not value.const.isascii():
        account.unsure(reason)
    return value


def of_text(function: str, arguments: int = 1) -> Rule:
    """A DuckDB function from text to text."""

    def rule(account: Account, *values: Value) -> Value:
        if len(values) != arguments:
            account.refuse(f"{function} takes {arguments} arguments")
        texts = [account.text(value) for value in values]
        return called(function, account.text_result(texts), *texts)

    return rule


def measure(function: str) -> Rule:
    def rule(account: Account, value: Value) -> Value:
        return converted(called(function, BIGINT, account.text(value)), account.count_type)

    return rule


def instr(account: Account, whole: Value, part: Value) -> Value:
    found = called("instr", BIGINT, account.text(whole), account.text(part))
    return converted(found, account.count_type)


def position(account: Account, part: Value, whole: Value) -> Value:
    return instr(account, whole, part)


def trimming(function: str) -> Rule:
    def rule(account: Account, value: Value, characters: Value = _SPACE) -> Value:
        return of_text(function, 2)(account, value, characters)

    return rule


def concatenate(account: Account, left: Value, right: Value) -> Value:
    a, b = account.text(left), account.text(right)
    return computed(f"({a.raw} || {b.raw})", account.text_result([a, b]), a, b)


def reverse(account: Account, value: Value) -> Value:
    text = account.text(value)
    # DuckDB's own reverse keeps a letter and its accent together, and the sites do not.
    sql = f"array_to_string(list_reverse(string_split({text.raw}, '')), '')"
    return computed(sql, account.text_result([text]), text)


def like_pattern(account: Account, pattern: Value, escape: str) -> str:
    """The end of a LIKE. Sites differ over a pattern that ends in its escape, and DuckDB fails."""
    if isinstance(pattern.const, str) and escape:
        if escape not in pattern.const:
            return pattern.raw
        if (len(pattern.const) - len(pattern.const.rstrip(escape))) % 2:
            account.refuse(_DANGLING)
    if not escape:
        return pattern.raw
    if len(escape.encode()) != 1 or escape in "%_" or escape.isalpha():
        account.refuse(f"{escape} is not known as an escape character")
    dangling = account.doubt(f"ends_with({pattern.raw}, {string(escape).raw})", _DANGLING)
    checked = pattern.raw if pattern.const else Value(pattern.raw, pattern.type, None, dangling).sql
    return f"{checked} ESCAPE {string(escape).raw}"


def escape_of(account: Account, escape: Value | None, default: str) -> str:
    if escape is None:
        return default
    if not isinstance(escape.const, str):
        account.refuse("the escape character of a LIKE must be a constant")
    return escape.const
