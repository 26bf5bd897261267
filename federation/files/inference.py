"""Finds each column's type from all its cells, and converts the cells to it.

A column starts with every form as a candidate and loses those that a cell does not fit. One that
loses all is text, and text is never changed.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from federation.files.numbers import MISSING

# 007 is a name, though -07 and 007.5 are numbers. Nor is 12E345 one that a double could hold.
_WHOLE = r"(0|[1-9]\d*)"
_SIGNED = r"[+-]\d+"
_EXPONENT = r"([eE][+-]?0?[0-2]?\d?\d)?"
_NOT_FINITE = r"(?i:nan|inf|infinity)"
_SPACES = " \u00a0\u202f'’"
_TIME = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d{1,6}0*)?)?"
_MISSING = pa.array(sorted(MISSING))


def _decimal(mark: str, groups: str) -> str:
    whole = rf"({_WHOLE}|[1-9]\d{{0,2}}([{groups}{_SPACES}]\d{{3}})+)"
    return rf"[+-]?(({whole}([{mark}]\d*)?|\d*[{mark}]\d+){_EXPONENT}|{_NOT_FINITE})|{_SIGNED}"


#: `point` and `comma` are numbers with that decimal mark.
_FORMS = {
    "integer": rf"{_WHOLE}|{_SIGNED}",
    "point": _decimal(".", ","),
    "comma": _decimal(",", "."),
    "boolean": "(?i:true|false)",
    "date": r"\d{4}-\d\d-\d\d",
    "timestamp": _TIME,
    "zoned": rf"{_TIME}(Z|[+-]\d\d(:?\d\d)?)",
}
_TYPES = {
    "boolean": pa.bool_(),
    "date": pa.date32(),
    "timestamp": pa.timestamp("us"),
    "zoned": pa.timestamp("us", "UTC"),
}
_ROUNDED = r"^\d[.,](\d{1,5}E\+0?1[1-4]|\d{1,14}E\+0?1[5-9]|\d{1,16}e\+1[7-9])$"
_GROUPS = {"point": f"[,{_SPACES}]", "comma": f"[.{_SPACES}]"}


@dataclass(slots=True)
class Evidence:
    """What the cells of one column have shown so far."""

    forms: set[str] = field(default_factory=lambda: set(_FORMS))
    filled: bool = False
    #: A cell with a point, and one with a comma.
    marked: dict[str, str] = field(default_factory=dict)
    #: By decimal mark: whether any number has a fraction, and the range of those that do not.
    fractions: set[str] = field(default_factory=set)
    #: The marks under which whole numbers are written as 3.0.
    zeros: set[str] = field(default_factory=set)
    bounds: dict[str, tuple[int, int]] = field(default_factory=dict)
    #: A whole number that a double would change, and a number that a spreadsheet has rounded.
    long: str | None = None
    rounded: str | None = None
    #: The cell that made text of a column of mostly numbers.
    odd: str | None = None

    def add(self, cells: pa.Array) -> None:
        if not self.forms:
            return
        values = _trimmed(cells).drop_null()
        if not len(values):
            return
        seen, self.filled = self.filled, True
        if self.forms & {"point", "comma"} and _all(values, _FORMS["integer"]):
            self.forms &= {"integer", "point", "comma"}
            bounds = _range(values)
            for mark in _GROUPS:
                self._widen(mark, *bounds)
        else:
            numbers = self.forms & _GROUPS.keys()
            self.forms = {form for form in self.forms if _fits(values, form)}
            if numbers and not self.forms:
                self.odd = _odd_one(values, numbers, seen)
            for mark in self.forms & _GROUPS.keys():
                self._add_decimals(values, mark)
        if self.forms & _GROUPS.keys():
            self.long = self.long or _first(values, r"^[+-]?\d{15,}[1-9]\d*$")
            self.rounded = self.rounded or _first(values, _ROUNDED)

    def _add_decimals(self, values: pa.Array, mark: str) -> None:
        for name, sign in (("point", r"\."), ("comma", ",")):
            if name not in self.marked and (found := _first(values, sign)):
                self.marked[name] = found
        if mark not in self.fractions:
            plain = _plain(values, mark)
            whole = _without_zeros(plain)
            if _all(whole, _FORMS["integer"]):
                self._widen(mark, *_range(whole))
                if not whole.equals(plain):
                    self.zeros.add(mark)
            else:
                self.fractions.add(mark)

    def _widen(self, mark: str, least: int, most: int) -> None:
        known = self.bounds.get(mark, (0, 0))
        self.bounds[mark] = min(least, known[0]), max(most, known[1])

    def type(self, mark: str) -> pa.DataType:
        if not self.filled:
            return pa.string()
        if mark not in self.forms:
            return next((type for form, type in _TYPES.items() if form in self.forms), pa.string())
        if mark in self.fractions:
            return pa.string() if self.long else pa.float64()
        least, most = self.bounds[mark]
        if mark in self.zeros and max(-least, most) <= 2**53:
            return pa.float64()
        if least >= -(2**63) and most < 2**63:
            return pa.int64()
        if least >= 0 and most < 2**64:
            return pa.uint64()
        return pa.decimal128(38, 0) if max(-least, most) < 10**38 else pa.string()


def converter(type: pa.DataType, mark: str) -> Callable[[pa.Array], pa.Array]:
    """From cells to values. An empty cell is NULL; so is `NULL` or `NA`, outside text."""
    if type == pa.string():
        return lambda cells: pc.if_else(pc.equal(cells, ""), None, cells)
    if type in _TYPES.values():
        return lambda cells: _temporal(_trimmed(cells), type)
    if pa.types.is_floating(type):
        return lambda cells: _plain(_trimmed(cells), mark).cast(type)
    return lambda cells: _without_zeros(_plain(_trimmed(cells), mark)).cast(type)


def strict_converter(type: pa.DataType, mark: str) -> Callable[[pa.Array], pa.Array]:
    """For a type that was declared, not inferred. A cell that does not fit raises ArrowInvalid."""
    convert = converter(type, mark)

    def number(cells: pa.Array) -> pa.Array:
        # Fortran writes a double's exponent with a D.
        values = pc.replace_substring_regex(_trimmed(cells), r"([\d.])[dD]([+-]?\d+)$", r"\1e\2")
        grouped = values.filter(pc.match_substring_regex(values, _GROUPS[mark]))
        if len(grouped) and not _all(grouped, _FORMS[mark]):
            raise pa.ArrowInvalid("a number has a stray mark or space")
        return convert(values)

    def truth(cells: pa.Array) -> pa.Array:
        values = pc.replace_substring_regex(_trimmed(cells), "(?i)^(t|y|yes)$", "1")
        return convert(pc.replace_substring_regex(values, "(?i)^(f|n|no)$", "0"))

    if type == pa.bool_():
        return truth
    return convert if type == pa.string() or type in _TYPES.values() else number


def unpadded(cells: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(cells, r"^(\s*)0+(\d+\s*)$", r"\1\2")


def _without_zeros(plain: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(plain, r"^(-?\d+)\.0*$", r"\1")


def _temporal(values: pa.Array, type: pa.DataType) -> pa.Array:
    return pc.replace_substring_regex(values, r"(\.\d{6})0+", r"\1").cast(type)


def _trimmed(cells: pa.Array) -> pa.Array:
    values = pc.replace_substring(pc.utf8_trim_whitespace(cells), "−", "-")
    return pc.if_else(pc.is_in(pc.ascii_lower(values), _MISSING), None, values)


def _plain(values: pa.Array, mark: str) -> pa.Array:
    bare = pc.ascii_ltrim(pc.replace_substring_regex(values, _GROUPS[mark], ""), "+")
    return pc.replace_substring(bare, ",", ".") if mark == "comma" else bare


def _all(values: pa.Array, pattern: str) -> bool:
    whole = f"^({pattern})$"
    return bool(pc.all(pc.match_substring_regex(values, whole)).as_py())


def _fits(values: pa.Array, form: str) -> bool:
    if not _all(values, _FORMS[form]):
        return False
    try:
        return form not in _TYPES or _temporal(values, _TYPES[form]) is not None
    except pa.ArrowInvalid:
        return False


def _odd_one(values: pa.Array, marks: set[str], after_numbers: bool) -> str | None:
    number = "|".join(_FORMS[mark] for mark in sorted(marks))
    others = values.filter(pc.invert(pc.match_substring_regex(values, f"^({number})$")))
    if not len(others):
        return _first(values, ",")
    few = after_numbers or len(others) <= len(values) / 2
    return str(others[0].as_py()) if few or _all(others, r"\d+") else None


def _first(values: pa.Array, pattern: str) -> str | None:
    found = values.filter(pc.match_substring_regex(values, pattern))
    return str(found[0].as_py()) if len(found) else None


def _range(integers: pa.Array) -> tuple[int, int]:
    try:
        found = pc.min_max(integers.cast(pa.int64())).as_py()
        return found["min"], found["max"]
    except pa.ArrowInvalid:
        numbers = [int(text[:50]) for text in integers.to_pylist()]
        return min(numbers), max(numbers)
