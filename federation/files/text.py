"""The one place where a user's file becomes lines of text."""

from __future__ import annotations

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, cast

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
    b"\x89HDF": "an HDF5 file",
    b"ARROW1": "an Arrow file",
    b"\x93NUMPY": "a NumPy array",
    b"%PDF-": "a PDF document",
    b"\xfd7zXZ": "an xz archive",
    b"BZh91AY": "a bzip2 archive",
}
_XML_DECLARATION = re.compile(r"""\s*(<\?xml[^>]*?(?:encoding=["']([\w.-]+)["'][^>]*)?\?>)?""")
#: Older services name VOTable's DTD, which defines nothing that a document needs.
_XML_DTD = re.compile(r'<!DOCTYPE\s+VOTABLE\s+SYSTEM\s+"[^"\n]*"\s*>')
_XML_BLOCK = 1 << 20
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

    def remark(self, message: str) -> None:
        self.notes[message] = f"{self.path.name}: {message}"

    @property
    def packed(self) -> bool:
        with self.path.open("rb") as raw:
            return raw.read(2) == b"\x1f\x8b"

    @contextmanager
    def binary(self) -> Iterator[IO[bytes]]:
        """Its bytes, unpacked."""
        try:
            with ExitStack() as stack:
                yield cast(IO[bytes], self._unpacked(stack))
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise BrokenFileError(f"{self.path} breaks off ({error}); copy it again") from None
        except OSError as error:
            raise InputError(f"cannot read {self.path}: {error.strerror or error}") from None

    def opening(self) -> str:
        """Its first characters, for telling its format."""
        with self.binary() as stream:
            start = stream.read(2000)
        try:
            return start.decode(self._encoding_of(start[:512]), "replace").lstrip("\ufeff")
        except LookupError:
            raise InputError(f"unknown encoding {self.encoding}; try utf-8 or cp1252") from None

    def xml_blocks(self) -> Iterator[bytes]:
        """It in UTF-8, less an XML declaration, whose encoding counts if nothing else tells."""
        found = _XML_DECLARATION.match(self.opening())
        assert found is not None
        with self.binary() as stream:
            start = stream.read(512)
            encoding = self._encoding_of(start)
            told = self.encoding or start.startswith(codecs.BOM_UTF8) or encoding != "utf-8"
            if found[2] and not told and not found[2].lower().startswith("utf"):
                encoding = found[2]
            stream.seek(0)
            try:
                text = io.TextIOWrapper(stream, encoding, "surrogateescape", newline="")
                # Line breaks stay, so that messages give the file's line numbers.
                start_text = text.read(_XML_BLOCK).lstrip("\ufeff")
                block = "\n" * found[0].count("\n") + start_text[found.end() :]
                block = _XML_DTD.sub("", block[:2000], count=1) + block[2000:]
                while block:
                    yield (block if block.isascii() else self._mended(1, block)).encode()
                    block = text.read(_XML_BLOCK)
            except (LookupError, UnicodeError) as error:
                raise InputError(
                    f"{self.path} cannot be decoded ({error}); save it as UTF-8"
                ) from None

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

    def _unpacked(self, stack: ExitStack) -> io.BufferedReader | gzip.GzipFile:
        if self.path.is_fifo():
            raise InputError(f"{self.path} is a pipe, which cannot be read twice; save it first")
        raw = stack.enter_context(self.path.open("rb"))
        packed = raw.peek(2)[:2] == b"\x1f\x8b"
        return stack.enter_context(gzip.GzipFile(fileobj=raw)) if packed else raw

    def _open(self, stack: ExitStack) -> io.TextIOWrapper:
        stream = self._unpacked(stack)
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
        if len(re.findall(rb"[\x00-\x08\x0e-\x19]", start)) > max(2, len(start) / 50):
            raise InputError(
                f"{self.path} is binary, in no format that can be read; save it as CSV"
            )
        return "utf-8"

    def _mended(self, number: int, line: str) -> str:
        try:
            line.encode()
        except UnicodeEncodeError:
            mend = "if that is wrong, save the file as UTF-8"
            self.note("encoding", number, f"not UTF-8, so read as Windows-1252; {mend}")
            return line.translate(_WINDOWS_1252)
        return line
