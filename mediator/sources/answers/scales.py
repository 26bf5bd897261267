"""A column's values as 64-bit codes that sort as its site sorts them.

Every test of a column against constants is then a closed interval of codes. NULL has a code below
all others, and NaN one above. Where sites may round a constant differently, a test has an inner
interval that certainly passes, and an outer one beyond which nothing does.
"""

from __future__ import annotations

import hashlib
import math
import re
import struct
from abc import ABC, abstractmethod
from datetime import datetime, timedelta
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from federation.kinds import KINDS, SiteKind
from federation.semantics.sqlite.library import read_real
from federation.sql.tree import Cast, Expr, Literal, Op, number
from federation.sql.walk import find
from federation.sql.writer import hex_value
from federation.types import ColumnType, Kind
from mediator.decisions import NotServedError
from mediator.planner.bound_cones import constant

Codes = NDArray[np.int64]
Reals = NDArray[np.float64]

#: There is room for one more step at either end.
NULL = -(2**63) + 2
LOW, HIGH = NULL + 1, -NULL - 1

_INFINITY = 0x7FF0_0000_0000_0000
_SIGN = 2**63
#: A bound that is written for a site has this many digits beyond those of the values' spread.
_DIGITS = 4
_MOMENT = re.compile(r"[1-9]\d{3}-\d\d-\d\d( \d\d:\d\d:\d\d)?", re.ASCII)
_EPOCH = datetime(1970, 1, 1)


class UncertainError(NotServedError):
    """Kept rows might give another answer than the site."""


class Span(NamedTuple):
    """The codes that certainly pass a test, and those that may."""

    low: int
    high: int
    outer_low: int
    outer_high: int


#: The least and the greatest that a constant may be, in half steps: 2c + 1 lies just above code c.
Place = tuple[int, int]


class Scale(ABC):
    """The codes of one type of column, at one kind of site."""

    #: Whether the order of codes means anything, beyond their being equal.
    ordered = True
    #: The greatest code that certainly passes `x > c`.
    top = HIGH

    @abstractmethod
    def place(self, expr: Expr, *, listed: bool = False) -> Place | None:
        """None unless it is a constant that is understood. `listed` is one of an IN list."""

    @abstractmethod
    def codes(self, array: pa.Array) -> Codes:
        """Raises `UncertainError` for values that are not of the column's type."""

    def reals(self, codes: Codes) -> Reals:
        """Roughly the values, for geometry. The ends of the scale are infinite."""
        return np.where(codes <= LOW, -np.inf, np.where(codes >= HIGH, np.inf, codes.astype(float)))

    def literal(self, code: int, spread: float, *, upward: bool) -> Literal | None:
        """A short constant at this code, or a little beyond it for values that spread so far."""
        return None

    def span(self, low: tuple[Place, bool] | None, high: tuple[Place, bool] | None) -> Span:
        """Each end is a constant's place, and whether the constant itself passes."""
        least = outer_least = LOW
        most, outer_most = self.top, HIGH
        if low is not None:
            (below, above), closed = low
            least, outer_least = (above + 2 - closed) // 2, (below + 2 - closed) // 2
        if high is not None:
            (below, above), closed = high
            most, outer_most = (below - 1 + closed) // 2, (above - 1 + closed) // 2
        return Span(least, most, outer_least, outer_most)


