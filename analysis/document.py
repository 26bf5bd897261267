"""What a report is made of, whichever way it is then written."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from federation.counts import format_count
from federation.sizes import format_bytes
from traces.runs import Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: `code` is a user's own text, such as a statement.
Kind = Literal["text", "code", "bytes", "count", "ratio", "share", "flag"]

#: A page folds away a table with more rows than this.
LONG_TABLE = 30

#: Terminals obey these, XML forbids some, and others turn the text around.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


class ReportField(NamedTuple):
    #: In CSV and JSON.
    key: str
    #: For people. A field with none is only in CSV and JSON.
    heading: str
    kind: Kind = "text"

    @property
    def numeric(self) -> bool:
        return self.kind not in ("text", "code", "flag")

    def shown(self, value: Any) -> str:
        if value is None:
            return "–"
        match self.kind:
            case "bytes":
                return format_bytes(value)
            case "flag":
                return "yes" if value else "no"
            case "count":
                return f"{value:,}"
            case "ratio":
                return times(value)
            case "share":
                return f"{value:.1%}"
        return printable(str(value), 300)


@dataclass(frozen=True)
class ReportTable:
    name: str
    fields: Sequence[ReportField]
    rows: Sequence[Sequence[Any]]
    #: The rows that people see, if not all. CSV and JSON always have all.
    most: int | None = None

    def as_dicts(self) -> list[dict[str, Any]]:
        keys = [field.key for field in self.fields]
        return [dict(zip(keys, row, strict=True)) for row in self.rows]

    def shown(self) -> tuple[list[ReportField], list[list[str]], str]:
        """The fields and cells for people, and a line about the rows left out."""
        places = [at for at, field in enumerate(self.fields) if field.heading]
        rows = [[self.fields[at].shown(row[at]) for at in places] for row in self.rows[: self.most]]
        left = len(self.rows) - len(rows)
        more = f"{format_count(left, 'more row')}: report --csv FILE --table {self.name}"
        return [self.fields[at] for at in places], rows, more if left else ""


@dataclass(frozen=True)
class Chart:
    caption: str
    draw: Callable[[Figure], None]
    #: In inches, at a width of 9. `draw` must also cope with a figure as narrow as a phone.
    height: float = 3.8


@dataclass(frozen=True)
class Section:
    title: str
    text: Sequence[str] = ()
    tables: Sequence[ReportTable] = ()
    charts: Sequence[Chart] = ()
    #: Whether the paragraphs of `text` are items of a list.
    listed: bool = False


def printable(text: str, length: int | None = None) -> str:
    text = _UNPRINTABLE.sub("\ufffd", " ".join(text.split()))
    return text if length is None or len(text) <= length else text[: length - 1] + "…"


def times(ratio: float) -> str:
    return f"{ratio:,.0f}×" if ratio >= 100 else f"{ratio:.2f}×" if ratio >= 0.01 else "<0.01×"


def described(run: Run) -> str:
    return f"{run.name} at {run.granularity} granularity with {format_bytes(run.capacity)}"
