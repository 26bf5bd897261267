"""A report for programs and spreadsheets, with exact figures and every row."""

from __future__ import annotations

import csv
import io
from collections.abc import Sequence
from typing import Any

from analysis.document import Section
from federation.errors import InputError, did_you_mean
from traces.logs.fields import FORMULA

FORMAT_VERSION = 1


def as_json(title: str, sections: Sequence[Section]) -> dict[str, Any]:
    return {
        "format": FORMAT_VERSION,
        "title": title,
        "text": {section.title: list(section.text) for section in sections if section.text},
        **{table.name: table.as_dicts() for section in sections for table in section.tables},
    }


def as_csv(sections: Sequence[Section], name: str = "breakdown") -> str:
    tables = {table.name: table for section in sections for table in section.tables}
    if name not in tables:
        hint = did_you_mean(name, tables) or f"; it has {', '.join(tables)}"
        raise InputError(f"this report has no table {name}{hint}")
    out = io.StringIO()
    writer = csv.writer(out)
    writer.writerow(field.key for field in tables[name].fields)
    writer.writerows(map(_guarded, row) for row in tables[name].rows)
    return out.getvalue()


def _guarded(cell: object) -> object:
    """A spreadsheet would run text that starts like a formula, even after spaces."""
    risky = isinstance(cell, str) and (FORMULA.match(cell) or FORMULA.match(cell.lstrip()))
    return f"'{cell}" if risky else cell