class FloatScale(Scale):
    """The code is the double's bits, with its sign turned into an order."""

    def __init__(self, bits: int, kind: SiteKind) -> None:
        self._single, self._kind = bits == 32, kind
        # VOTable writes NULL as NaN, so such a row may be either.
        self._null = HIGH if kind.votable_types else NULL
        self.top = _INFINITY if kind.votable_types else HIGH

    def place(self, expr: Expr, *, listed: bool = False) -> Place | None:
        values = self._values(expr)
        if not values or not all(v == 0 or 1e-30 < abs(v) < 1e30 for v in values):
            return None
        # An archive may compare in 4 bytes, and PostgreSQL does so within a list.
        if self._single and (listed or self._kind.is_archive):
            values += [struct.unpack("f", struct.pack("f", value))[0] for value in values]
        return 2 * _float_code(min(values)), 2 * _float_code(max(values))

    def _values(self, expr: Expr) -> list[float]:
        match expr:
            case Literal("integer", text) if len(text) < 16:
                return [float(text)]
            case Literal("decimal" | "float", text) if len(text) < 30:
                return [read_real(text) if self._kind.dynamic_typing else float(text)]
            case Op() if (value := constant(expr)) is not None and not rounds_quotient(expr):
                # The site may work it out in decimals.
                size = math.prod(max(1.0, abs(float(each.text))) for each in find(expr, Literal))
                slack = 1e-15 * max(size, abs(value))
                return [value - slack, value + slack] if size < 2**31 else []
        return []

    def codes(self, array: pa.Array) -> Codes:
        if not pa.types.is_floating(array.type) and array.null_count < len(array):
            raise UncertainError("a column of floats holds other values")
        values = array.cast(pa.float64()).to_numpy(zero_copy_only=False)
        bits = values.view(np.int64)
        codes: Codes = np.where(bits < 0, -(bits & (_SIGN - 1)), bits)
        codes[np.isnan(values)] = HIGH
        return _with_nulls(codes, array, self._null)

    def reals(self, codes: Codes) -> Reals:
        sizes: Reals = np.minimum(np.abs(codes), _INFINITY).view(np.float64)
        return np.where(codes < 0, -sizes, sizes)

    def literal(self, code: int, spread: float, *, upward: bool) -> Literal | None:
        value = float(self.reals(np.array([code]))[0])
        if not math.isfinite(value):
            return None
        if not (1e-9 < spread < 1e9 and abs(value) < 1e9):
            return number(value)
        step = Decimal(10) ** (math.floor(math.log10(spread)) - _DIGITS)
        short = Decimal(repr(value)).quantize(step, ROUND_CEILING if upward else ROUND_FLOOR)
        literal = _decimal(short)
        if (place := self.place(literal)) is None or place[0] != place[1]:
            # Catalogues hold round numbers, and a row that equals this one would be in doubt.
            literal = _decimal(short + step * Decimal("0.37" if upward else "-0.37"))
        return literal


