"""A VOTable in a file."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from xml.parsers import expat

import pyarrow as pa

from federation.errors import InputError
from federation.files.columns import text_vector
from federation.files.table import (
    FileTable,
    ReadOptions,
    Rows,
    choose,
    described,
    numbered,
    one_line,
)
from federation.files.text import TextFile
from federation.votable import Field, VOTable, VOTableError
from federation.votable.reader import stream_votable


@dataclass(slots=True)
class _Listed:
    name: str
    description: str = ""


def read_votable(file: TextFile, options: ReadOptions) -> FileTable:
    listed = _tables(file) or [_Listed("")]
    index = choose(file, [table.name for table in listed], options.pick)

    def pieces() -> Iterator[VOTable]:
        try:
            for piece in stream_votable(file.xml_blocks(), index):
                if piece.error:
                    raise VOTableError(f"it is the result of a query that failed: {piece.error}")
                if piece.table is None:
                    raise VOTableError("this VOTable holds no table")
                if piece.overflow:
                    file.remark("the service that made it cut the result short at its row limit")
                yield piece
        except VOTableError as error:
            raise InputError(f"{file.path}: {one_line(error.message)}") from None

    def read() -> Iterator[Rows]:
        found = (piece.table for piece in pieces() if piece.table is not None)
        yield from numbered(batch for table in found for batch in table.to_batches())

    fields = map(_field, next(pieces()).fields)
    return FileTable(pa.schema(fields, {"description": one_line(listed[index].description)}), read)


def _field(field: Field) -> pa.Field:
    texts = {"unit": field.unit, "ucd": field.ucd, "description": field.description}
    found = described(pa.field(field.name, field.arrow), **texts)
    if field.datatype in ("short", "int", "long", "float", "double") and (field.count or 0) > 1:
        return text_vector(found, Field("", field.datatype).arrow, field.count or 0)
    return found


def _tables(file: TextFile) -> list[_Listed]:
    """The tables outside `meta` resources. Damage is left for the reader to report."""
    parser = expat.ParserCreate()
    tables: list[_Listed] = []
    path: list[tuple[str, str]] = []

    def start(name: str, attributes: dict[str, str]) -> None:
        name = name.rpartition(":")[2]
        path.append((name, attributes.get("type", "")))
        if any(type == "meta" for _, type in path):
            return
        if name == "TABLE":
            tables.append(_Listed(attributes.get("name") or attributes.get("ID", "")))
        elif name == "DESCRIPTION" and len(path) > 1 and path[-2][0] == "TABLE":
            parser.CharacterDataHandler = describe
        elif name == "TABLEDATA":
            parser.StartElementHandler, parser.EndElementHandler = None, end_in_rows

    def describe(text: str) -> None:
        tables[-1].description += text

    def end(_: str) -> None:
        parser.CharacterDataHandler = None
        path.pop()

    def end_in_rows(name: str) -> None:
        if name.endswith("TABLEDATA"):
            parser.StartElementHandler, parser.EndElementHandler = start, end
            end(name)

    def stop(*_: object) -> None:
        raise ValueError("entities are never expanded")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.StartDoctypeDeclHandler = stop
    with suppress(expat.ExpatError, ValueError, LookupError):
        for block in file.xml_blocks():
            parser.Parse(block)
    return tables
