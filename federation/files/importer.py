"""Imports a file's table into a database, whole or not at all."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import pyarrow as pa

from federation.errors import InputError, did_you_mean
from federation.files.destination import DuplicateKeyError, Mode, NewTable
from federation.files.table import FileTable, ReadOptions, find_columns
from federation.files.text import TextFile
from federation.files.writer import find_table, open_destination, write_into

#: A spreadsheet keeps 15 digits of a number.
_ROUNDED = re.compile(r"\d{15}0{2,}|\d\.\d+e\+1[5-9]")


@dataclass(frozen=True, slots=True)
class Imported:
    rows: int
    #: Each field's metadata hold the column's `unit`, `ucd` and `description`, where it has them.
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
    types: Mapping[str, str] | None = None,
    names: Sequence[str] = (),
    pick: str | int | None = None,
) -> Imported:
    """Import all of a file or nothing.

    `decimal` is `point` or `comma`. `text` names columns to keep as text, and `types` gives others
    a type, as in `{"id": "integer"}`. `names` are for a file with no header. `pick` is the name or
    the number of a table, in a file that has several.
    """
    if replace and append:
        raise InputError("--replace and --append exclude each other; pass one")
    mode: Mode = "replace" if replace else "append" if append else "create"
    file = TextFile(path, encoding)
    chosen = {**dict.fromkeys(text, "text"), **(types or {})}
    options = ReadOptions(None if pick is None else str(pick), separator, decimal, names, chosen)
    try:
        with open_destination(site) as destination:
            existing = find_table(destination, table, mode)
            source = _fitted(file, options, destination.kind, existing if append else None)
            keys = find_columns(
                file, [key] if isinstance(key, str) else key or (), source.schema.names
            )
            rows = _KeyedRows(file, source, keys)
            write_into(destination, NewTable(table, source.schema, keys), rows.batches(), mode)
    except DuplicateKeyError as error:
        raise rows.repeat() or error from None
    return Imported(rows.count, source.schema, tuple(file.notes.values()))


@dataclass(slots=True)
class _KeyedRows:
    file: TextFile
    table: FileTable
    keys: list[str]
    count: int = 0

    def batches(self) -> Iterator[pa.RecordBatch]:
        for places, batch in self.table.read():
            for key in self.keys:
                if batch[key].null_count:
                    where = f"{self.table.place} {places[batch[key].is_null().index(True).as_py()]}"
                    raise InputError(
                        f"{self.file.path}, {where}: the key {key} is empty; fill it in"
                    )
            self.count += batch.num_rows
            yield batch

    def repeat(self) -> InputError | None:
        """The error that names the first key to repeat within the file."""
        seen: dict[tuple[object, ...], int] = {}
        for places, batch in self.table.read() if self.keys else ():
            values = zip(*(batch[key].to_pylist() for key in self.keys), strict=True)
            for place, value in zip(places, values, strict=True):
                if seen.setdefault(value, place) != place:
                    shown, mend = ", ".join(map(str, value)), "choose another or none"
                    if _ROUNDED.fullmatch(shown):
                        mend = "a spreadsheet seems to have rounded it, so get the file again"
                    return DuplicateKeyError(
                        f"{self.file.path}: the key {', '.join(self.keys)} repeats:"
                        f" {self.table.place}s {seen[value]} and {place} both have {shown}; {mend}"
                    )
        return None


def _fitted(
    file: TextFile, options: ReadOptions, kind: str, existing: tuple[str, dict[str, str]] | None
) -> FileTable:
    """The file's table, in the types in which it enters this kind of database."""
    from federation.files.columns import retyped
    from federation.files.formats import open_table

    held = existing[1] if existing else {}
    texts = {name.lower() for name, type in held.items() if _is_text(type.lower())}
    degrees = set(map(str.lower, held)) if existing else None
    # SQLite has no type for dates, so there they stay as they are written.
    table = open_table(file, replace(options, texts=texts, degrees=degrees, dates=kind != "sqlite"))
    types = {}
    for field in table.schema:
        # SQLite has no single precision, and MariaDB shows only six digits of it.
        single = field.type == pa.float32() and kind != "postgresql"
        if single or (kind == "sqlite" and pa.types.is_decimal(field.type) and field.type.scale):
            types[field.name] = pa.float64()
            if not single and field.type.precision > 15:
                file.remark(f"SQLite has no decimals, so {field.name} keeps about 16 digits")
    table = retyped(file, table, types)
    if existing:
        _check_appendable(file, table, *existing, kind)
        blank = (name for name in table.empty if name in table.schema.names)
        table = retyped(file, table, {n: pa.int64() for n in blank if n.lower() not in texts})
    return table


def _check_appendable(
    file: TextFile, table: FileTable, name: str, held: dict[str, str], kind: str
) -> None:
    declared = {column.lower(): type.lower() for column, type in held.items()}
    for field in table.schema:
        target = declared.get(field.name.lower())
        if target is None:
            mend = "; pass --replace for a table of the file's columns"
            hint = did_you_mean(field.name, held) or mend
            raise InputError(f"table {name} has no column {field.name}{hint}")
        fits = _is_text(target) or _holds(target, field.type, kind, field.name in table.long)
        if not fits and field.name not in table.empty:
            raise InputError(
                f"column {field.name} of {name} is {target}, which cannot hold all that"
                f" {file.path} has for it; import both files as one, with --replace"
            )


def _is_text(declared: str) -> bool:
    return bool(re.search("char|text|clob", declared)) and "digits" not in declared


def _holds(declared: str, type: pa.DataType, kind: str, long: bool) -> bool:
    signed, decimal = pa.types.is_signed_integer(type), pa.types.is_decimal(type)
    whole = pa.types.is_integer(type) or (decimal and not type.scale)
    if re.search(r"digits|\(\d+,0\)", declared):
        return bool(whole)
    if re.search("int(?!erval)", declared):
        # Servers refuse what is out of range; SQLite would round it.
        return bool(signed or type == pa.bool_() or (whole and kind != "sqlite"))
    if re.search("real|floa|doub", declared):
        return bool(signed or pa.types.is_floating(type)) and not long
    if re.search("numeric|decimal", declared):
        return bool(signed or pa.types.is_floating(type) or (decimal and kind != "sqlite"))
    return declared != "date" or type == pa.date32() or kind == "sqlite"
