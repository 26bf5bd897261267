"""Tells a file's format from its contents, and opens its table.

A reader of a binary format gives a `FileTable`, and one of text a `CellTable`, whose cells
`cells.typed` converts. Arrays, chosen types and positions are then treated alike for all.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import pyarrow as pa

from federation.errors import InputError, did_you_mean
from federation.files.cells import TYPES, CellTable, chosen_types, typed
from federation.files.columns import as_scalars, retyped
from federation.files.delimited import first_lines
from federation.files.formats import ecsv, fits, fixed_width, parquet, separated, votable
from federation.files.positions import with_degrees
from federation.files.table import FileTable, ReadOptions, Rows, find_columns
from federation.files.text import TextFile

#: Each gives None for a file of another format.
_TEXT_READERS = (
    ecsv.read_ecsv,
    fixed_width.read_mrt,
    fixed_width.read_ipac,
    separated.read_vizier,
    separated.read_sextractor,
    fixed_width.read_ruled,
)
_NO_TABLES = {
    r"<(!doctype html|html|table|head|body)\b": "an HTML page, perhaps a server's error message",
    r'\{\s*["}]|\[\s*[\[{]': "JSON",
    r"\\(begin|documentclass)": "LaTeX",
    r"<header>": "a TDAT file",
    r"#K +\w+ += ": "DAOPHOT's output",
    r"(!.*\s+)*read [st]err|!\w+ \w": "a QDP file",
    r"#ASDF ": "an ASDF file",
    r"select\s+(\w+\(|.*\sfrom\s)|create table\s|insert into\s": "SQL",
    r"\S+ \S+ \S+ \[\d\d/\w{3}/\d{4}:|.{0,120}\bLOG:  ": "a server's log",
}
_SYNONYMS = {"string": "text", "int": "integer", "double": "float", "real": "float"}


def open_table(file: TextFile, options: ReadOptions) -> FileTable:
    options = replace(options, types={name: _type(type) for name, type in options.types.items()})
    with _explained(file):
        table = as_scalars(file, _read(file, options))
        if not table.schema:
            raise InputError(f"{file.path} has a table with no columns")
        names = table.schema.names
        forms = {
            name: type
            for written, type in options.types.items()
            for name in find_columns(file, [written], names)
            if type in ("hms", "dms")
        }
        chosen = chosen_types(names, options)
        for field in table.schema:
            # An integer too wide for 64 bits is still the integer that was asked for.
            wide = field.type == pa.uint64() or field.type == pa.decimal128(38, 0)
            if wide and chosen.get(field.name) == pa.int64():
                del chosen[field.name]
        table = with_degrees(file, retyped(file, table, chosen), forms, options.degrees)

    def read() -> Iterator[Rows]:
        with _explained(file):
            yield from table.read()

    return replace(table, read=read)


def _type(written: str) -> str:
    name = _SYNONYMS.get(written.lower(), written.lower())
    if name not in TYPES:
        hint = did_you_mean(name, TYPES, 0.7) or f"; choose from {', '.join(TYPES)}"
        raise InputError(f"unknown type {written}{hint}")
    return name


def _read(file: TextFile, options: ReadOptions) -> FileTable:
    with file.binary() as stream:
        start = stream.read(1000)
    table = None
    if start.startswith(b"SIMPLE  ="):
        table = fits.read_fits(file, options)
    elif start.startswith(b"PAR1\x15"):
        table = parquet.read_parquet(file, options)
    else:
        opening = file.opening().lstrip()
        for pattern, what in _NO_TABLES.items():
            if re.match(pattern, opening, re.IGNORECASE):
                mend = "save the table as CSV, FITS or VOTable"
                raise InputError(f"{file.path} is {what}; {mend}")
        if re.match(r"<[?!]|<[\w:]*VOTABLE|<[\w:]+\s+xmlns", opening, re.IGNORECASE):
            table = votable.read_votable(file, options)
    if table is None:
        return typed(file, _cells(file, options), options)
    if options.names:
        raise InputError(f"{file.path} names its own columns; leave out --names")
    return replace(table, long=[field.name for field in table.schema if field.type == pa.int64()])


def _cells(file: TextFile, options: ReadOptions) -> CellTable:
    sample = first_lines(file)
    for reader in () if options.names else _TEXT_READERS:
        if table := reader(file, sample, options):
            return table
    return separated.read_delimited(file, options)


@contextmanager
def _explained(file: TextFile) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, UnicodeError) as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"{file.path} is damaged, or cannot be read: {cause}") from None
