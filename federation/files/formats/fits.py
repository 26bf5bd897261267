"""FITS tables, binary and ASCII.

astropy reads the headers. The rows are decoded here a batch at a time, because astropy maps or
unpacks a whole table, so that its memory grows with the file.
"""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from federation.errors import InputError
from federation.files import table as tables
from federation.files.formats.ecsv import YamlHeader
from federation.files.inference import strict_converter
from federation.files.table import (
    FileTable,
    ReadOptions,
    Rows,
    TooLargeError,
    choose,
    described,
    numbered,
)
from federation.files.text import TextFile

_BLOCK, _CARD = 2880, 80
_BYTES_A_BATCH = 1 << 23
_ELEMENTS = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_ELEMENTS |= {"C": ">f4", "M": ">f8", "L": "u1", "A": "u1", "X": "u1", "P": ">u4", "Q": ">u8"}
_FORM = re.compile(r"(\d*)([ABCDEIJKLMX]|[PQ](?=[ABCDEIJKLM]))(.?)")
_YAML = re.compile(r"(?s)--BEGIN-ASTROPY-SERIALIZED-COLUMNS--\n(.*)--END-ASTROPY")
_FILLER = re.compile(r"(label|name) (for|of) (field|column)\b.*", re.IGNORECASE)

#: A column's bytes, with a line for each row.
_Bytes = NDArray[np.uint8]
#: Gives bytes of the heap, by their offset and their count.
_Heap = Callable[[int, int], bytes]


@dataclass(frozen=True, slots=True)
class _Extension:
    header: Any
    #: Where its data start in the file, and their length.
    start: int
    size: int


@dataclass(frozen=True, slots=True)
class _Layout:
    """How one column is stored."""

    offset: int
    width: int
    code: str
    #: Of a variable-length array: its elements' code. Of an array of strings: their length.
    element: str = ""
    length: int = 0
    scale: float = 1
    zero: float = 0
    null: int | str | None = None
    decimals: int = 0


