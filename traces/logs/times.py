"""Times as logs write them."""

from __future__ import annotations

import re
from datetime import UTC, datetime, timedelta

from federation.files.numbers import MISSING, read_number

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
#: Longer text is no time, and could be a number too large to scale.
_LONGEST = 100
_DAY_AND_MONTH = re.compile(
    r"(\d\d?)([/.-])(\d\d?)\2(\d{4}|\d\d)"
    r"(?:,?\s+(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?\s*([ap]m)?)?",
    re.IGNORECASE,
)
_HOURS_EAST = {
    "WET": 0,
    "WEST": 1,
    "BST": 1,
    "CET": 1,
    "CEST": 2,
    "EET": 2,
    "EEST": 3,
    "MSK": 3,
    "EST": -5,
    "EDT": -4,
    "CST": -6,
    "CDT": -5,
    "MST": -7,
    "MDT": -6,
    "PST": -8,
    "PDT": -7,
    "HST": -10,
    "JST": 9,
    "KST": 9,
    "AEST": 10,
    "AEDT": 11,
    "UTC": 0,
    "GMT": 0,
}


class DayFirstError(Exception):
    """A date shows that this file writes the day first, so it must be read again."""


class Clock:
    """Reads one file's times. `3/4/2020` is in March unless another date shows otherwise."""

    def __init__(self, day_first: bool = False) -> None:
        self.day_first = day_first
        self.certain = day_first
        self._doubtful: str | None = None

    @property
    def doubt(self) -> str | None:
        """A date whose order of day and month nothing in the file settled."""
        return None if self.certain else self._doubtful

    def read(self, written: str) -> datetime | None:
        """In UTC, which a time with no zone is taken to be in. ValueError for no time."""
        text = written.strip()
        if text.lower() in MISSING:
            return None
        try:
            if len(text) > _LONGEST:
                raise ValueError(text)
            time = self._parse(text)
            return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
        except (ValueError, OverflowError):
            raise ValueError(f"{text[:40]!r} is no time") from None

    def _parse(self, text: str) -> datetime:
        head, _, zone = text.rpartition(" ")
        if zone in _HOURS_EAST:
            return self._parse(head) - timedelta(hours=_HOURS_EAST[zone])
        if found := _DAY_AND_MONTH.fullmatch(text):
            return self._local(found)
        if text[4:5] == "-" or (text[8:9] == "T" and text[:8].isdigit()):
            try:
                return datetime.fromisoformat(text)
            except ValueError:
                return self._loose(text)
        try:
            seconds = float(read_number(text) or 0)
        except ValueError:
            return self._loose(text)
        # Past the year 5000, the unit is a thousandth or less.
        while seconds > 1e11:
            seconds /= 1000
        return _EPOCH + timedelta(seconds=seconds)

    def _local(self, found: re.Match[str]) -> datetime:
        first, mark, second, year, hour, minute, whole, fraction, half = found.groups("")
        month, day, hours = int(first), int(second), int(hour or 0)
        if half:
            hours = hours % 12 + 12 * (half.lower() == "pm")
        swap = mark == "." or self.day_first or (month > 12 and not self.certain)
        time = datetime(
            int(year) + (2000 if len(year) == 2 else 0),
            day if swap else month,
            month if swap else day,
            hours,
            int(minute or 0),
            int(whole or 0),
            int(fraction[:6].ljust(6, "0")),
        )
        if mark != "." and not self.certain:
            if swap:
                raise DayFirstError
            self.certain = day > 12
            if day != month and not half:
                self._doubtful = self._doubtful or found[0]
        return time

    def _loose(self, text: str) -> datetime:
        from dateutil import parser

        if not re.search(r"\d:\d\d|\d{4}|[a-z]{3}-\d\d", text, re.IGNORECASE):
            raise ValueError(text)
        day_first = self.day_first and not text[:4].isdigit()
        time: datetime = parser.parse(
            text,
            default=datetime(1970, 1, 1),
            dayfirst=day_first,
            tzinfos=lambda _, offset: offset or 0,
        )
        return time
