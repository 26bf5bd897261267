"""PostgreSQL's `numeric` to the digit, on the exact text of values whose scale varies.

A sum or a difference has the larger scale of its operands, and a product the sum of them. A
quotient has at least 16 significant digits, counted in PostgreSQL's groups of four.
"""

from __future__ import annotations

import decimal
import math
from collections.abc import Callable
from decimal import Decimal
from functools import partial, reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from federation.semantics.values import LOOSE
from federation.semantics.vectors import define

if TYPE_CHECKING:
    import duckdb

_EXACT = decimal.Context(decimal.MAX_PREC, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX, traps=[])
_NAN = Decimal("NaN")
_SIGNIFICANT = 16
_LARGEST_SCALE = 1000

#: Text that sorts as the number does: a class, the count of digits before the point, the digits.
_KEY = """
CREATE OR REPLACE MACRO numeric_key(number) AS invoke(lambda t: invoke(lambda body: CASE
    WHEN t = 'NaN' THEN '4' WHEN t = 'Infinity' THEN '3' WHEN t = '-Infinity' THEN '0'
    WHEN t[1] = '-' THEN '1' || translate(body, '0123456789', '9876543210') || '~'
    ELSE '2' || body END,
    (1000000 + length(ltrim(split_part(t, '.', 1), '-')))::VARCHAR
    || ltrim(split_part(t, '.', 1), '-') || rtrim(split_part(t, '.', 2), '0')), number::VARCHAR)
"""


def written(number: Decimal) -> str:
    """There is no negative zero, and no negative NaN."""
    return f"{number.copy_abs() if number.is_nan() or not number else number:f}"


def divide(a: Decimal, b: Decimal) -> Decimal:
    if not (a.is_finite() and b.is_finite()):
        return Decimal(0) if a.is_finite() and b.is_infinite() else _EXACT.divide(a, b)
    if not b:
        return _NAN  # the caller's check has raised the error, or will
    (weight_a, first_a), (weight_b, first_b) = _leading_group(a), _leading_group(b)
    weight = weight_a - weight_b - (first_a <= first_b)
    scale = min(max(_SIGNIFICANT - 4 * weight, _scale(a), _scale(b)), _LARGEST_SCALE)
    longer = _EXACT.divide_int(_EXACT.scaleb(a, scale + 1), b)
    return _to_scale(decimal.ROUND_HALF_UP, _EXACT.scaleb(longer, -scale - 1), scale)


def _leading_group(number: Decimal) -> tuple[int, int]:
    if not number:
        return 0, 0
    weight = number.adjusted() // 4
    return weight, int(_EXACT.scaleb(number.copy_abs(), -4 * weight))


def _scale(number: Decimal) -> int:
    return max(0, -int(number.as_tuple().exponent))


def _to_scale(rounding: str, number: Decimal, places: Decimal | int = 0) -> Decimal:
    if not number.is_finite():
        return number
    unit = Decimal((0, (1,), -max(-2000, min(int(places), 2000))))
    return number.quantize(unit, rounding, _EXACT)


def _sign(number: Decimal) -> Decimal:
    return number if number.is_nan() else Decimal((number > 0) - (number < 0))


def _spread(numbers: list[Decimal], *, sample: bool, root: bool) -> Decimal | None:
    count = len(numbers)
    if count <= sample:
        return None
    if not all(number.is_finite() for number in numbers):
        return _NAN
    total = reduce(_EXACT.add, numbers)
    squares = reduce(_EXACT.add, (_EXACT.multiply(number, number) for number in numbers))
    excess = _EXACT.subtract(_EXACT.multiply(count, squares), _EXACT.multiply(total, total))
    if excess <= 0:
        return Decimal(0)
    variance = divide(excess, Decimal(count * (count - sample)))
    if not root:
        return variance
    scale = _scale(variance)
    longer = math.isqrt(int(_EXACT.scaleb(variance, 2 * scale + 2)))
    return _to_scale(decimal.ROUND_HALF_UP, _EXACT.scaleb(longer, -scale - 1), scale)


_SCALARS: dict[str, Callable[..., Decimal]] = {
    "+": _EXACT.add,
    "-": _EXACT.subtract,
    "*": _EXACT.multiply,
    "/": divide,
    "%": _EXACT.remainder,
    "round": partial(_to_scale, decimal.ROUND_HALF_UP),
    "trunc": partial(_to_scale, decimal.ROUND_DOWN),
    "floor": partial(_to_scale, decimal.ROUND_FLOOR),
    "ceil": partial(_to_scale, decimal.ROUND_CEILING),
    "abs": Decimal.copy_abs,
    "neg": Decimal.copy_negate,
    "sign": _sign,
    "read": lambda number: number,
}
_AGGREGATES: dict[str, Callable[[list[Decimal]], Decimal | None]] = {
    "sum": lambda numbers: reduce(_EXACT.add, numbers),
    "avg": lambda numbers: divide(reduce(_EXACT.add, numbers), Decimal(len(numbers))),
    "var_pop": partial(_spread, sample=False, root=False),
    "var_samp": partial(_spread, sample=True, root=False),
    "stddev_pop": partial(_spread, sample=False, root=True),
    "stddev_samp": partial(_spread, sample=True, root=True),
}


def prepare(connection: duckdb.DuckDBPyConnection) -> None:
    connection.execute(_KEY)
    define(connection, "numeric_apply", partial(_each_row, _apply), LOOSE)
    define(connection, "float_text", _float_texts, LOOSE)
    define(connection, "numeric_reduce", partial(_each_row, _reduce), LOOSE)


def _float_texts(floats: pa.Array) -> pa.Array:
    """The shortest digits that give each float back, laid out as PostgreSQL has them."""
    single = floats.type == pa.float32()
    exact, limit = (np.float32, 1e6) if single else (np.float64, 1e15)

    def text(number: float) -> str:
        if not math.isfinite(number):
            return written(Decimal(number))
        if not number or exact(1e-4) <= abs(number) < limit:
            return np.format_float_positional(exact(number), trim="-")
        return np.format_float_scientific(exact(number), trim="-")

    return pa.array([None if x is None else text(x) for x in floats.to_pylist()], pa.string())


def _apply(name: str, *texts: str) -> Decimal | None:
    return _SCALARS[name](*map(Decimal, texts))


def _reduce(name: str, texts: str) -> Decimal | None:
    distinct, _, name = name.rpartition(" ")
    numbers = map(Decimal, texts.split())
    return _AGGREGATES[name](list(dict.fromkeys(numbers) if distinct else numbers))


def _each_row(function: Callable[..., Any], *columns: pa.Array) -> pa.Array:
    rows = zip(*(column.to_pylist() for column in columns), strict=True)
    results = (None if None in row else function(*row) for row in rows)
    return pa.array([None if n is None else written(n) for n in results], pa.string())
