"""Writing a VOTable a batch at a time, in BINARY2 or TABLEDATA.

Each column must have its field's Arrow type. Only BINARY2 tells empty text from NULL, and holds
control characters.
"""

from __future__ import annotations

import base64
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from federation.votable.fields import ELEMENTS, Field, VOTableError
from federation.votable.markup import DECLARATION, REFERENCES, element, leaf, opening, optional
from federation.votable.reader import QueryStatus
from federation.votable.tabledata import array_text

MEDIA_TYPE = "application/x-votable+xml"

_ROOT = DECLARATION + opening(
    "VOTABLE", version="1.4", xmlns="http://www.ivoa.net/xml/VOTable/v1.3"
)
_RESULTS = '\n<RESOURCE type="results">\n'
_END = "</RESOURCE>\n</VOTABLE>\n"
_NOT_IN_XML = r"[\x00-\x08\x0b\x0c\x0e-\x1f\x{fffe}\x{ffff}]"


class VOTableWriter:
    """The document is `start`, any number of `rows`, and `end`."""

    def __init__(self, fields: Sequence[Field], *, binary: bool = True) -> None:
        self._fields, self._binary = fields, binary
        #: Base64 takes three bytes at a time.
        self._left_over = b""

    def start(self) -> bytes:
        fields = "".join(map(_field, self._fields))
        data = '<BINARY2><STREAM encoding="base64">' if self._binary else "<TABLEDATA>"
        table = f'<TABLE name="result">\n{fields}<DATA>{data}\n'
        return f"{_ROOT}{_RESULTS}{_status(QueryStatus('OK'))}{table}".encode()

    def rows(self, columns: Sequence[pa.Array]) -> bytes:
        if not len(columns[0]):
            return b""
        pairs = list(zip(self._fields, columns, strict=True))
        if not self._binary:
            cells = pc.binary_join_element_wise(*(_cells(*pair) for pair in pairs), "</TD><TD>")
            return _contents(pc.binary_join_element_wise("<TR><TD>", cells, "</TD></TR>\n", ""))
        nulls = np.column_stack([_numbers(column.is_null()) for column in columns])
        parts = [_fixed(np.packbits(nulls, axis=1)), *(_packed(*pair) for pair in pairs)]
        data = self._left_over + _contents(pc.binary_join_element_wise(*parts, b""))
        whole = len(data) // 3 * 3
        self._left_over = data[whole:]
        return base64.b64encode(data[:whole]) + b"\n"

    def end(self, status: QueryStatus | None = None) -> bytes:
        """`status` says that the rows were cut short: by a limit, or by an error."""
        data = "\n</STREAM></BINARY2>" if self._binary else "</TABLEDATA>"
        rest = f"{data}</DATA>\n</TABLE>\n{_status(status) if status else ''}{_END}"
        return base64.b64encode(self._left_over) + rest.encode()


def error_document(message: str, *, cone_search: bool = False) -> bytes:
    """Simple Cone Search is older than QUERY_STATUS, and has a mark of its own."""
    older = element("INFO", ID="Error", name="Error", value=message) if cone_search else ""
    return f"{_ROOT}{older}{_RESULTS}{_status(QueryStatus('ERROR', message))}{_END}".encode()


def _status(status: QueryStatus) -> str:
    return leaf("INFO", status.message, name="QUERY_STATUS", value=status.value)


def _field(field: Field) -> str:
    names = ("datatype", "arraysize", "xtype", "unit", "ucd", "utype")
    told = {name: getattr(field, name) or None for name in names}
    return element("FIELD", optional("DESCRIPTION", field.description), name=field.name, **told)


def _cells(field: Field, column: pa.Array) -> pa.Array:
    if field.arrow == pa.binary():
        column = pa.array([array_text(value or b"") for value in column.to_pylist()], pa.string())
    text = column.cast(pa.string())
    if field.datatype in ("float", "double") and _holds(text, "[in]"):
        for ours, theirs in (("-inf", "-Inf"), ("inf", "+Inf"), ("nan", "NaN")):
            text = pc.replace_substring(text, ours, theirs)
    if field.textual and _holds(text, rf'[&<>"\t\n\r]|{_NOT_IN_XML}'):
        text = pc.replace_substring_regex(text, _NOT_IN_XML, "\ufffd")
        for character, reference in REFERENCES.items():
            text = pc.replace_substring(text, character, reference)
    return text.fill_null("")


def _packed(field: Field, column: pa.Array) -> pa.Array:
    """Each value's bytes."""
    element = np.dtype(ELEMENTS[field.datatype])
    if field.datatype == "boolean":
        letters = pc.if_else(column, b"T", b"F")
        return letters.fill_null(b"?")
    if field.arrow not in (pa.string(), pa.binary()):
        blank = np.nan if element.kind == "f" else 0
        return _fixed(_numbers(column.fill_null(blank)).astype(element)[:, None])
    if field.textual or field.arrow == pa.binary():
        # Readers take a NUL for the end of the text.
        column = pc.replace_substring(column, "\0", "\ufffd") if field.textual else column
        filled = column.cast(pa.binary()).fill_null(b"")
        data, counts = _contents(filled), _numbers(pc.binary_length(filled))
        if field.datatype == "unicodeChar":
            data, counts = _as_utf16(data, counts)
    else:
        lists = pc.utf8_split_whitespace(column.fill_null(" ".join("0" * (field.count or 0))))
        lists = pc.if_else(pc.equal(pc.list_element(lists, 0), ""), None, lists)
        data = _numbers(lists.flatten().cast(pa.float64())).astype(element).tobytes()
        counts = _numbers(pc.list_value_length(lists).fill_null(0))
        if field.count is not None and (counts != field.count).any():
            raise VOTableError(f"column {field.name} has a value that is not {field.count} numbers")
    values = _variable(data, counts * element.itemsize)
    if field.count is not None:
        return values
    return pc.binary_join_element_wise(_fixed(counts.astype(">u4")[:, None]), values, b"")


def _as_utf16(data: bytes, sizes: NDArray[Any]) -> tuple[bytes, NDArray[Any]]:
    if not data.isascii():
        raw = np.frombuffer(data, np.uint8)
        # A character's first byte counts for one unit, and for two if it begins four bytes.
        units = np.cumulative_sum((raw & 0xC0 != 0x80) * 1 + (raw >= 0xF0), include_initial=True)
        sizes = np.diff(units[np.cumulative_sum(sizes, include_initial=True)])
    return data.decode().encode("utf-16-be"), sizes


def _fixed(rows: NDArray[Any]) -> pa.Array:
    return _variable(rows.tobytes(), np.full(len(rows), rows.shape[1] * rows.itemsize))


def _variable(data: bytes, sizes: NDArray[Any]) -> pa.Array:
    offsets = np.cumulative_sum(sizes, dtype=np.int32, include_initial=True)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.binary(), len(sizes), buffers)


def _contents(values: pa.Array) -> bytes:
    """All values, end to end."""
    whole = pa.ListArray.from_arrays([0, len(values)], values.cast(pa.binary()))
    return bytes(pc.binary_join(whole, b"")[0].as_py())


def _numbers(column: pa.Array) -> NDArray[Any]:
    return np.asarray(column.to_numpy(zero_copy_only=False))


def _holds(text: pa.Array, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(text, pattern)).as_py())
