"""A table in a file, whatever the file's format, and the options for reading one."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import pyarrow as pa

from federation.catalogue import matching
from federation.errors import InputError, did_you_mean
from federation.files.text import TextFile
from federation.sizes import format_bytes

CELLS_A_BATCH = 400_000

#: A batch, and the line or the number of each of its rows.
Rows = tuple[Sequence[int], pa.RecordBatch]
#: A column of a new table, and how it is computed from a batch of the old one.
Derivation = tuple[pa.Field, Callable[[Sequence[int], pa.RecordBatch], pa.Array]]


@dataclass(frozen=True, slots=True)
class ReadOptions:
    """What a user may say about a file, where it does not tell or is misjudged."""

    #: The name or the number of a table, in a file that has several.
    pick: str | None = None
    separator: str | None = None
    decimal: str | None = None
    #: For a file with no header.
    names: Sequence[str] = ()
    #: By column, one of the names that `--type` takes.
    types: Mapping[str, str] = field(default_factory=dict)
    #: Further columns to read as text if the file has them, in lower case.
    texts: Collection[str] = ()
    #: The columns in degrees that may be added, in lower case. None allows any.
    degrees: Collection[str] | None = None
    #: Whether cells that look like dates become dates.
    dates: bool = True
    #: A reader raises `TooLargeError` before it makes more bytes than this of a small file.
    most_bytes: float = math.inf


class TooLargeError(InputError):
    def __init__(self, limit: float) -> None:
        super().__init__(f"it unpacks to more than {format_bytes(int(limit))}; send fewer rows")


@dataclass(frozen=True, slots=True)
class FileTable:
    """Its fields' metadata hold `unit`, `ucd` and `description`, and its schema's the last."""

    schema: pa.Schema
    #: Each call reads the file from its start.
    read: Callable[[], Iterator[Rows]]
    #: `line` or `row`: what the numbers that come with a batch count.
    place: str = "row"
    #: The columns that are known to hold nothing.
    empty: Collection[str] = ()
    #: Those that may hold whole numbers that a double would change.
    long: Collection[str] = ()

    def first(self) -> pa.RecordBatch:
        batches = (batch for _, batch in self.read() if batch.num_rows)
        return next(batches, pa.RecordBatch.from_pylist([], self.schema))

    def kept(self) -> list[Derivation]:
        """Its own columns, unchanged."""
        return [(field, _column_at(index)) for index, field in enumerate(self.schema)]

    def derive(self, columns: Sequence[Derivation]) -> FileTable:
        schema = pa.schema([field for field, _ in columns], self.schema.metadata)

        def read() -> Iterator[Rows]:
            for places, batch in self.read():
                arrays = [compute(places, batch) for _, compute in columns]
                yield places, pa.record_batch(arrays, schema=schema)

        return replace(self, schema=schema, read=read)


def _column_at(index: int) -> Callable[[Sequence[int], pa.RecordBatch], pa.Array]:
    return lambda _, batch: batch.column(index)


def numbered(batches: Iterable[pa.RecordBatch]) -> Iterator[Rows]:
    start = 1
    for batch in batches:
        yield range(start, start + batch.num_rows), batch
        start += batch.num_rows


def described(field: pa.Field, **texts: object) -> pa.Field:
    """With those of `texts` that say something in its metadata, each on one line."""
    said = {key: one_line(text) for key, text in texts.items() if isinstance(text, str)}
    if unit := said.get("unit"):
        said["unit"] = _vo_unit(unit)
    added = {key.encode(): text.encode() for key, text in said.items() if text}
    return field.with_metadata({**(field.metadata or {}), **added})


def told(owner: pa.Field | pa.Schema, key: str) -> str:
    return str((owner.metadata or {}).get(key.encode(), b"").decode(errors="replace"))


def one_line(text: str) -> str:
    return re.sub(r"[\s\x00-\x1f]+", " ", text).strip()


def _vo_unit(written: str) -> str:
    """VOTable's units have no spaces, so FITS's `km s-1` becomes `km.s**-1`."""
    unit = re.sub(r" ?/ ?", "/", written)
    if not unit.strip("-"):
        return ""
    if " " not in unit or len(unit) > 80:
        return unit
    from astropy.units import Unit

    with warnings.catch_warnings(action="ignore"):
        try:
            return str(Unit(written).to_string("vounit"))
        except (ValueError, TypeError, ArithmeticError):
            return written


def choose(file: TextFile, names: Sequence[str], pick: str | None) -> int:
    """The index of the table that `pick` means, or of the only one."""
    if pick is None and len(names) == 1:
        return 0
    indexes = range(len(names))
    found = matching(pick, indexes, names.__getitem__) if pick else []
    found = found or [index for index in indexes if str(index + 1) == pick]
    if len(found) == 1:
        return found[0]
    listed = ", ".join(f"{n} ({name})" if name else str(n) for n, name in enumerate(names[:30], 1))
    problem = f"has {len(names)} tables" if pick is None or found else f"has no table {pick}, only"
    raise InputError(f"{file.path} {problem}: {listed}; choose one, as with --pick 1")


def unique_names(file: TextFile, header: Sequence[str]) -> list[str]:
    """Databases take `B` and `b` for one name."""
    taken = {name.lower() for name in header}
    names: dict[str, str] = {}
    for place, written in enumerate(header, 1):
        name = written
        if not name or name.lower() in names:
            stem, count = (written, 2) if written else ("column", place)
            while (name := f"{stem}_{count}").lower() in taken:
                count += 1
            taken.add(name.lower())
            if written:
                file.remark(f"column {place} repeats the name {written}, and is named {name}")
        names[name.lower()] = name
    return list(names.values())


def find_columns(file: TextFile, wanted: Iterable[str], names: Sequence[str]) -> list[str]:
    """Each of `wanted` is a name in any letter case, or several with commas between."""
    found = []
    for written in wanted:
        for name in [written] if matching(written, names, str) else written.split(","):
            if not (named := matching(name.strip(), names, str)):
                raise InputError(f"{file.path} has no column {name}{did_you_mean(name, names)}")
            found.append(named[0])
    return list(dict.fromkeys(found))
