"""Parquet, with the units and descriptions that astropy or a VOParquet header has put in it."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import pyarrow as pa

from federation.errors import InputError
from federation.files import table as tables
from federation.files.formats.ecsv import YamlHeader
from federation.files.table import FileTable, ReadOptions, Rows, choose, described, numbered, told
from federation.files.text import TextFile
from federation.votable import Field, VOTableError, read_votable

_KEYS = ("unit", "ucd", "description")


def read_parquet(file: TextFile, options: ReadOptions) -> FileTable:
    choose(file, [""], options.pick)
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


@contextmanager
def _opened(file: TextFile) -> Iterator[Any]:
    import pyarrow.parquet

    with file.binary() as stream, ExitStack() as stack:
        source: Any = stream
        if file.packed:
            # The reader jumps back and forth, which a gzip stream does only by starting again.
            source = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(stream, source)
        try:
            yield pyarrow.parquet.ParquetFile(source, buffer_size=1 << 16, pre_buffer=False)
        except (pa.ArrowInvalid, OSError) as error:
            cause = tables.one_line(str(error))[:200]
            message = f"{file.path} is a Parquet file that is damaged or cut short ({cause})"
            raise InputError(f"{message}; copy it again") from None
