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

from federation.votable.annotations import Annotations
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

    def __init__(
        self,
        fields: Sequence[Field],
        *,
        binary: bool = True,
        annotations: Annotations | None = None,
    ) -> None:
        self._fields, self._binary = fields, binary
        self._annotations = annotations or Annotations()
        #: Base64 takes three bytes at a time.
        self._left_over = b""

    def start(self) -> bytes:
        fields = "".join(map(_field, self._fields))
        data = '<BINARY2><STREAM encoding="base64">' if self._binary else "<TABLEDATA>"
        told = self._annotations
        head = f"{told.before_table}{opening('TABLE', **dict(told.table))}{told.before_fields}"
        table = f"{head}\n{fields}<DATA>{data}\n"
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
        rest = f"{data}</DATA>\n</TABLE>\n{_status(status) if status else ''}"
        rest += f"</RESOURCE>\n{self._annotations.after_results}</VOTABLE>\n"
        return base64.b64encode(self._left_over) + rest.encode()


def error_document(message: str, *, cone_search: bool = False) -> bytes:
    """Simple Cone Search is older than QUERY_STATUS, and has a mark of its own."""
    older = element("INFO", ID="Error", name="Error", value=message) if cone_search else ""
    return f"{_ROOT}{older}{_RESULTS}{_status(QueryStatus('ERROR', message))}{_END}".encode()


def _status(status: QueryStatus) -> str:
    return leaf("INFO", status.message, name="QUERY_STATUS", value=status.value)


def _field(field: Field) -> str:
    names = ("datatype", "arraysize", "xtype", "unit", "ucd", "utype", "ref", "width", "precision")
    told = {name: getattr(field, name) or None for name in names}
    inside = optional("DESCRIPTION", field.description), field.children
    return element("FIELD", *inside, name=field.name, ID=field.id or None, **told)


def _cells(field: Field, column: pa.Array) -> pa.Array:
    if field.arrow == pa.binary():
        column = pa.array([array_text(value or b"") for value in column.to_pylist()], pa.string())
    if field.datatype == "bit" and field.arrow == pa.bool_():
        column = column.cast(pa.int8())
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
    if field.arrow == pa.bool_():
        true, false = (b"T", b"F") if field.datatype == "boolean" else (b"\xff", b"\0")
        return pc.if_else(column, true, false).fill_null(b"?" if true == b"T" else false)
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
        elements, counts = array_elements(field, column)
        data = elements.tobytes()
    steps = -(-counts // max(1, field.step))
    sizes = steps * field.step if field.count is None else np.full(len(counts), field.count)
    numbers = not field.textual and field.arrow != pa.binary()
    if (counts > sizes).any() or (numbers and ((counts != sizes) & (counts > 0)).any()):
        raise VOTableError(f"column {field.name} has a value that is not of size {field.arraysize}")
    values = _variable(data, counts * element.itemsize)
    if (counts < sizes).any():
        filler = np.full(1, np.nan if element.kind in "fc" else 0, element).tobytes()
        padding = pc.binary_repeat(pa.scalar(filler), pa.array(sizes - counts))
        values = pc.binary_join_element_wise(values, padding, b"")
    if field.datatype == "bit":
        bits = (np.frombuffer(value, np.uint8) for value in values.to_pylist())
        values = pa.array([np.packbits(each).tobytes() for each in bits], pa.binary())
    if field.count is not None:
        return values
    return pc.binary_join_element_wise(_fixed(steps.astype(">u4")[:, None]), values, b"")


def array_elements(field: Field, column: pa.Array) -> tuple[NDArray[Any], NDArray[Any]]:
    """Of arrays carried as text: all elements as a binary stream has them, and each row's count."""
    element = np.dtype(ELEMENTS[field.datatype])
    text = pc.utf8_trim_whitespace(column)
    lists = pc.utf8_split_whitespace(pc.if_else(pc.equal(text, ""), None, text))
    words, counts = lists.flatten(), _numbers(pc.list_value_length(lists).fill_null(0))
    if field.datatype == "boolean":
        letters = pc.ascii_upper(pc.utf8_slice_codeunits(words, 0, 1))
        letters = pc.replace_substring(pc.replace_substring(letters, "1", "T"), "0", "F")
        return np.frombuffer(_contents(letters), element), counts
    try:
        values = _numbers(words.cast(pa.float64() if element.kind in "fc" else pa.int64()))
    except pa.ArrowInvalid:
        raise VOTableError(f"column {field.name} holds what is no {field.datatype}") from None
    if element.kind == "c":
        return values.view(np.complex128).astype(element), counts // 2
    return values.astype(element), counts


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
