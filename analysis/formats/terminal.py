"""A report in the terminal: its words and tables, without the charts."""

from __future__ import annotations

from collections.abc import Sequence

from rich.console import Console
from rich.text import Text

from analysis.document import ReportTable, Section, printable

_GAP = "  "


def show(sections: Sequence[Section], console: Console) -> None:
    for section in sections:
        tables = [table for table in section.tables if table.most != 0]
        if not (section.text or tables):
            continue
        console.print(Text(section.title, "bold underline"))
        paragraphs = [printable(each) for each in section.text]
        for each in [f"- {p}" for p in paragraphs] if section.listed else [" ".join(paragraphs)]:
            console.print(Text(each), soft_wrap=not console.is_terminal)
        for table in tables:
            for line in _lines(table):
                # A figure is never cut short or folded to fit.
                console.print(line, soft_wrap=True)
        console.print()


def _lines(table: ReportTable) -> list[Text]:
    fields, rows, more = table.shown()
    lines = []
    if fields[-1].kind == "code":
        for *cells, code in rows:
            facts = (
                f"{field.heading} {cell}" if field.numeric else cell
                for field, cell in zip(fields, cells, strict=False)
            )
            lines += [Text(": ".join(facts)), Text(f"    {printable(code, 160)}", "dim")]
    else:
        rows.insert(0, [field.heading for field in fields])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for row in rows:
            padded = (
                cell.rjust(width) if field.numeric else cell.ljust(width)
                for field, cell, width in zip(fields, row, widths, strict=True)
            )
            lines.append(Text(_GAP.join(padded).rstrip(), "" if lines else "bold"))
    return [*lines, Text(more, "dim")] if more else lines
