"""Tables whose columns lie at fixed places: IPAC, the journals' MRT, and those under a rule.

astropy reads the headers of the first two. The rows are sliced here, a line at a time.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fnmatch import fnmatch
from itertools import islice, takewhile
from typing import Any

import pyarrow as pa

from federation.errors import InputError
from federation.files.cells import UNDECLARED, CellTable
from federation.files.delimited import DECORATION
from federation.files.records import Row
from federation.files.table import ReadOptions, choose, described, one_line
from federation.files.text import TextFile

_BYTE_BY_BYTE = re.compile(r"\s*Byte-by-byte Description( of file:(.*))?", re.IGNORECASE)
_SECTION = re.compile(r"(-{20,}|={20,})\s*")
_MRT_UNIT = re.compile(r"[\d\s-]+\s\d*[AIFE]\d\S*\s+(\S+)\s+(\S+)")
_MRT_TYPES = {"I": pa.int64(), "F": pa.float64(), "E": pa.float64()}
_IPAC_TYPES = {
    **dict.fromkeys(("integer", "long"), pa.int64()),
    **dict.fromkeys(("double", "float", "real"), pa.float64()),
    "char": pa.string(),
}
#: IRSA describes a column in two comments: its name and unit, and then `___` and the text.
_IRSA = re.compile(r"^\\ +(\S+)(?: +\(.*\))?\s*\n((?:\\ +___.*\n)+)", re.MULTILINE)
_RULE = re.compile(r" *[-=]+( +[-=]+)+\s*")


@dataclass(frozen=True, slots=True)
class _Slicer:
    file: TextFile
    spans: Sequence[tuple[int, int]]
    #: The number of lines above the rows.
    skipped: int
    #: By column, what stands for NULL.
    nulls: Sequence[str | None] = ()
    #: What may lie between the columns. Anything else shows that a line has been shifted.
    gap: str = " "

    def rows(self) -> Iterator[Row]:
        width = max(end for _, end in self.spans)
        covered = {place for start, end in self.spans for place in range(start, end)}
        places = ("." if place in covered else self.gap for place in range(width))
        aligned = re.compile(f"{''.join(places)}{self.gap}*", re.DOTALL).fullmatch
        nulls = [(index, null) for index, null in enumerate(self.nulls) if null]
        for number, line in enumerate(
            islice(self.file.lines(), self.skipped, None), self.skipped + 1
        ):
            line = line.rstrip().expandtabs()
            if not line or (line[0] in "(-=" and _is_decoration(line)):
                continue
            if aligned(line.ljust(width)):
                cells = [line[start:end].strip() for start, end in self.spans]
            elif line.startswith(("#", "\\")):
                continue
            elif len(cells := line.split()) != len(self.spans) or self.gap != " ":
                raise InputError(
                    f"{self.file.path}, line {number}: its values do not lie where the header puts"
                    " the columns; mend or remove it"
                )
            for index, null in nulls:
                if _same(cells[index], null):
                    cells[index] = ""
            yield number, cells


def _is_decoration(line: str) -> bool:
    rule = _RULE.fullmatch(line) and ("=" in line or "----" in line)
    return bool(rule or DECORATION.fullmatch(line))


def _same(cell: str, null: str) -> bool:
    """A NULL of `-99` may be written `-99.00`, and one of dashes has any number of them."""
    if not null.strip("-"):
        return not cell.strip("-")
    if "." in cell + null and cell[:1] == null[0] and not cell.strip("+-.0123456789"):
        with suppress(ValueError):
            return float(cell) == float(null)
    return cell == null


def _columns(
    file: TextFile, format: str, lines: Sequence[str]
) -> tuple[list[Any], list[str | None]]:
    """astropy's reading of a header: the columns, and what stands for NULL in each."""
    from astropy.io import ascii

    reader = ascii.Ipac() if format == "IPAC" else ascii.Mrt()
    try:
        with warnings.catch_warnings(action="ignore"):
            reader.header.get_cols([line.rstrip() for line in lines if line.strip()])
        columns = list(reader.header.cols)
        if not columns or not all(0 <= each.start < each.end < 100_000 for each in columns):
            raise ValueError("it does not say where the columns lie")
    except (ValueError, LookupError, AttributeError) as error:
        cause = one_line(str(error))[:200]
        raise InputError(f"{file.path} has a damaged {format} header: {cause}") from None
    nulls = {name: null for null, _, *names in reader.data.fill_values for name in names}
    return columns, [nulls.get(column.name) for column in columns]


