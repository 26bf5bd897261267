"""Imports a delimited file: one pass to find the columns' types, and one to write the rows."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import pyarrow as pa

from federation.catalogue import matching
from federation.errors import InputError, did_you_mean
from federation.files.delimited import DelimitedFile
from federation.files.destination import DuplicateKeyError, Mode, NewTable
from federation.files.records import Damage, Row
from federation.files.text import TextFile
from federation.files.writer import find_table, open_destination, write_into

_CELLS_A_BATCH = 400_000


@dataclass(frozen=True, slots=True)
class Imported:
    rows: int
    schema: pa.Schema
    #: What was assumed, renamed or left out.
    notes: tuple[str, ...]


def import_file(
    site: Path | str,
    table: str,
    path: Path | str,
    key: str | Sequence[str] | None = None,
    *,
    replace: bool = False,
    append: bool = False,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    text: Sequence[str] = (),
) -> Imported:
    """Import all of a file or nothing. `decimal` is `point` or `comma`; `text` names columns."""
    if replace and append:
        raise InputError("--replace and --append exclude each other; pass one")
    mode: Mode = "replace" if replace else "append" if append else "create"
    source = _InputFile(DelimitedFile(TextFile(path, encoding), separator=separator))
    keys = source.find([key] if isinstance(key, str) else key or ())
    try:
        with open_destination(site) as destination:
            existing = find_table(destination, table, mode)
            types = source.infer(decimal, source.find(text), dates=destination.kind != "sqlite")
            if existing is not None and append:
                types = _appendable(source, types, *existing, destination.kind)
            schema = pa.schema(types)
            new = NewTable(table, schema, keys)
            write_into(destination, new, source.batches(schema, keys), mode)
    except DuplicateKeyError as error:
        raise source.repeat(schema, keys) or error from None
    return Imported(source.rows, schema, tuple(source.file.text.notes.values()))


class _InputFile:
    def __init__(self, file: DelimitedFile) -> None:
        self.file = file
        self.path = file.text.path
        self.names = self._distinct(file.header)
        self.rows = 0
        self.mark = "point"
        #: The columns that hold nothing.
        self.empty: set[str] = set()
        #: Those with whole numbers that a double would change.
        self.long: set[str] = set()

    def _note(self, message: str) -> None:
        self.file.text.notes[message] = f"{self.path.name}: {message}"

    def _distinct(self, header: list[str]) -> list[str]:
        taken = {name.lower() for name in header}
        names: dict[str, str] = {}
        for place, written in enumerate(header, 1):
            name = written
            if not name or name.lower() in names:
                stem, count = (written, 2) if written else ("column", place)
                while (name := f"{stem}_{count}").lower() in taken:
                    count += 1
                taken.add(name.lower())
                if written:
                    self._note(f"column {place} repeats the name {written}, and is named {name}")
            names[name.lower()] = name
        return list(names.values())

    def find(self, wanted: Sequence[str]) -> list[str]:
        found = []
        for written in wanted:
            for name in [written] if matching(written, self.names, str) else written.split(","):
                if not (named := matching(name.strip(), self.names, str)):
                    hint = did_you_mean(name, self.names)
                    raise InputError(f"{self.path} has no column {name}{hint}")
                found.append(named[0])
        return list(dict.fromkeys(found))

    def infer(self, decimal: str | None, text: list[str], dates: bool) -> dict[str, pa.DataType]:
        from federation.files.inference import Evidence

        columns = {name: Evidence() for name in self.names}
        for lines, cells in self._cells():
            self.rows += len(lines)
            for name, evidence in columns.items():
                evidence.add(cells[name])
        self.empty = {name for name, evidence in columns.items() if not evidence.filled}
        self.long = {name for name, evidence in columns.items() if evidence.long}
        numeric = [(name, each) for name, each in columns.items() if name not in text]
        self.mark = decimal or self._mark([(n, each.forms, each.marked) for n, each in numeric])
        types = {}
        for (name, evidence), written in zip(columns.items(), self.file.header, strict=True):
            if not written and name in self.empty:
                continue
            type = evidence.type(self.mark)
            # SQLite has no type for dates, so there they stay as they are written.
            if name in text or (pa.types.is_temporal(type) and not dates):
                type = pa.string()
            elif evidence.odd:
                self._note(f"{name} is text, not numbers, because it holds {evidence.odd[:40]!r}")
            elif self.mark in evidence.forms and self.mark in evidence.fractions:
                if evidence.long:
                    self._note(f"{name} stays text, as a double would change {evidence.long}")
                if evidence.rounded:
                    self._note(f"{name} holds {evidence.rounded}; did a spreadsheet round an id?")
            elif type == pa.string() and evidence.filled and evidence.forms & {"point", "comma"}:
                self._note(f"{name} stays text, as the decimal mark is a {self.mark}")
            types[name] = type
        return types

    def _mark(self, columns: list[tuple[str, set[str], dict[str, str]]]) -> str:
        """One decimal mark serves the file. Columns that only one mark can explain decide it."""
        marks = [forms & {"point", "comma"} for _, forms, _ in columns]
        points, commas = marks.count({"point"}), marks.count({"comma"})
        if points or commas:
            return "comma" if commas > points else "point"
        for name, forms, marked in columns:
            # Only where commas are in sight could 1.234 be a thousand.
            if "point" in forms and "comma" in marked:
                raise InputError(
                    f"{self.path}: {marked['comma']} in {name} may have a decimal comma or a"
                    " thousands mark; pass --decimal comma or --decimal point"
                )
        return "point"

    def batches(self, schema: pa.Schema, keys: list[str]) -> Iterator[pa.RecordBatch]:
        for lines, batch in self._converted(schema):
            for key in keys:
                if batch[key].null_count:
                    line = lines[batch[key].is_null().index(True).as_py()]
                    raise InputError(
                        f"{self.path}, line {line}: the key {key} is empty; fill it in"
                    )
            yield batch

    def repeat(self, schema: pa.Schema, keys: list[str]) -> InputError | None:
        """The error that names the first key to repeat within the file."""
        seen: dict[tuple[object, ...], int] = {}
        for lines, batch in self._converted(pa.schema(map(schema.field, keys))) if keys else ():
            values = zip(*(column.to_pylist() for column in batch.columns), strict=True)
            for line, value in zip(lines, values, strict=True):
                if seen.setdefault(value, line) != line:
                    return DuplicateKeyError(
                        f"{self.path}: the key {', '.join(keys)} repeats: lines {seen[value]} and"
                        f" {line} both have {', '.join(map(str, value))}; choose another or none"
                    )
        return None

    def _converted(self, schema: pa.Schema) -> Iterator[tuple[Sequence[int], pa.RecordBatch]]:
        from federation.files.inference import converter

        converters = {field.name: converter(field.type, self.mark) for field in schema}
        for lines, cells in self._cells():
            columns = [convert(cells[name]) for name, convert in converters.items()]
            yield lines, pa.record_batch(columns, schema=schema)

    def _cells(self) -> Iterator[tuple[Sequence[int], dict[str, pa.Array]]]:
        rows = map(self._whole, self.file.rows())
        while batch := list(islice(rows, max(1, _CELLS_A_BATCH // len(self.names)))):
            lines, cells = zip(*batch, strict=True)
            columns = (pa.array(column, pa.string()) for column in zip(*cells, strict=True))
            yield lines, dict(zip(self.names, columns, strict=True))

    def _whole(self, row: Row | Damage) -> Row:
        if isinstance(row, Damage):
            raise InputError(f"{self.path}, line {row.line}: {row.reason}; mend or remove it")
        line, cells = row
        if missing := len(self.names) - len(cells):
            if len(cells) == 1 and missing > 1:
                problem = f"it has 1 field, not {len(self.names)}"
                raise InputError(f"{self.path}, line {line}: {problem}; mend or remove it")
            if self.file.header[-1]:
                self.file.text.note("short", line, "a row is short; its last columns are NULL")
            cells += [""] * missing
        return row


def _appendable(
    source: _InputFile,
    types: dict[str, pa.DataType],
    table: str,
    held: dict[str, str],
    kind: str,
) -> dict[str, pa.DataType]:
    """The types in which the file's columns enter a table, if each is of a kind that fits."""
    declared = {name.lower(): type.lower() for name, type in held.items()}
    fitted = {}
    for name, type in types.items():
        if name.lower() not in declared:
            hint = did_you_mean(name, held) or "; pass --replace for a table of the file's columns"
            raise InputError(f"table {table} has no column {name}{hint}")
        target = declared[name.lower()]
        if re.search("char|text|clob", target) and "digits" not in target:
            fitted[name] = pa.string()
        elif name in source.empty:
            fitted[name] = pa.int64()
        elif _holds(target, type, kind, name in source.long):
            fitted[name] = type
        else:
            raise InputError(
                f"column {name} of {table} is {target}, which cannot hold all that {source.path}"
                " has for it; import both files as one, with --replace"
            )
    return fitted


def _holds(declared: str, type: pa.DataType, kind: str, long: bool) -> bool:
    whole = pa.types.is_integer(type) or pa.types.is_decimal(type)
    if re.search(r"digits|\(\d+,0\)", declared):
        return bool(whole)
    if re.search("int(?!erval)", declared):
        # Servers refuse what is out of range; SQLite would round it.
        return type in (pa.int64(), pa.bool_()) or (whole and kind != "sqlite")
    if re.search("real|floa|doub|numeric|decimal", declared):
        return type in (pa.int64(), pa.float64()) and not (
            long and re.search("real|floa|doub", declared)
        )
    return declared != "date" or type == pa.date32() or kind == "sqlite"
