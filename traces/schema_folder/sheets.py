"""The files of a schema folder, as rows whose errors name their place."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from federation.errors import InputError, did_you_mean
from federation.files.delimited import DelimitedFile, NoHeaderError, plain_name
from federation.files.numbers import read_count, read_number
from federation.files.records import Damage
from federation.files.text import TextFile
from traces.logs.fields import FORMULA

T = TypeVar("T")

#: Stands in sites.csv.
FORMAT = 1
#: In `key` or `sky`: there is none, whatever the convention would say.
NONE = "-"


@dataclass(frozen=True, slots=True)
class SheetRow:
    path: Path
    line: int
    cells: dict[str, str]

    def __getitem__(self, name: str) -> str:
        cell = self.cells.get(name.replace("_", ""), "").strip()
        return cell[1:] if cell[:1] == "'" and FORMULA.match(cell) else cell

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.path}, line {self.line}: {problem}")

    def parse(self, name: str, read: Callable[[str], T]) -> T:
        try:
            return read(self[name])
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise self.error(f"in {name}, {error}") from None

    def count(self, name: str) -> int | None:
        count = self.parse(name, read_count)
        if count is not None and count < 0:
            raise self.error(f"{name} is negative; leave it blank if it is unknown")
        return count

    def number(self, name: str) -> float | None:
        number = self.parse(name, read_number) if self[name] else None
        if number is not None and number < 0:
            raise self.error(f"{name} is negative; leave it blank if it is unknown")
        return None if number is None else float(number)

    def flag(self, name: str, default: bool) -> bool:
        return self[name].lower() in ("1", "true", "yes", "y") if self[name] else default


def read_sheet(
    folder: Path, name: str, required: Sequence[str], notes: list[str]
) -> Iterator[SheetRow]:
    """The rows of NAME.csv, or none if there is no such file. The first column is never blank."""
    wanted = [f"{name}{suffix}" for suffix in (".csv", ".csv.gz", ".tsv", ".txt")]
    present = {path.name.lower(): path for path in folder.iterdir()}
    path = next((present[file] for file in wanted if file in present), None)
    if path is None:
        return
    text = TextFile(path)
    try:
        table = DelimitedFile(text, [plain_name(column) for column in required])
    except NoHeaderError:
        raise InputError(f"{path} needs a header line with {', '.join(required)}") from None
    names = [plain_name(column) for column in table.header]
    for column in required:
        if plain_name(column) not in names:
            hint = did_you_mean(column, table.header).replace("did you mean", "is it")
            raise InputError(f"{path} has no column named {column}{hint}")
    for row in table.rows():
        if isinstance(row, Damage):
            raise InputError(f"{path}, line {row.line}: {row.reason}; check its quotes")
        entry = SheetRow(path, row[0], dict(zip(names, row[1], strict=False)))
        if not entry[required[0]]:
            raise entry.error(f"{required[0]} is blank")
        yield entry
    notes.extend(text.notes.values())
