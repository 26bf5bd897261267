"""Counts and sizes as people and spreadsheets write them in single cells."""

from __future__ import annotations

import re
from decimal import Decimal

#: What stands for no value where a number or a time is expected, in lower case.
MISSING = frozenset({"", "null", "na", "n/a", "#n/a", "none", "\\n", "-", "--"})

_GROUPED = re.compile(r"[1-9]\d{0,2}([,.' \u00a0\u202f’_])\d{3}(?:\1\d{3})*(?!\1)([.,]\d+)?")
_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d{1,2})?", re.IGNORECASE)


def read_number(written: str, *, whole: bool = False) -> Decimal | None:
    """None for a missing value; ValueError for no number.

    `1,234` and `1.234` are thousands where the number must be `whole`. Elsewhere the first is
    ambiguous and the second is a fraction.
    """
    text = written.strip()
    if text.lower() in MISSING:
        return None
    if grouped := _GROUPED.fullmatch(text):
        once = text.count(grouped[1]) == 1 and not grouped[2]
        if once and not whole and grouped[1] == ",":
            raise ValueError(f"{text} is ambiguous; write it without a comma")
        if whole or not once or grouped[1] != ".":
            text = text.replace(grouped[1], "")
    if not _PLAIN.fullmatch(text):
        raise ValueError(f"{written[:40]!r} is no number")
    return Decimal(text.replace(",", "."))


def read_count(written: str) -> int | None:
    """A whole number, which may be negative."""
    if written.isascii() and written.isdigit():
        return int(written)
    number = read_number(written, whole=True)
    if number is not None and number != number.to_integral_value():
        raise ValueError(f"{written[:40]!r} is no whole number")
    return None if number is None else int(number)
