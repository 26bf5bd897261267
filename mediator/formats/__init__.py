"""The formats of a result. Each turns a `ResultStream` into bytes, a bounded part at a time.

When reading fails midway, each ends with the error in a form that its own readers reject, so
that not even a saved copy looks complete.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from federation.errors import InputError
from mediator.formats.binary import encode_arrow, encode_parquet
from mediator.formats.stream import ResultStream
from mediator.formats.textual import encode_csv, encode_json


@dataclass(frozen=True, slots=True)
class Format:
    media_type: str
    encode: Callable[[ResultStream], Iterator[bytes]]


FORMATS = {
    "json": Format("application/json", encode_json),
    "csv": Format("text/csv; charset=utf-8", encode_csv),
    "arrow": Format("application/vnd.apache.arrow.stream", encode_arrow),
    "parquet": Format("application/vnd.apache.parquet", encode_parquet),
}


def find_format(name: str, spreadsheet: bool = False) -> Format:
    format = FORMATS.get(name.lower())
    if format is None:
        raise InputError(f"unknown format {name[:80]!r}; the formats are {', '.join(FORMATS)}")
    if not spreadsheet:
        return format
    if format is not FORMATS["csv"]:
        raise InputError("spreadsheet goes with the format csv only")
    return Format(format.media_type, partial(encode_csv, spreadsheet=True))