class ExactScale(Scale):
    """Integers, and decimals of a fixed scale, in units of their last digit."""

    def __init__(self, digits: int, kind: SiteKind) -> None:
        self._digits = digits
        # SQLite lets any column hold 5.5, so there an odd code stands for what lies between.
        self._step = 2 if kind.dynamic_typing else 1

    def place(self, expr: Expr, *, listed: bool = False) -> Place | None:
        value: int | Fraction
        match expr:
            case Literal("integer", text) if len(text) < 21:
                value = int(text)
            case Literal("decimal", text) if len(text) < 16:
                value = Fraction(Decimal(text))
            case Cast(Literal("bits", text) as bits, "bigint") if 0 < len(text) <= 16:
                value = hex_value(bits) if self._step == 1 and hex_value(bits) >= 0 else HIGH
            case _:
                return None
        whole, part = divmod(value * 10**self._digits, 1)
        if not LOW + 4 < (code := whole * self._step) < HIGH - 4:
            return None
        return (2 * code + 1, 2 * (code + self._step) - 1) if part else (2 * code, 2 * code)

    def codes(self, array: pa.Array) -> Codes:
        if pa.types.is_decimal128(array.type) and array.type.scale == self._digits:
            array = array.view(pa.decimal128(38, 0))
        elif (self._digits or not pa.types.is_integer(array.type)) and array.null_count < len(
            array
        ):
            raise UncertainError("a column of exact numbers holds other values")
        return _whole_codes(array, self._step)

    def literal(self, code: int, spread: float, *, upward: bool) -> Literal | None:
        units = -(-code // self._step) if upward else code // self._step
        return _decimal(Decimal(units).scaleb(-self._digits))


class TimeScale(Scale):
    """Dates in days, and times with no zone in microseconds."""

    def __init__(self, type: ColumnType) -> None:
        self._arrow, self._is_date = type.arrow, type.kind is Kind.DATE
        self._unit = timedelta(days=1) if self._is_date else timedelta(microseconds=1)

    def place(self, expr: Expr, *, listed: bool = False) -> Place | None:
        if isinstance(expr, Cast) and expr.to == ("date" if self._is_date else "timestamp"):
            expr = expr.arg
        found = isinstance(expr, Literal) and expr.kind == "text" and _MOMENT.fullmatch(expr.text)
        if not found or (self._is_date and found[1]):
            return None
        try:
            code = (datetime.fromisoformat(found[0]) - _EPOCH) // self._unit
        except ValueError:
            return None
        return 2 * code, 2 * code

    def codes(self, array: pa.Array) -> Codes:
        if array.type != self._arrow:
            raise UncertainError("a column of times holds other values")
        return _whole_codes(array.view(pa.int32() if self._is_date else pa.int64()), 1)

    def literal(self, code: int, spread: float, *, upward: bool) -> Literal | None:
        step = 1 if self._is_date else 1_000_000
        try:
            moment = _EPOCH + self._unit * step * (-(-code // step) if upward else code // step)
        except OverflowError:
            return None
        return Literal("text", str(moment.date() if self._is_date else moment))


class TextScale(Scale):
    """Text that equals only itself, by 63 bits of its hash. It serves lists of keys."""

    ordered = False

    def place(self, expr: Expr, *, listed: bool = False) -> Place | None:
        if not (isinstance(expr, Literal) and expr.kind == "text" and expr.text.isprintable()):
            return None
        return 2 * _text_code(expr.text), 2 * _text_code(expr.text)

    def codes(self, array: pa.Array) -> Codes:
        if array.type != pa.string() and array.null_count < len(array):
            raise UncertainError("a column of text holds other values")
        texts = array.to_pylist()
        return np.array([NULL if each is None else _text_code(each) for each in texts], np.int64)


@lru_cache(maxsize=1024)
def scale_of(type: ColumnType, kind_name: str, *, in_view: bool) -> Scale | None:
    """None where the site's way of comparing such values is not known for certain."""
    kind = KINDS[kind_name]
    match type.kind:
        # MariaDB compares a `double(8,3)` to that many places.
        case Kind.FLOAT if "," not in type.declared:
            return FloatScale(type.bits, kind)
        case Kind.INTEGER:
            return ExactScale(0, kind)
        # A view's quotient may have more digits than it shows.
        case Kind.DECIMAL if pa.types.is_decimal128(type.arrow) and not in_view:
            known = type.scale is not None and 0 <= type.scale <= 12
            return ExactScale(type.scale or 0, kind) if known else None
        case Kind.DATE | Kind.TIMESTAMP if not (type.zoned or kind.is_archive):
            return None if kind.dynamic_typing else TimeScale(type)
        case Kind.TEXT if kind.compares_bytes(type):
            # SQLite reads '5' as a number beside a column that is not declared to be text.
            is_text = re.search("text|char|clob", type.declared, re.IGNORECASE)
            return TextScale() if is_text else None
    return None


def rounds_quotient(expr: Expr) -> bool:
    """Whether it divides exact numbers, which each site does to its own number of digits."""
    divisors = (each.args[1] for each in find(expr, Op) if each.op == "/")
    return any(not (isinstance(by, Literal) and by.kind == "float") for by in divisors)


def _float_code(value: float) -> int:
    bits: int = struct.unpack("Q", struct.pack("d", value))[0]
    return bits if bits < _SIGN else _SIGN - bits


def _text_code(text: str) -> int:
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), signed=True) >> 1


def _whole_codes(array: pa.Array, step: int) -> Codes:
    try:
        values: Codes = array.cast(pa.int64()).fill_null(0).to_numpy()
    except pa.ArrowException:
        raise UncertainError("a number is too large to be compared here") from None
    if len(values) and not -HIGH < int(values.min()) * step <= int(values.max()) * step < HIGH:
        raise UncertainError("a number is too large to be compared here")
    return _with_nulls(values * step, array, NULL)


def _with_nulls(codes: Codes, array: pa.Array, null: int) -> Codes:
    if array.null_count:
        codes[array.is_null().to_numpy(zero_copy_only=False)] = null
    return codes


def _decimal(value: Decimal) -> Literal:
    text = f"{value.normalize():f}" if value else "0"
    return Literal("decimal" if "." in text else "integer", text)
