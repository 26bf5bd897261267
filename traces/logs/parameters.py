"""Puts the values of bound parameters into a PostgreSQL statement."""

from __future__ import annotations

import re
from collections.abc import Mapping

_LOGGED = re.compile(r"\$(\d+)\s=\s('(?:[^']|'')*+'|NULL)")
_QUOTED = r"""'(?:[^']|'')*+'|"[^"]*"|--[^\n]*|/\*.*?\*/|(?P<tag>\$[A-Za-z_]*\$).*?(?P=tag)"""
_PLACEHOLDER = re.compile(
    rf"{_QUOTED}|(?P<test>=\s*any|(?:<>|!=)\s*all)\s*\(\s*\$(?P<array>\d+)(?:::[\w ]+\[\])?\s*\)"
    r"|(?<![\w$])\$(?P<number>\d+)",
    re.DOTALL | re.IGNORECASE,
)
_ARGUMENT = re.compile(rf"{_QUOTED}|[(\[,\])]", re.DOTALL)
_NUMBER = re.compile(r"'(-?(?:0|[1-9]\d*)(?:\.\d+)?(?:e[+-]?\d+)?)'", re.IGNORECASE)
_MAY_BE_TEXT = re.compile(r"((?<![<>])=|<>|like|\|\||\bin\s*\([^()]*)\s*$", re.IGNORECASE)
_ELEMENT = re.compile(r'"((?:[^"\\]|\\.)*)"|([^,]+)', re.DOTALL)


def first_placeholder(statement: str) -> str | None:
    found = _PLACEHOLDER.finditer(statement) if "$" in statement else ()
    return next((f"${n}" for each in found if (n := each["number"] or each["array"])), None)


def logged_values(detail: str) -> dict[str, str]:
    """From `parameters: $1 = '12', $2 = NULL`."""
    return dict(_LOGGED.findall(detail)) if detail.lower().startswith("parameters:") else {}


def argument_values(arguments: str) -> dict[str, str]:
    """From what stands in the brackets of `EXECUTE name(…)`."""
    values, start, depth = [], 0, 0
    for token in _ARGUMENT.finditer(arguments):
        depth += (token[0] in "([") - (token[0] in ")]")
        if token[0] == "," and not depth:
            values.append(arguments[start : token.start()].strip())
            start = token.end()
    values.append(arguments[start:].strip())
    simple = re.compile(r"[\w.]+|'[^']*'").fullmatch
    return {
        str(n): each if simple(each) else f"({each})" for n, each in enumerate(values, 1) if each
    }


def bound(statement: str, values: Mapping[str, str]) -> str:
    """The log quotes every value. A number loses its quotes unless text could stand there.

    Raises ValueError for a parameter that has no value.
    """
    end, may_be_text, in_list = 0, False, False

    def value(found: re.Match[str]) -> str:
        nonlocal end, may_be_text, in_list
        number = found["number"] or found["array"]
        if number is None:
            return found[0]
        if number not in values:
            raise ValueError(f"the log has no value for ${number}")
        literal = values[number]
        if found["array"]:
            return _as_list(found["test"], literal) or found[0].replace(f"${number}", literal)
        # A list's later items are not searched for, which would take time by its length squared.
        if not (in_list and statement[end : found.start()].strip() == ","):
            before = _MAY_BE_TEXT.search(statement, 0, found.start())
            may_be_text, in_list = bool(before), bool(before and "(" in before[0])
        end = found.end()
        digits = _NUMBER.fullmatch(literal)
        if not digits or may_be_text:
            return literal
        return f"({digits[1]})" if digits[1].startswith("-") else digits[1]

    return _PLACEHOLDER.sub(value, statement) if "$" in statement else statement


def _as_list(test: str, array: str) -> str | None:
    """Drivers send a list as `= ANY($1)`, which is `IN (…)`."""
    if not re.fullmatch(r"'\{[^{}]+\}'", array):
        return None
    items = (
        "NULL" if bare == "NULL" else "'" + (bare or re.sub(r"\\(.)", r"\1", quoted)) + "'"
        for quoted, bare in _ELEMENT.findall(array[2:-2])
    )
    return f" {'IN' if test[0] == '=' else 'NOT IN'} ({', '.join(items)})"
