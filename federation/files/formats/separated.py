"""Tables whose cells have separators between them: CSV and its kin, VizieR's and SExtractor's."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import takewhile

import pyarrow as pa

from federation.errors import InputError
from federation.files.cells import UNDECLARED, CellTable, wrong_width
from federation.files.delimited import DelimitedFile
from federation.files.headers import NUMBER
from federation.files.records import Damage, Row
from federation.files.table import ReadOptions, choose, described, told
from federation.files.text import TextFile

_VIZIER = re.compile(r'"?#(Column"?[\t,;|]|RESOURCE=| +VizieR Astronomical Server)')
_VIZIER_TYPES = {"i": pa.int64(), "f": pa.float64(), "e": pa.float64(), "a": pa.string()}
_NUMBERED = re.compile(r"#\s*(\d{1,4})\s+[A-Za-z][-\w]*(\s|$)")


def read_delimited(
    file: TextFile, options: ReadOptions, span: tuple[int, int] | None = None
) -> CellTable:
    if span is None:
        choose(file, [""], options.pick)
    table = DelimitedFile(file, separator=options.separator, names=options.names, span=span)
    width, units = len(table.header), table.units()
    padded = span is not None or table.ruled
    fields = [
        described(pa.field(name, UNDECLARED), unit=units[index] if index < len(units) else "")
        for index, name in enumerate(table.header)
    ]

    def rows() -> Iterator[Row]:
        for row in table.rows():
            if isinstance(row, Damage):
                raise InputError(f"{file.path}, line {row.line}: {row.reason}; mend or remove it")
            line, cells = row
            if missing := width - len(cells):
                # With spaces between the cells, nothing tells which of them is missing.
                if (len(cells) == 1 and missing > 1 and not padded) or table.separator == " ":
                    raise wrong_width(file, line, len(cells), width)
                if table.header[-1]:
                    file.note("short", line, "a row is short; its last columns are NULL")
                cells += [""] * missing
            yield line, [cell.strip() for cell in cells] if padded else cells

    return CellTable(fields, rows)


@dataclass(slots=True)
class _Section:
    """One table of a VizieR download: its comments, and the lines from its header to its end."""

    comments: list[str] = field(default_factory=list)
    first: int = 0
    last: int = 0

    def said(self, word: str) -> str:
        found = (line for line in reversed(self.comments) if line.startswith(f"#{word}:"))
        return next(found, "").partition(":")[2].strip(' \t\r\n,;"')


def read_vizier(file: TextFile, sample: Sequence[str], options: ReadOptions) -> CellTable | None:
    if not any(map(_VIZIER.match, sample)):
        return None
    sections = [_Section()]
    for number, line in enumerate(file.lines(), 1):
        if line.lstrip(' "').startswith("#"):
            if sections[-1].first and re.match(r' *"?#(RESOURCE|Table|Name|Column)', line):
                sections.append(_Section())
            sections[-1].comments.append(line.lstrip(' "'))
        elif line.strip(' \t\r\n,;|"') and (sections[-1].comments or len(sections) > 1):
            sections[-1].first, sections[-1].last = sections[-1].first or number, number
    found = [section for section in sections if section.first]
    if not found:
        raise InputError(
            f"{file.path} is a VizieR download with no table: the search found nothing"
        )
    section = found[choose(file, [each.said("Name") for each in found], options.pick)]
    table = read_delimited(file, options, (section.first, section.last))
    declared = {cells[1]: cells[2:] for cells in map(_declaration, section.comments) if cells}
    fields = [_vizier_field(each, declared.get(each.name, ())) for each in table.fields]
    return replace(table, fields=fields, description=section.said("Title"))


def _declaration(comment: str) -> list[str]:
    """The cells of `#Column`, a name, `(F6.3)`, a description and `[ucd=…]`."""
    found = re.match(r'#Column"?([\t,;|])', comment)
    if found is None:
        return []
    rest = comment[found.end() :].rstrip()
    cells = rest.split("\t") if comment[7] == "\t" else next(csv.reader([rest], delimiter=found[1]))
    return ["#Column", *(cell.strip() for cell in cells), ""]


def _vizier_field(field: pa.Field, cells: Sequence[str]) -> pa.Field:
    form, *texts = cells or [""]
    text = " ".join(texts)
    ucd = re.search(r"\[ucd=([^\]]*)\]", text)
    # Before the description stand the range of values, and a mark for columns that have NULLs.
    description = re.sub(r"^\s*([\[\]]\S*[\[\]])?(\?(=\S+)?)?|\[(ucd|datatype)=[^\]]*\]", "", text)
    if ":" not in told(field, "unit"):
        field = field.with_type(_VIZIER_TYPES.get(form[1:2].lower(), UNDECLARED))
    return described(field, description=description, ucd=ucd[1].replace(" ", ";") if ucd else "")


def read_sextractor(
    file: TextFile, sample: Sequence[str], options: ReadOptions
) -> CellTable | None:
    lines = [line.strip() for line in sample if line.strip()]
    start = next((at for at, line in enumerate(lines[:20]) if _NUMBERED.match(line)), len(lines))
    comments = list(takewhile(lambda line: line.startswith("#"), lines[start:]))
    header = [line for line in comments if _NUMBERED.match(line)]
    numbers = [int(line[1:].split()[0]) for line in header]
    first = "".join(lines[start + len(comments) :][:1]).split()
    if numbers[:1] != [1] or numbers != sorted(set(numbers)) or options.separator:
        return None
    if first and not any(map(NUMBER.fullmatch, first)):
        return None
    if len(header) == 1 and len(first) > 1:
        return None
    choose(file, [""], options.pick)
    from astropy.io import ascii

    # astropy counts a row's fields to name the elements of a vector in the last place.
    width = max(numbers[-1], len(first))
    reader = ascii.SExtractor()
    reader.header.get_cols([*header, "0 " * width])
    fields = [
        described(pa.field(each.name, UNDECLARED), unit=each.unit, description=each.description)
        for each in reader.header.cols
    ]
    top = next(number for number, line in enumerate(sample, 1) if line.strip() == header[0])

    def rows() -> Iterator[Row]:
        for number, line in enumerate(file.lines(), 1):
            if number > top and (cells := line.split()) and cells[0][0] != "#":
                if len(cells) != len(fields):
                    raise wrong_width(file, number, len(cells), len(fields))
                yield number, cells

    return CellTable(fields, rows)
