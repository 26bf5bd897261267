"""MariaDB's arithmetic. Overflow is an error; division by zero and a bad argument give NULL."""

from __future__ import annotations

import math

from federation.semantics import aggregates, decimals, times
from federation.semantics.account import Account, Rule
from federation.semantics.aggregates import Rows
from federation.semantics.mysql.coercion import (
    MORE_PLACES,
    as_bits,
    as_double,
    as_number,
    divide_exactly,
    has_its_places,
    places_of,
    round_exactly,
    with_places,
)
from federation.semantics.values import (
    BIGINT,
    DATE,
    DOUBLE,
    INTERVAL,
    MAX_DIGITS,
    UNSIGNED,
    Value,
    called,
    computed,
    converted,
    duck,
    floating,
    null_if,
    to_even,
)
from federation.types import Kind

_OVERFLOW = "DOUBLE value is out of range"


def arithmetic(op: str) -> Rule:
    def rule(account: Account, left: Value, right: Value) -> Value:
        if left.type is INTERVAL or right.type is INTERVAL:
            return _shifted(account, op, left, right)
        a, b = as_number(account, left), as_number(account, right)
        if a.kind is Kind.FLOAT or b.kind is Kind.FLOAT:
            return _of_doubles(account, op, a, b)
        if op == "/":
            return divide_exactly(account, a, b)
        if op == "%" and not b.const:
            b = b.checked(null_if(f"{b.raw} = 0"))
        if a.kind is Kind.INTEGER and b.kind is Kind.INTEGER:
            unsigned = a.type.unsigned or (b.type.unsigned and op != "%")
            type = UNSIGNED if unsigned else BIGINT
            # In 128 bits, the cast back is the one place that can overflow.
            x, y = (f"{value.raw}::HUGEINT" for value in (a, b))
            return computed(f"CAST({x} {op} {y} AS {duck(type)})", type, a, b)
        if op == "*" and (a.type.scale or 0) + (b.type.scale or 0) > decimals.MAX_SCALE:
            account.refuse("a product has too many places for the cache's decimals")
        result = decimals.arithmetic(op, a, b)
        if op != "%":
            return result
        reason = "MariaDB's remainder can be a negative zero, which is less than zero"
        return result.checked(account.doubt(f"{a.raw} < 0 AND {result.raw} = 0", reason))

    return rule


def _of_doubles(account: Account, op: str, a: Value, b: Value) -> Value:
    places = places_of(a, b)
    if places is not None and op == "/":
        places += MORE_PLACES
    x, y = as_double(account, a), as_double(account, b)
    if op in "/%" and not y.const:
        y = y.checked(null_if(f"{y.raw} = 0"))
    result = computed(f"({x.raw} {op} {y.raw})", with_places(places), x, y)
    small = any(v.type.bits == 32 or v.kind is not Kind.FLOAT for v in (a, b))
    if op == "%" or (op in "+-" and small):
        return result
    return result.checked(account.fault(f"isinf({result.raw})", _OVERFLOW))


def _shifted(account: Account, op: str, left: Value, right: Value) -> Value:
    result = times.shifted(account, op, left, right)
    moment, step = (right, left) if left.type is INTERVAL else (left, right)
    whole_days = moment.kind is Kind.DATE and step.const.unit in ("year", "month", "day")
    return converted(result, DATE) if whole_days else times.local(account, result)


def signed(function: str) -> Rule:
    """`abs` or `-`."""

    def rule(account: Account, value: Value) -> Value:
        number = as_number(account, value)
        if number.kind is Kind.DECIMAL:
            return decimals.signed(function, number)
        if number.kind is Kind.FLOAT:
            x = as_double(account, number)
            return computed(f"({function}({x.raw}))", with_places(number.type.scale), x)
        type = UNSIGNED if number.type.unsigned and function == "abs" else BIGINT
        return computed(f"CAST({function}({number.raw}::HUGEINT) AS {duck(type)})", type, number)

    return rule


def bitwise(op: str) -> Rule:
    def rule(account: Account, left: Value, right: Value) -> Value:
        a, b = as_bits(account, left), as_bits(account, right)
        if op == "xor":
            return called("xor", UNSIGNED, a, b)
        if op in "&|":
            return computed(f"({a.raw} {op} {b.raw})", UNSIGNED, a, b)
        moved = f"({a.raw}::UHUGEINT {op} {b.raw}::UHUGEINT) & {2**64 - 1}::UHUGEINT"
        sql = f"CASE WHEN {b.raw} >= 64 THEN {a.raw} & 0::UBIGINT ELSE CAST({moved} AS UBIGINT) END"
        return computed(sql, UNSIGNED, a, b)

    return rule


def invert(account: Account, value: Value) -> Value:
    bits = as_bits(account, value)
    return computed(f"(~{bits.raw})", UNSIGNED, bits)