def read_fits(file: TextFile, options: ReadOptions) -> FileTable:
    with _checked(file):
        found = [each for each in _extensions(file) if _is_table(each.header)]
        if not found:
            raise InputError(f"{file.path} is a FITS file with no table, such as an image")
        names = [str(each.header.get("EXTNAME", "")) for each in found]
        extension = found[choose(file, names, options.pick)]
        header = extension.header
        if header.get("ZTABLE"):
            raise InputError(f"{file.path} holds a tile-compressed table; unpack it with funpack")
        textual = header["XTENSION"] == "TABLE"
        layouts = list((_ascii_layouts if textual else _binary_layouts)(header))
        row_bytes, rows = int(header["NAXIS1"]), int(header["NAXIS2"])
        if any(not 0 <= each.offset <= row_bytes - each.width for each in layouts):
            raise ValueError("its columns are wider than NAXIS1")
        heap_start = int(header.get("THEAP", row_bytes * rows))
        decode = _ascii_column if textual else _binary_column
        astropy = _astropy_header(header)
        numbers = [number for number, each in enumerate(layouts, 1) if each.width]
        layouts = [each for each in layouts if each.width]
        types = [decode(e, np.zeros((0, e.width), np.uint8), lambda *_: b"").type for e in layouts]
        fields = map(partial(_field, header, astropy), numbers, types)
        description = astropy.description or tables.one_line(str(header.get("description", "")))
        schema = pa.schema(fields, {"description": description})

    unpacked = 0

    def from_heap(stream: IO[bytes], offset: int, size: int) -> bytes:
        # Any number of rows may point to the same bytes of the heap.
        nonlocal unpacked
        if (unpacked := unpacked + size) > options.most_bytes:
            raise TooLargeError(options.most_bytes)
        if size and heap_start + offset + size > extension.size:
            raise InputError(f"{file.path} is damaged: an array lies outside its table's heap")
        stream.seek(extension.start + heap_start + offset if size else stream.tell())
        return stream.read(size)

    def batches() -> Iterator[pa.RecordBatch]:
        nonlocal unpacked
        unpacked = 0
        row_share = max(1, extension.size // max(1, rows))
        step = max(1, min(tables.CELLS_A_BATCH // len(layouts), _BYTES_A_BATCH // row_share))
        with file.binary() as stream, ExitStack() as stack:
            stream.seek(extension.start)
            # A stream for each column of arrays, since a gzip stream can only go forward.
            heaps = [
                partial(from_heap, stack.enter_context(file.binary()) if each.element else stream)
                for each in layouts
            ]
            for done in range(0, rows, step):
                data = stream.read(min(step, rows - done) * row_bytes)
                raw = np.frombuffer(data, np.uint8).reshape(-1, row_bytes)
                arrays = [
                    decode(each, raw[:, each.offset : each.offset + each.width].copy(), heap)
                    for each, heap in zip(layouts, heaps, strict=True)
                ]
                yield pa.record_batch(arrays, schema=schema)

    def read() -> Iterator[Rows]:
        return numbered(batches())

    return FileTable(schema, read)


@contextmanager
def _checked(file: TextFile) -> Iterator[None]:
    from astropy.io.fits import VerifyError

    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (VerifyError, LookupError, ValueError, TypeError, OverflowError) as error:
        cause = tables.one_line(str(error.args[0] if error.args else error))[:200]
        raise InputError(f"{file.path} has a damaged FITS header: {cause}") from None


def _extensions(file: TextFile) -> Iterator[_Extension]:
    from astropy.io.fits import Header

    cut = InputError(f"{file.path} is a FITS file that breaks off; copy it again")
    with file.binary() as stream:
        while (block := stream.read(_BLOCK)).startswith((b"SIMPLE  =", b"XTENSION=")):
            blocks = [block]
            while not any(block[at : at + 8] == b"END     " for at in range(0, _BLOCK, _CARD)):
                blocks.append(block := stream.read(_BLOCK))
                if not block:
                    raise cut
            header = Header.fromstring(b"".join(blocks).decode("latin-1"))
            axes = [int(header[f"NAXIS{n}"]) for n in range(1, int(header["NAXIS"]) + 1)]
            if min(axes, default=0) < 0 or int(header.get("PCOUNT", 0)) < 0:
                raise ValueError("a size is negative")
            items = (math.prod(axes) if axes else 0) + int(header.get("PCOUNT", 0))
            start, size = stream.tell(), abs(int(header["BITPIX"])) // 8 * items
            if size and not (stream.seek(start + size - 1) and stream.read(1)):
                raise cut
            stream.read(-size % _BLOCK)
            yield _Extension(header, start, size)


def _is_table(header: Any) -> bool:
    """A compressed image is stored as a table, and is none."""
    return header.get("XTENSION") in ("BINTABLE", "TABLE", "A3DTABLE") and not header.get("ZIMAGE")


def _astropy_header(header: Any) -> YamlHeader:
    """astropy puts descriptions in comments, and ends a line that goes on with a backslash."""
    lines = map(str, header.get("COMMENT", ()))
    text = "".join(line[:70] if line[70:] == "\\" else f"{line}\n" for line in lines)
    with suppress(ValueError):
        if found := _YAML.search(text):
            return YamlHeader.parse(found[1])
    return YamlHeader()


def _field(header: Any, astropy: YamlHeader, number: int, type: pa.DataType) -> pa.Field:
    def card(*names: str) -> str:
        return next((str(header[f"{n}{number}"]) for n in names if header.get(f"{n}{number}")), "")

    remark = header.comments[f"TTYPE{number}"] if card("TTYPE") else ""
    description = card("TCOMM", "TDESC") or ("" if _FILLER.fullmatch(remark) else remark)
    field = pa.field(card("TTYPE"), type)
    field = described(field, unit=card("TUNIT"), ucd=card("TUCD", "TBUCD"), description=description)
    return astropy.describe(field)


def _scaling(header: Any, number: int) -> dict[str, Any]:
    scale, zero = header.get(f"TSCAL{number}", 1), header.get(f"TZERO{number}", 0)
    return {"scale": scale + 0, "zero": zero + 0, "null": header.get(f"TNULL{number}")}


def _binary_layouts(header: Any) -> Iterator[_Layout]:
    offset = 0
    for number in range(1, header["TFIELDS"] + 1):
        written = str(header[f"TFORM{number}"]).strip().upper()
        if not (form := _FORM.match(written)):
            raise ValueError(f"TFORM{number} is {written}, which is no format")
        count, code = int(form[1] or 1), form[2]
        width = count * np.dtype(_ELEMENTS[code]).itemsize * (2 if code in "CMPQ" else 1)
        width = (count + 7) // 8 if code == "X" else width
        shape = re.match(r"\( *(\d+) *,", str(header.get(f"TDIM{number}", "")))
        strings = code == "A" and shape and int(shape[1]) and not count % int(shape[1])
        length = int(shape[1]) if shape and strings else count
        element = form[3] if code in "PQ" else ""
        yield _Layout(offset, width, code, element, length, **_scaling(header, number))
        offset += width
    if offset != header["NAXIS1"]:
        raise ValueError(f"its columns take {offset} bytes, and NAXIS1 is {header['NAXIS1']}")


def _ascii_layouts(header: Any) -> Iterator[_Layout]:
    for number in range(1, header["TFIELDS"] + 1):
        written = str(header[f"TFORM{number}"]).strip().upper()
        if not (form := re.fullmatch(r"([AIFED])(\d+)(?:\.(\d\d?))?", written)):
            raise ValueError(f"TFORM{number} is {written}, which is no format")
        offset, scaling = header[f"TBCOL{number}"] - 1, _scaling(header, number)
        yield _Layout(offset, int(form[2]), form[1], decimals=int(form[3] or 0), **scaling)


def _binary_column(layout: _Layout, raw: _Bytes, heap: _Heap) -> pa.Array:
    code = layout.code
    if code in "PQ":
        return _variable(layout, raw.view(_ELEMENTS[code])[:, :2].tolist(), heap)
    if code == "A":
        values = _texts(raw.view(f"S{layout.length}").ravel())
        count = layout.width // layout.length
    elif code == "X":
        count = layout.length
        values = pa.array(np.unpackbits(raw, axis=1)[:, :count].ravel().view(bool))
    else:
        values = _elements(layout, code, raw.ravel())
        count = layout.width // np.dtype(_ELEMENTS[code]).itemsize
    return values if count == 1 else pa.FixedSizeListArray.from_arrays(values, count)


def _variable(layout: _Layout, descriptors: list[list[int]], heap: _Heap) -> pa.Array:
    code = layout.element
    item = np.dtype(_ELEMENTS[code]).itemsize
    pieces = [heap(at, count * item * (2 if code in "CM" else 1)) for count, at in descriptors]
    if code == "A":
        return _texts(np.array(pieces, bytes))
    offsets = pa.array(np.cumsum([0, *map(len, pieces)]) // item, pa.int32())
    values = _elements(layout, code, np.frombuffer(b"".join(pieces), np.uint8))
    return pa.ListArray.from_arrays(offsets, values)


def _texts(strings: NDArray[np.bytes_]) -> pa.Array:
    try:
        texts = pa.array(strings, pa.binary()).cast(pa.string())
    except pa.ArrowInvalid:
        texts = pa.array(np.char.decode(strings, "latin-1"), pa.string())
    texts = pc.utf8_rtrim(texts, " ")
    return pc.if_else(pc.equal(texts, ""), None, texts)


def _elements(layout: _Layout, code: str, raw: _Bytes) -> pa.Array:
    if code == "L":
        return pa.array(raw == ord("T"), mask=(raw != ord("T")) & (raw != ord("F")))
    stored = raw.view(_ELEMENTS[code])
    values = stored.astype(stored.dtype.newbyteorder("="))
    if values.dtype.kind == "f":
        return _scaled(layout, values, np.isnan(values))
    return _scaled(layout, values, values == layout.null if type(layout.null) is int else None)


def _scaled(layout: _Layout, values: NDArray[Any], nulls: NDArray[np.bool_] | None) -> pa.Array:
    """An unsigned integer is stored as a signed one with an offset, and must stay exact."""
    whole = values.dtype.kind in "iu" and layout.scale == 1 and layout.zero == int(layout.zero)
    if whole and values.dtype == np.int64 and layout.zero == 2**63:
        values = values.view(np.uint64) ^ np.uint64(2**63)
    elif whole and 0 < abs(layout.zero) < 2**62:
        values = values.astype(np.int64) + int(layout.zero)
    elif (layout.scale, layout.zero) != (1, 0):
        values = values.astype(np.float64) * layout.scale + layout.zero
    return pa.array(values, mask=nulls)


def _ascii_column(layout: _Layout, raw: _Bytes, _: _Heap) -> pa.Array:
    cells = pc.utf8_ltrim(_texts(raw.view(f"S{layout.width}").ravel()), " ")
    if layout.null is not None:
        cells = pc.if_else(pc.equal(cells, str(layout.null).strip()), None, cells)
    if layout.code == "A":
        return cells
    numbers = strict_converter(pa.int64() if layout.code == "I" else pa.float64(), "point")(cells)
    nulls = np.asarray(numbers.is_null(nan_is_null=True))
    values = numbers.fill_null(0).to_numpy()
    if layout.code != "I" and layout.decimals:
        # As in Fortran, a number with no point has one implied by its format.
        pointed = np.asarray(pc.match_substring(cells, ".").fill_null(True))
        values = np.where(pointed, values, values / 10.0**layout.decimals)
    return _scaled(layout, values, nulls)
