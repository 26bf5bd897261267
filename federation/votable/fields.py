"""A VOTable's column, and the Arrow type that carries it."""

from __future__ import annotations

import math
import re
from dataclasses import asdict, dataclass, fields

import pyarrow as pa

from federation.errors import InputError

#: Each datatype as numpy reads one element of a binary stream.
ELEMENTS = {
    "boolean": "u1",
    "bit": "u1",
    "unsignedByte": "u1",
    "short": ">i2",
    "int": ">i4",
    "long": ">i8",
    "float": ">f4",
    "double": ">f8",
    "floatComplex": ">c8",
    "doubleComplex": ">c16",
    "char": "u1",
    "unicodeChar": ">u2",
}
_SCALARS = {
    "boolean": pa.bool_(),
    "bit": pa.bool_(),
    "unsignedByte": pa.int16(),
    "short": pa.int16(),
    "int": pa.int32(),
    "long": pa.int64(),
    "float": pa.float32(),
    "double": pa.float64(),
}
_ARRAYSIZE = re.compile(r"(?:[0-9]{1,9}x){0,8}(?:[0-9]{1,9}\*?|\*)|")


class VOTableError(InputError):
    code = "bad_votable"


@dataclass(frozen=True, slots=True)
class Field:
    """A FIELD element, which describes one column."""

    name: str
    datatype: str
    arraysize: str = ""
    xtype: str = ""
    unit: str = ""
    ucd: str = ""
    utype: str = ""
    description: str = ""
    #: The value that stands for NULL, as written.
    null: str = ""
    #: Its own ID, and that of the COOSYS or TIMESYS that it refers to.
    id: str = ""
    ref: str = ""
    width: str = ""
    precision: str = ""
    #: Its VALUES and LINK elements, as XML.
    children: str = ""

    def __post_init__(self) -> None:
        if self.datatype not in ELEMENTS:
            raise VOTableError(f"column {self.name} has the unknown datatype {self.datatype!r}")
        if not _ARRAYSIZE.fullmatch(self.arraysize):
            raise VOTableError(f"column {self.name} has the invalid arraysize {self.arraysize!r}")

    @property
    def textual(self) -> bool:
        return self.datatype in ("char", "unicodeChar")

    @property
    def count(self) -> int | None:
        """Elements in each value, or None where each value tells its own."""
        if self.arraysize.endswith("*"):
            return None
        return math.prod(map(int, (self.arraysize or "1").split("x")))

    @property
    def step(self) -> int:
        """Elements for each step of the last dimension, which is what a variable array counts."""
        return math.prod(map(int, self.arraysize.split("x")[:-1]))

    @property
    def arrow(self) -> pa.DataType:
        """An array of bytes is binary. Any other array is text: its elements, spaces between."""
        if self.count == 1 and self.datatype in _SCALARS:
            return _SCALARS[self.datatype]
        return pa.binary() if self.datatype == "unsignedByte" else pa.string()

    def arrow_field(self) -> pa.Field:
        told = {key: text for key, text in asdict(self).items() if text}
        return pa.field(self.name, self.arrow, metadata=told)

    @classmethod
    def of_arrow(cls, arrow: pa.Field) -> Field | None:
        """The field whose `arrow_field` this is or was, under its first name."""
        told = {key.decode(): text.decode() for key, text in (arrow.metadata or {}).items()}
        known = {each.name: told[each.name] for each in fields(cls) if each.name in told}
        return cls(**{"name": arrow.name, **known}) if "datatype" in known else None
