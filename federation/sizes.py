"""Sizes as users write them: `8000`, `500MB`, `2GiB`, or `30%` of the federation."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal

from federation.errors import InputError

_SIZE = re.compile(r"(\d+\.?\d*(?:e\+?\d{1,2})?|\.\d+)\s*(%|(?:([kmgtp])(i?))?b?)", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class Size:
    amount: Decimal
    percent: bool = False

    def resolve(self, federation_bytes: Callable[[], int]) -> int:
        """In bytes. The federation is measured only if the size is a share of it."""
        return int(self.amount * federation_bytes() / 100 if self.percent else self.amount)


def parse_size(written: Size | str | int | float) -> Size:
    if isinstance(written, Size):
        return written
    found = _SIZE.fullmatch(str(written).strip())
    if found is None:
        raise InputError(f"cannot read the size {written!r}; write it as 8000, 500MB, 2GiB or 30%")
    number, unit, prefix, binary = found.groups()
    power = "kmgtp".index(prefix.lower()) + 1 if prefix else 0
    return Size(Decimal(number) * (1024 if binary else 1000) ** power, percent=unit == "%")


def format_bytes(count: float) -> str:
    """For people: 8000 is `8.00 kB`."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if abs(count) < 999.995 or unit == "TB":
            break
        count /= 1000
    return f"{count:.0f} B" if unit == "B" else f"{count:.2f} {unit}"
