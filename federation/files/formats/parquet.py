"""Parquet, with the units and descriptions that astropy or a VOParquet header has put in it."""

from __future__ import annotations

import math
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from federation.errors import InputError
from federation.files import table as tables
from federation.files.formats.ecsv import YamlHeader
from federation.files.table import (
    FileTable,
    ReadOptions,
    Rows,
    TooLargeError,
    choose,
    described,
    numbered,
    told,
)
from federation.files.text import TextFile
from federation.votable import Field, VOTableError, read_votable

_KEYS = ("unit", "ucd", "description")
_WIDTHS = {"BOOLEAN": 1 / 8, "INT64": 8, "DOUBLE": 8, "INT96": 8}


def read_parquet(file: TextFile, options: ReadOptions) -> FileTable:
    choose(file, [""], options.pick)
    if options.most_bytes < math.inf:
        _check_size(file, options.most_bytes)
    with _opened(file) as parquet:
        written = parquet.schema_arrow
        notes = pa.schema([], parquet.metadata.metadata)
    header, declared = YamlHeader(), dict[str, Field]()
    with suppress(ValueError):
        header = YamlHeader.parse(told(notes, "table_meta_yaml"))
    with suppress(VOTableError):
        document = read_votable(told(notes, "IVOA.VOTable-Parquet.content").encode())
        declared = {field.name: field for field in document.fields}

    def describe(field: pa.Field) -> pa.Field:
        own = {key: told(field, key) or getattr(declared.get(field.name), key, "") for key in _KEYS}
        return header.describe(described(field.remove_metadata(), **own))

    def read() -> Iterator[Rows]:
        rows = max(1, tables.CELLS_A_BATCH // max(1, len(written)))
        with _opened(file) as parquet:
            yield from numbered(parquet.iter_batches(rows, use_threads=False))

    return FileTable(pa.schema(map(describe, written), {"description": header.description}), read)


def _check_size(file: TextFile, limit: float) -> None:
    """Parquet stores a repeated value once, so a few bytes can stand for a very large batch."""
    with _opened(file) as parquet:
        footer = parquet.metadata
    size, texts = 0.0, dict[str, int]()
    for index in range(footer.num_columns):
        column = footer.schema.column(index)
        chunks = [footer.row_group(n).column(index) for n in range(footer.num_row_groups)]
        stored = sum(chunk.total_uncompressed_size for chunk in chunks)
        width = _WIDTHS.get(column.physical_type, max(4, column.length or 0))
        size += width * sum(chunk.num_values for chunk in chunks)
        if stored > limit:
            raise TooLargeError(limit)
        encodings = {name for chunk in chunks for name in chunk.encodings}
        if column.physical_type != "BYTE_ARRAY":
            continue
        if not any("DICTIONARY" in name or name == "DELTA_BYTE_ARRAY" for name in encodings):
            size += stored
        else:
            # Text in a delta encoding cannot be read as a dictionary.
            delta = any("DELTA" in name for name in encodings)
            texts[column.path] = max(1, stored) if delta else 0
    if size > limit:
        raise TooLargeError(limit)
    for more in _text_sizes(file, texts, limit):
        if (size := size + more) > limit:
            raise TooLargeError(limit)


def _text_sizes(file: TextFile, longest: dict[str, int], limit: float) -> Iterator[int]:
    """The lengths of the texts, read as dictionaries or, given a longest, a few at a time."""
    with _opened(file, [path for path in longest if not longest[path]]) as parquet:
        for path, most in longest.items():
            rows = max(1, int(limit // most)) if most else tables.CELLS_A_BATCH
            for group in range(parquet.num_row_groups):
                for batch in parquet.iter_batches(rows, [group], [path], use_threads=False):
                    yield sum(map(_decoded_bytes, batch.columns))


def _decoded_bytes(array: pa.Array) -> int:
    if pa.types.is_dictionary(array.type):
        return int(pc.sum(pc.binary_length(array.dictionary).take(array.indices)).as_py() or 0)
    if pa.types.is_struct(array.type):
        return sum(map(_decoded_bytes, array.flatten()))
    return _decoded_bytes(array.values) if pa.types.is_nested(array.type) else int(array.nbytes)


@contextmanager
def _opened(file: TextFile, dictionaries: list[str] | None = None) -> Iterator[Any]:
    import pyarrow.parquet

    with file.binary() as stream, ExitStack() as stack:
        source: Any = stream
        if file.packed:
            # The reader jumps back and forth, which a gzip stream does only by starting again.
            source = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(stream, source)
        try:
            yield pyarrow.parquet.ParquetFile(
                source, buffer_size=1 << 16, pre_buffer=False, read_dictionary=dictionaries
            )
        except (pa.ArrowInvalid, OSError) as error:
            cause = tables.one_line(str(error))[:200]
            message = f"{file.path} is a Parquet file that is damaged or cut short ({cause})"
            raise InputError(f"{message}; copy it again") from None
