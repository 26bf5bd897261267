"""One value of a settings file, and the readers that check it and say what is wrong."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

from federation.errors import InputError, SettingsError, did_you_mean
from federation.sizes import Size, parse_size

T = TypeVar("T")
Readers = Mapping[str, Callable[["TomlEntry"], Any]]

_VARIABLE = re.compile(r"\$(\$?)\{([A-Za-z_]\w*)\}")
_DURATION = re.compile(r"(\d+\.?\d*|\.\d+)\s*([a-z]*)\s*")
_SECONDS = {
    "ms": 0.001,
    **dict.fromkeys(("", "s", "sec", "second", "seconds"), 1),
    **dict.fromkeys(("m", "min", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hour", "hours"), 3600),
    **dict.fromkeys(("d", "day", "days"), 86400),
}


@dataclass(frozen=True, slots=True)
class TomlEntry:
    """A value and its place in the file."""

    file: Path
    keys: tuple[str, ...]
    value: object

    def error(self, problem: str) -> SettingsError:
        return SettingsError(f"{self.file}: {'.'.join(self.keys) or 'the file'} {problem}")

    def children(self) -> dict[str, TomlEntry]:
        if not isinstance(self.value, dict):
            raise self.error(f"must be a section; write [{'.'.join(self.keys)}] above its keys")
        children: dict[str, TomlEntry] = {}
        for key, value in self.value.items():
            if key.lower() in map(str.lower, children):
                raise self.error(f"has {key} twice, in different letter case; remove one")
            children[key] = TomlEntry(self.file, (*self.keys, key), value)
        return children

    def fields(self, readers: Readers, required: Sequence[str] = ()) -> dict[str, Any]:
        found = {}
        for written, child in self.children().items():
            key = written.strip().lower().replace("-", "_")
            if key not in readers:
                hint = did_you_mean(key, readers) or f"; the keys are {', '.join(readers)}"
                raise self.error(f"has an unknown key {written}{hint}")
            if key in found:
                raise self.error(f"has {key} twice; remove one")
            found[key] = readers[key](child)
        for key in required:
            if key not in found:
                raise self.error(f'has no {key}; add {key} = "…"')
        return found

    def text(self, escape: Callable[[re.Match[str], str], str] = lambda _, value: value) -> str:
        """With each `${NAME}` replaced from the environment; `$${NAME}` stays, less one `$`."""

        def expand(found: re.Match[str]) -> str:
            if found[1]:
                return found[0][1:]
            if found[2] not in os.environ:
                raise self.error(f"needs the environment variable {found[2]}, which is not set")
            return escape(found, os.environ[found[2]])

        if not isinstance(self.value, str):
            raise self.error("must be text in quotes")
        text = _VARIABLE.sub(expand, self.value).strip()
        if not text:
            raise self.error("is empty; give it a value or remove it")
        return text

    def scalar(self) -> str:
        """A number or a text, as text."""
        return str(self.value) if type(self.value) in (int, float) else self.text()

    def names(self) -> tuple[str, ...]:
        if isinstance(self.value, list):
            return tuple(item.text() for item in self.items())
        return tuple(name.strip() for name in self.text().split(",") if name.strip())

    def items(self) -> list[TomlEntry]:
        """Those of a list, or the one value."""
        values = self.value if isinstance(self.value, list) else [self.value]
        return [replace(self, value=value) for value in values]

    def path(self) -> Path:
        return self.resolve(self.text())

    def resolve(self, written: str) -> Path:
        return Path(os.path.abspath(self.file.parent / os.path.expanduser(written)))

    def size(self) -> Size:
        written = self.scalar()
        try:
            return parse_size(written)
        except InputError as error:
            raise self.error(f"is no size: {error.message}") from None

    def duration(self) -> float:
        written = self.scalar().lower()
        parts = _DURATION.findall(written)
        if _DURATION.sub("", written) or any(unit not in _SECONDS for _, unit in parts):
            raise self.error('must be seconds, or a duration such as "30s", "10m", "2h" or "1d"')
        return sum(float(amount) * _SECONDS[unit] for amount, unit in parts)


def each(read: Callable[[TomlEntry], T]) -> Callable[[TomlEntry], dict[str, T]]:
    return lambda entry: {name: read(child) for name, child in entry.children().items()}


def choice(choices: Sequence[str]) -> Callable[[TomlEntry], str]:
    def read(entry: TomlEntry) -> str:
        written = entry.text().lower().replace("_", "-")
        if written not in choices:
            hint = did_you_mean(written, choices)
            raise entry.error(f"must be one of {', '.join(choices)}, not {written}{hint}")
        return written

    return read


def number_that_is(wanted: str, fits: Callable[[float], bool]) -> Callable[[TomlEntry], float]:
    def read(entry: TomlEntry) -> float:
        try:
            number = float(entry.scalar())
        except (ValueError, SettingsError) as error:
            if isinstance(error, SettingsError) and isinstance(entry.value, str):
                raise
            number = math.nan
        if not (math.isfinite(number) and fits(number)):
            raise entry.error(f"must be {wanted}")
        return number

    return read


def whole_from(least: int) -> Callable[[TomlEntry], int]:
    read = number_that_is(
        f"a whole number, {least} or more", lambda n: n >= least and n.is_integer()
    )

    def whole(entry: TomlEntry) -> int:
        number = read(entry)
        return entry.value if isinstance(entry.value, int) else int(number)

    return whole


def timeout(entry: TomlEntry) -> float:
    if not (seconds := entry.duration()):
        raise entry.error("must be longer than 0 seconds")
    return seconds


def memory(entry: TomlEntry) -> int:
    size = entry.size()
    if size.percent or size.amount < 1:
        raise entry.error('must be a number of bytes, such as "2GB"')
    return int(size.amount)


def flag(entry: TomlEntry) -> bool:
    if not isinstance(entry.value, bool):
        raise entry.error("must be true or false, without quotes")
    return entry.value
