"""Reading a FITS table inside a VOTable, which astropy does."""

from __future__ import annotations

import io
from collections.abc import Sequence

import pyarrow as pa

from federation.votable.fields import Field, VOTableError
from federation.votable.tabledata import array_text, read_cells


def read_fits(data: bytes, fields: Sequence[Field], extension: str) -> list[pa.Array]:
    try:
        from astropy.io import fits
    except ImportError:
        raise VOTableError("reading FITS needs astropy; install it, or send BINARY2") from None
    try:
        with fits.open(io.BytesIO(data)) as file:
            rows = file[int(extension)].data
            columns = [rows.field(index) for index in range(len(fields))]
            cells = [[_cell(value) for value in column.tolist()] for column in columns]
    except Exception as error:  # astropy raises a dozen kinds over a damaged file.
        raise VOTableError(f"its FITS stream cannot be read ({error})") from None
    return [read_cells(field, column) for field, column in zip(fields, cells, strict=True)]


def _cell(value: object) -> str:
    if isinstance(value, bytes | str):
        return (value.decode("latin-1") if isinstance(value, bytes) else value).rstrip()
    if isinstance(value, complex):
        return array_text((value.real, value.imag))
    if hasattr(value, "tolist"):
        value = value.tolist()
    return " ".join(map(_cell, value)) if isinstance(value, list) else array_text([value])
