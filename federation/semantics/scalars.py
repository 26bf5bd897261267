"""Scalar functions that kinds of site share: choices among values, and distance on the sky."""

from __future__ import annotations

import math

from federation.semantics.dialect import Dialect, Rule
from federation.semantics.values import DATE, DOUBLE, ZONED, Value, called, computed, floating, null
from federation.types import ColumnType


def coalesce(dialect: Dialect, first: Value, *rest: Value) -> Value:
    values = dialect.unify([first, *rest])
    return Value(f"coalesce({', '.join(value.sql for value in values)})", values[0].type)


def nullif(dialect: Dialect, value: Value, other: Value) -> Value:
    return dialect.choose([dialect.compare("=", value, other).sql], [null(), value])


def best_of(
    function: str,
    *,
    skips_nulls: bool,
    last_wins: bool = False,
    compared_as: ColumnType | None = None,
) -> Rule:
    """`greatest` or `least`. Among equal values the first is the result, unless `last_wins`."""

    def rule(dialect: Dialect, first: Value, *rest: Value) -> Value:
        values = dialect.unify([first, *rest])
        compared = [v._replace(type=compared_as) for v in values] if compared_as else values
        keys = [dialect.key(value, ordered=True) for value in compared]
        if all(key is value for key, value in zip(keys, compared, strict=True)):
            sql = f"{function}({', '.join(value.sql for value in values)})"
        else:
            step = 1 if last_wins == (function == "greatest") else -1
            entries = (
                f"CASE WHEN {value.sql} IS NOT NULL THEN"
                f" {{'key': {key.sql}, 'place': {step * n}, 'value': {value.sql}}} END"
                for n, (key, value) in enumerate(zip(keys, values, strict=True))
            )
            sql = f"({function}({', '.join(entries)})).value"
        if not skips_nulls:
            known = " AND ".join(f"{value.sql} IS NOT NULL" for value in values)
            sql = f"CASE WHEN {known} THEN {sql} END"
        return Value(sql, values[0].type)

    return rule


def atan2(dialect: Dialect, y: Value, x: Value) -> Value:
    return called("atan2", DOUBLE, dialect.double(y), dialect.double(x))


def pi(dialect: Dialect) -> Value:
    return floating(math.pi)


def sky_distance(dialect: Dialect, ra1: Value, dec1: Value, ra2: Value, dec2: Value) -> Value:
    """`geometry.spell_out_distance`, step for step, with one check on each angle."""
    angles = [dialect.double(value) for value in (ra1, dec1, ra2, dec2)]
    a1, d1, a2, d2 = (f"radians({angle.raw})" for angle in angles)
    along, across = (f"pow(sin(({p} - {q}) / 2), 2)" for p, q in ((d1, d2), (a1, a2)))
    haversine = f"({along} + cos({d1}) * cos({d2}) * {across})"
    arc = f"(2 * atan2(sqrt(abs({haversine})), sqrt(abs(1 - {haversine}))))"
    distance = computed(dialect.degrees.format(arc), DOUBLE, *angles)
    for angle in angles:
        if angle.const is None or not (angle.const == 0 or 1e-100 < abs(angle.const) < 1e100):
            odd = f"isinf({angle.raw}) OR ({angle.raw} <> 0 AND abs({angle.raw}) < 1e-100)"
            distance = distance.checked(dialect.doubt(odd, "an angle is infinite or all but zero"))
    return distance


#: Evaluated by the mediator when they stand at the top of a cross-site query.
VOLATILE: dict[str, Rule] = {
    "random": lambda _: Value("random()", DOUBLE),
    **dict.fromkeys(("now", "current_timestamp"), lambda _: Value("now()", ZONED)),
    "current_date": lambda _: Value("CAST(timezone('UTC', now()) AS DATE)", DATE),
}
