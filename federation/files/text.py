"""The one place where a user's file becomes lines of text."""

from __future__ import annotations

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from federation.errors import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"SQLite format 3": "a SQLite database",
    b"SIMPLE  =": "a FITS file",
    b"PAR1\x15": "a Parquet file",
    b"%PDF-": "a PDF document",
    b"\xfd7zXZ": "an xz archive",
    b"BZh91AY": "a bzip2 archive",
}
#: For the stand-ins that `surrogateescape` gives to bytes that are not UTF-8.
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)
}


class BrokenFileError(InputError):
    """The file breaks off. The lines before the break have been delivered."""


class TextFile:
    """A file's lines, with their endings, however it is encoded or gzipped. It can be read again.

    Without a byte-order mark or an `encoding`, what is not UTF-8 is read as Windows-1252,
    and `notes` says so.
    """

    def __init__(self, path: Path | str, encoding: str | None = None) -> None:
        self.path = Path(path)
        self.encoding = encoding
        #: What was assumed or left out in reading, once for each topic.
        self.notes: dict[str, str] = {}

    def note(self, topic: str, line: int, message: str) -> None:
        self.notes.setdefault(topic, f"{self.path.name}, line {line}: {message}")

    def read(self) -> str:
        return "".join(self.lines())

    def lines(self) -> Iterator[str]:
        number = 0
        with ExitStack() as stack:
            try:
                for number, line in enumerate(self._open(stack), 1):
                    if not line.isascii():
                        line = self._mended(number, line).lstrip("\ufeff")
                    # DOS ended files with Ctrl-Z.
                    if line and line[0] != "\x1a":
                        yield line
            except (EOFError, zlib.error, gzip.BadGzipFile) as error:
                where = f"{self.path} breaks off after line {number}"
                raise BrokenFileError(f"{where} ({error}); copy it again") from None
            except UnicodeError as error:
                where = f"{self.path} cannot be decoded past line {number}"
                raise BrokenFileError(f"{where} ({error}); save it as UTF-8") from None
            except OSError as error:
                raise InputError(f"cannot read {self.path}: {error.strerror or error}") from None

    def _open(self, stack: ExitStack) -> io.TextIOWrapper:
        if self.path.is_fifo():
            raise InputError(f"{self.path} is a pipe, which cannot be read twice; save it first")
        raw = stack.enter_context(self.path.open("rb"))
        stream: io.BufferedReader | gzip.GzipFile = raw
        if raw.peek(2)[:2] == b"\x1f\x8b":
            stream = stack.enter_context(gzip.GzipFile(fileobj=raw))
        encoding = self._encoding_of(stream.peek(512)[:512])
        errors = "surrogateescape" if encoding == "utf-8" and not self.encoding else "strict"
        try:
            return stack.enter_context(io.TextIOWrapper(stream, encoding, errors, newline=""))
        except LookupError:
            raise InputError(f"unknown encoding {encoding}; try utf-8 or cp1252") from None

    def _encoding_of(self, start: bytes) -> str:
        for mark, encoding in _MARKS:
            if start.startswith(mark):
                return encoding
        for magic, what in _NOT_TEXT.items():
            if start.startswith(magic):
                raise InputError(f"{self.path} is {what}, not text; unpack it or save it as CSV")
        if self.encoding:
            return self.encoding
        even, odd = start[0::2].count(0), start[1::2].count(0)
        if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 16:
            return "utf-16-be" if even > odd else "utf-16-le"
        return "utf-8"

    def _mended(self, number: int, line: str) -> str:
        try:
            line.encode()
        except UnicodeEncodeError:
            mend = "if that is wrong, save the file as UTF-8"
            self.note("encoding", number, f"not UTF-8, so read as Windows-1252; {mend}")
            return line.translate(_WINDOWS_1252)
        return line
