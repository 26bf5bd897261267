"""Counts as people read them."""

from __future__ import annotations


def format_count(count: int, one: str, many: str | None = None) -> str:
    """`1 row`, `2,000 rows`. Give `many` where adding an s will not do."""
    return f"{count:,} {one if count == 1 else many or one + 's'}"