def read_ipac(file: TextFile, sample: Sequence[str], options: ReadOptions) -> CellTable | None:
    start = next((at for at, line in enumerate(sample) if line.startswith("|")), len(sample))
    above = [line for line in sample[:start] if line.strip() and line[0] not in "\\#"]
    header = list(takewhile(lambda line: line[0] == "|" or not line.strip(), sample[start:]))
    bars = [line for line in header if line.strip()]
    below = sample[start + len(header) :]
    kinds = bars[1].lower().strip().strip("|").split("|") if len(bars) > 1 else ["?"]
    typed = all(any(n.startswith(k.strip(" -")) for n in (*_IPAC_TYPES, "date")) for k in kinds)
    # Without types, only rows that have no bars tell it from other tables with bars.
    plain = len(bars) == 1 and below and "|" not in below[0]
    if (
        len(above) > 1
        or len(bars) > 4
        or not (typed or plain)
        or not bars[0].rstrip().endswith("|")
    ):
        return None
    if not "".join(kinds).strip(" -:"):
        return None
    choose(file, [""], options.pick)
    columns, nulls = _columns(file, "IPAC", bars)
    comments = "".join(line.rstrip() + "\n" for line in sample[:start])
    notes = {name: re.sub(r"\\ +___", "", text) for name, text in _IRSA.findall(comments)}
    fields = []
    for column in columns:
        kind = (column.raw_type or "?").lower()
        type = next((t for name, t in _IPAC_TYPES.items() if name.startswith(kind)), UNDECLARED)
        field = pa.field(column.name, type)
        unit = getattr(column, "unit", None)
        fields.append(described(field, unit=unit, description=notes.get(column.name)))
    spans = [(column.start, column.end) for column in columns]
    return CellTable(fields, _Slicer(file, spans, start + len(header), nulls).rows)


def read_mrt(file: TextFile, sample: Sequence[str], options: ReadOptions) -> CellTable | None:
    """The description is above the rows or, as CDS has it, in a `ReadMe` beside the file."""
    header, skipped, title = _in_readme(file), 0, ""
    if not header:
        if not any(map(_BYTE_BY_BYTE.match, sample)):
            return None
        skipped = max(
            (n for n, line in enumerate(file.lines(), 1) if _SECTION.fullmatch(line)), default=0
        )
        header = list(islice(file.lines(), skipped))
        first = next(filter(str.strip, islice(file.lines(), skipped, None)), "")
        if first.startswith("(End)") or sum(bool(_BYTE_BY_BYTE.match(n)) for n in header) > 1:
            raise InputError(
                f"{file.path} describes other files; import one of them from beside it"
            )
        found = re.search(r"^Table:(.*(?:\n +\S.*)*)", "".join(header), re.MULTILINE)
        title = found[1] if found else ""
    choose(file, [""], options.pick)
    columns, nulls = _columns(file, "MRT", header)
    # astropy gives units in its own spelling, and they are wanted in the author's.
    units = {found[2]: found[1] for found in map(_MRT_UNIT.match, header) if found}
    fields = [
        described(
            pa.field(each.name, _MRT_TYPES.get(each.raw_type[:1].upper(), pa.string())),
            unit=units.get(each.name),
            description=re.sub(r"^\*?([\[\]]\S*[\[\]])?\s*", "", each.description),
        )
        for each in columns
    ]
    spans = [(column.start, column.end) for column in columns]
    return CellTable(fields, _Slicer(file, spans, skipped, nulls, r"[^\d-]").rows, title)


def _in_readme(file: TextFile) -> list[str]:
    # A large file comes in parts: table.dat.00, table.dat.01 and so on.
    name = re.sub(r"(\.\d{2,3})?(\.gz)?$", "", file.path.name, count=1)
    readme = file.path.with_name("ReadMe")
    if readme == file.path or not readme.is_file():
        return []
    lines = list(TextFile(readme).lines())
    for at, found in enumerate(map(_BYTE_BY_BYTE.match, lines)):
        if found and any(fnmatch(name, each) for each in re.split(r"[,\s]+", found[2] or "")):
            file.remark("its columns are taken from the ReadMe beside it")
            return lines[at:]
    return []


def read_ruled(file: TextFile, sample: Sequence[str], options: ReadOptions) -> CellTable | None:
    """Names, perhaps units, and then a rule whose runs of dashes mark the columns."""
    for at, rule in enumerate(() if options.separator else sample[:60]):
        if not (at and _RULE.fullmatch(rule) and len(rule.strip()) > 2 * len(rule.split())):
            continue
        spans = [found.span() for found in re.finditer(r"\S+", rule)]
        above = [
            cells
            for line in takewhile(lambda line: not _RULE.fullmatch(line), sample[at - 1 :: -1])
            if line.strip() and (cells := _under(line, spans))
        ]
        if not above or any(re.fullmatch(r"[+-]?[\d.]+", cell) for cell in above[0]):
            return None
        names, units = (above[1], above[0]) if above[1:] and all(above[1]) else (above[0], [])
        choose(file, [""], options.pick)
        fields = [
            described(pa.field(name, UNDECLARED), unit=units[index] if units else "")
            for index, name in enumerate(names)
        ]
        return CellTable(fields, _Slicer(file, spans, at + 1).rows)
    return None


def _under(line: str, spans: Sequence[tuple[int, int]]) -> list[str] | None:
    """The line's cells, if none of it lies outside the columns."""
    cells = [line[start:end].strip() for start, end in spans]
    return cells if " ".join(cells).split() == line.split() and line[0] != "#" else None
