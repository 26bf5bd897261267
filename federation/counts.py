"""Counts as people read them."""

from __future__ import annotations

from collections.abc import Sequence


def format_count(count: int, one: str, many: str | None = None) -> str:
    """`1 row`, `2,000 rows`. Give `many` where adding an s will not do."""
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def format_names(names: Sequence[str], most: int) -> str:
    more = len(names) - most
    return ", ".join(names[:most]) + (f" and {more:,} more" if more > 0 else "")
