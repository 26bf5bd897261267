"""A result as a FITS binary table. Its header needs the row count and the longest texts first."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from federation.errors import QueryError
from federation.types import Kind, type_of_field
from federation.votable import Field
from mediator.formats.described import array_shape, array_values, element_type, is_array
from mediator.formats.stream import distinct_names
from mediator.formats.values import as_text, has

MEDIA_TYPE = "application/fits"

_BLOCK, _MOST_COLUMNS, _PIECE_BYTES = 2880, 999, 1_000_000
_LETTERS = {">i2": "I", ">i4": "J", ">i8": "K", ">f4": "E", ">f8": "D"}
_NOT_PRINTABLE = r"[^ -~]"
#: More digits than a double holds, before the point.
_LONG_NUMBER = r"^-?\d{16}"


@dataclass(slots=True)
class _Column:
    """How a column is stored. `survey` must have seen all its values."""

    field: pa.Field
    dtype: str = ""
    width: int = 1
    has_nulls: bool = False
    least: int = 0

    def __post_init__(self) -> None:
        type = type_of_field(self.field)
        if type.kind is Kind.INTEGER:
            self.dtype = f">i{min(8, max(2, self.field.type.byte_width * (1 + type.unsigned)))}"
        elif type.kind in (Kind.FLOAT, Kind.DECIMAL):
            self.dtype = ">f4" if self.field.type == pa.float32() else ">f8"

    @property
    def is_logical(self) -> bool:
        return bool(self.field.type == pa.bool_())

    @property
    def null(self) -> int:
        return int(np.iinfo(self.dtype).min)

    @property
    def cell(self) -> Any:
        """As numpy has one value."""
        return self.dtype or f"S{self.width}"

    def survey(self, values: pa.Array) -> None:
        """A number that no FITS type holds, beside the one for NULL, makes the column text."""
        self.has_nulls |= bool(values.null_count)
        if pa.types.is_integer(values.type):
            bounds = pc.min_max(values).as_py()
            self.least, self.width = min(self.least, bounds["min"] or 0), 20
            if (bounds["max"] or 0) >= 2**63:
                self.dtype = ""
            if self.dtype and self.has_nulls and self.least == self.null:
                self.dtype = "" if self.dtype == ">i8" else ">i8"
        elif not (self.is_logical or pa.types.is_floating(values.type)):
            text = _ascii(values)
            self.width = max(self.width, pc.max(pc.binary_length(text)).as_py() or 0)
            if self.dtype and has(text, _LONG_NUMBER):
                self.dtype = ""

    def cards(self, name: str, unit: str) -> dict[str, object]:
        form = "L" if self.is_logical else _LETTERS.get(self.dtype, f"{self.width}A")
        cards: dict[str, object] = {"TTYPE": _escaped(name)[:68], "TFORM": form}
        if self.has_nulls and self.dtype.startswith(">i"):
            cards["TNULL"] = self.null
        return cards | ({"TUNIT": _escaped(unit)[:68]} if unit else {})

    def stored(self, values: pa.Array) -> NDArray[Any]:
        if self.is_logical:
            values = pc.if_else(values, "T", "F").fill_null("")
        elif not self.dtype:
            values = _ascii(values).fill_null("")
        elif self.dtype.startswith(">i"):
            values = values.cast(pa.int64()).fill_null(self.null)
        elif not pa.types.is_floating(values.type):
            values = as_text(values).cast(pa.float64())
        return np.asarray(values.to_numpy(zero_copy_only=False))


class _ArrayColumn(_Column):
    """A VOTable's array. Short ones are filled out to the longest, with NaN or with TNULL."""

    def __init__(self, field: pa.Field, told: Field) -> None:
        super().__init__(field)
        self._told, element = told, element_type(told)
        self.dtype = f">{'f' if element.kind == 'f' else 'i'}{max(2, element.itemsize)}"
        self._lengths: set[int] = set()

    @property
    def cell(self) -> Any:
        return self.dtype, (self.width,)

    def survey(self, values: pa.Array) -> None:
        self._lengths.update(map(len, array_values(self._told, values)))
        self.width, self.has_nulls = max({1, *self._lengths}), len(self._lengths) > 1

    def cards(self, name: str, unit: str) -> dict[str, object]:
        cards = super().cards(name, unit) | {"TFORM": f"{self.width}{_LETTERS[self.dtype]}"}
        if len(array_shape(self._told)) > 1 and self.width > 1:
            shape = np.empty(self.width).reshape(array_shape(self._told)).shape
            cards["TDIM"] = str(shape[::-1]).replace(" ", "")
        return cards

    def stored(self, values: pa.Array) -> NDArray[Any]:
        filler = np.nan if "f" in self.dtype else self.null
        rows = np.full((len(values), self.width), filler, self.dtype)
        for row, elements in zip(rows, array_values(self._told, values), strict=True):
            row[: len(elements)] = elements
        return rows


def _column_for(field: pa.Field) -> _Column:
    told = Field.of_arrow(field)
    return _ArrayColumn(field, told) if told and is_array(told) else _Column(field)


def encode_fits(
    schema: pa.Schema, batches: Callable[[], Iterable[pa.RecordBatch]], units: Sequence[str]
) -> Iterator[bytes]:
    """`batches` is called twice."""
    from astropy.io.fits import Header

    if len(schema) > _MOST_COLUMNS:
        raise QueryError(f"FITS holds {_MOST_COLUMNS} columns at most; choose another format")
    columns, count = list(map(_column_for, schema)), 0
    for batch in batches():
        count += batch.num_rows
        for column, values in zip(columns, batch.columns, strict=True):
            column.survey(values)
    row = np.dtype([(f"c{n}", each.cell) for n, each in enumerate(columns)])
    shape = {"BITPIX": 8, "NAXIS": 2, "NAXIS1": row.itemsize, "NAXIS2": count}
    table: dict[str, object] = {"XTENSION": "BINTABLE", **shape, "PCOUNT": 0, "GCOUNT": 1}
    table["TFIELDS"] = len(columns)
    described = zip(columns, distinct_names(schema.names), units, strict=True)
    for number, (column, name, unit) in enumerate(described, 1):
        cards = column.cards(name, unit)
        if told := Field.of_arrow(column.field):
            words = {"TUCD": told.ucd, "TUTYP": told.utype, "TCOMM": told.description}
            cards |= {key: _escaped(text) for key, text in words.items() if text}
        table |= {f"{key}{number}": value for key, value in cards.items()}
    for header in ({"SIMPLE": True, "BITPIX": 8, "NAXIS": 0, "EXTEND": True}, table):
        yield Header(header).tostring().encode()
    step = max(1, _PIECE_BYTES // row.itemsize)
    for batch in batches():
        for piece in (batch.slice(start, step) for start in range(0, batch.num_rows, step)):
            rows = np.empty(piece.num_rows, row)
            for number, column in enumerate(columns):
                rows[f"c{number}"] = column.stored(piece.column(number))
            yield rows.tobytes()
    yield bytes(-count * row.itemsize % _BLOCK)


def _ascii(values: pa.Array) -> pa.Array:
    text = as_text(values)
    if not has(text, _NOT_PRINTABLE):
        return text
    return pa.array([each and _escaped(each) for each in text.to_pylist()], pa.string())


def _escaped(text: str) -> str:
    """FITS has printable ASCII only, so `é` becomes `\\xe9`."""
    return re.sub(_NOT_PRINTABLE, lambda found: found[0].encode("unicode_escape").decode(), text)
