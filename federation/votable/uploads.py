"""A user's uploaded table: as columns to plan with, and as a VOTable for an archive."""

from __future__ import annotations

from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from federation.catalogue import Column
from federation.types import type_of_field
from federation.votable.fields import Field
from federation.votable.writer import VOTableWriter

_DATATYPES = {
    pa.bool_(): "boolean",
    **dict.fromkeys((pa.int8(), pa.uint8(), pa.int16()), "short"),
    **dict.fromkeys((pa.uint16(), pa.int32()), "int"),
    **dict.fromkeys((pa.uint32(), pa.int64()), "long"),
    pa.float32(): "float",
    pa.float64(): "double",
}


def uploaded_column(field: pa.Field) -> Column:
    """With what its file said of it."""
    told = {key.decode(): text.decode() for key, text in (field.metadata or {}).items()}
    unit, ucd, about = (told.get(key, "") for key in ("unit", "ucd", "description"))
    column = Column(field.name, type_of_field(field), unit=unit, ucd=ucd, description=about)
    if (own := Field.of_arrow(field)) is None:
        return column
    return replace(
        column, datatype=own.datatype, arraysize=own.arraysize, xtype=own.xtype, utype=own.utype
    )


def upload_document(table: pa.Table, *, binary: bool) -> bytes:
    pairs = [_column(field, table[n].combine_chunks()) for n, field in enumerate(table.schema)]
    writer = VOTableWriter([field for field, _ in pairs], binary=binary)
    return writer.start() + writer.rows([values for _, values in pairs]) + writer.end()


def _column(arrow: pa.Field, values: pa.Array) -> tuple[Field, pa.Array]:
    told, type = Field.of_arrow(arrow), arrow.type
    if told is not None and told.arrow == type:
        # What it referred to stayed behind in the user's document.
        return replace(told, name=arrow.name, id="", ref="", children="", null=""), values
    if type in _DATATYPES:
        field = Field(arrow.name, _DATATYPES[type])
    elif pa.types.is_binary(type):
        field = Field(arrow.name, "unsignedByte", "*")
    elif pa.types.is_decimal(type) and type.scale:
        field = Field(arrow.name, "double")
    elif pa.types.is_timestamp(type) or pa.types.is_date(type):
        field = Field(arrow.name, "char", "*", xtype=(told and told.xtype) or "timestamp")
        values = pc.replace_substring(values.cast(pa.string()), " ", "T")
    else:
        values = values.cast(pa.string())
        plain = pc.all(pc.string_is_ascii(values)).as_py() is not False
        field = Field(arrow.name, "char" if plain else "unicodeChar", "*")
    column = uploaded_column(arrow)
    return replace(field, unit=column.unit, ucd=column.ucd), values.cast(field.arrow)