def maths(name: str, domain: str = "", *, formula: str = "", overflows: bool = False) -> Rule:
    """A function of a double, NULL where the condition `domain` on `{x}` fails."""

    def rule(account: Account, value: Value) -> Value:
        x = as_double(account, value)
        result = computed((formula or f"{name}({{x}})").format(x=x.raw), DOUBLE, x)
        if domain:
            result = result.checked(null_if(f"NOT ({domain.format(x=x.raw)})"))
        return result.checked(account.fault(f"isinf({result.raw})", _OVERFLOW) * overflows)

    return rule


def log(account: Account, first: Value, second: Value | None = None) -> Value:
    ln = maths("ln", "{x} > 0")
    if second is None:
        return ln(account, first)
    return _of_doubles(account, "/", ln(account, second), ln(account, first))


def power(account: Account, base: Value, exponent: Value) -> Value:
    result = called("pow", DOUBLE, as_double(account, base), as_double(account, exponent))
    return result.checked(account.fault(f"NOT isfinite({result.raw})", _OVERFLOW))


def atan2(account: Account, y: Value, x: Value) -> Value:
    return called("atan2", DOUBLE, as_double(account, y), as_double(account, x))


def pi(account: Account) -> Value:
    return floating(math.pi, with_places(6))


def sign(account: Account, value: Value) -> Value:
    number = as_number(account, value)
    return computed(f"CAST(sign({number.raw}) AS BIGINT)", BIGINT, number)


def rounding(name: str) -> Rule:
    """`round`, `trunc`, `floor` or `ceil`."""

    def rule(account: Account, value: Value, digits: Value | None = None) -> Value:
        number, places = as_number(account, value), 0 if digits is None else digits.const
        if digits is not None and name in ("floor", "ceil"):
            account.refuse(f"{name} takes one argument")
        if type(places) is not int or abs(places) > 18:
            account.refuse(f"{name} is known for a small constant number of places")
        if number.kind is Kind.FLOAT:
            return _round_double(name, as_double(account, number), places)
        if number.kind is Kind.INTEGER and places >= 0:
            return number
        result = round_exactly(decimals.as_decimal(number), places, name)
        if number.kind is Kind.INTEGER:
            return converted(result, UNSIGNED if number.type.unsigned else BIGINT)
        if name in ("floor", "ceil"):
            # An integer or a decimal, by a precision that is not tracked to the digit.
            return converted(result, BIGINT)
        return result

    return rule


def _round_double(name: str, x: Value, places: int) -> Value:
    unit = f"1e{abs(places)}"
    there, back = ("*", "/") if places >= 0 else ("/", "*")
    scaled = f"({x.raw} {there} {unit})" if places else x.raw
    whole = to_even(scaled) if name == "round" else f"{name}({scaled})"
    if places:
        whole = f"CASE WHEN isinf({scaled}) THEN {x.raw} ELSE {whole} {back} {unit} END"
    return computed(whole, with_places(max(0, places)), x)


def total(name: str) -> Rule:
    """`sum` or `avg`."""

    def rule(account: Account, rows: Rows, value: Value) -> Value:
        number = as_number(account, value)
        if number.kind is Kind.FLOAT:
            places = number.type.scale
            if places or (places == 0 and name == "avg"):
                account.unsure(f"MariaDB rounds this {name} to a number of places as it goes")
            summed = aggregates.float_total(account, rows, name, as_double(account, number))
            return summed._replace(type=with_places(places))
        type = decimals.fixed(MAX_DIGITS, number.type.scale or 0)
        result = Value(f"CAST({rows.of('sum', number.sql)} AS {duck(type)})", type)
        if name == "sum":
            return result
        count = Value(rows.of("count", number.sql), BIGINT)
        return divide_exactly(account, result, count, settled=has_its_places(number))

    return rule


def spread(name: str) -> Rule:
    def rule(account: Account, rows: Rows, value: Value) -> Value:
        number = as_number(account, value)
        if places_of(number) is not None or rows.distinct:
            account.unsure(f"MariaDB rounds this {name} to a number of places")
        return aggregates.spread(account, rows, name, as_double(account, number))

    return rule


def share_of_rows(name: str) -> Rule:
    """`percent_rank` or `cume_dist`, which MariaDB stores to ten places."""

    def rule(account: Account, rows: Rows) -> Value:
        return Value(f"({to_even(f'({rows.of(name)} * 1e10)')} / 1e10)", with_places(10))

    return rule


def of_bits(name: str, if_none: int) -> Rule:
    def rule(account: Account, rows: Rows, value: Value) -> Value:
        if rows.window is not None or rows.distinct:
            account.unsure(f"{name} is known only as a plain aggregate")
        bits = rows.of(name, as_bits(account, value).sql)
        return Value(f"coalesce({bits}, {if_none}::UBIGINT)", UNSIGNED)

    return rule
