"""Aligned text for a terminal. No value is cut short, and none is read as markup or a control."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

from rich.cells import cell_len

#: A longer value sticks out of its column, so that it does not widen every row.
_WIDEST = 60


def printable(text: str) -> str:
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


def table_text(
    names: Sequence[str], numeric: Sequence[bool], pages: Iterable[Iterable[Sequence[str]]]
) -> Iterator[str]:
    """The text of each page of rows as it comes. Columns widen when a later page needs it."""
    heading: list[list[str]] = [[printable(name) for name in names]]
    widths = [cell_len(name) for name in heading[0]]

    def line(row: Sequence[str]) -> str:
        pads = (" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True))
        cells = zip(row, pads, numeric, strict=True)
        return "  ".join(pad + cell if right else cell + pad for cell, pad, right in cells).rstrip()

    for page in chain(pages, [[]]):
        rows = [[printable(cell) for cell in row] for row in page]
        for index, column in enumerate(zip(*rows, strict=True)):
            widths[index] = max(widths[index], min(_WIDEST, max(map(cell_len, column))))
        if heading:
            rows, heading = [*heading, ["-" * width for width in widths], *rows], []
        yield "".join(line(row) + "\n" for row in rows)
