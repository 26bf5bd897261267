"""PostgreSQL's aggregates. Those of integers and numerics are exact."""

from __future__ import annotations

from federation.semantics import aggregates, decimals
from federation.semantics.account import Account, Rule
from federation.semantics.aggregates import Rows
from federation.semantics.postgresql.coercion import UNKNOWN, applied, as_loose, as_number
from federation.semantics.postgresql.numbers import fit_together
from federation.semantics.values import (
    BIGINT,
    BOOLEAN,
    LOOSE,
    MAX_DIGITS,
    NULL,
    REAL,
    Value,
    converted,
    duck,
    is_loose,
    listed,
)
from federation.types import Kind


def _summand(account: Account, value: Value) -> Value:
    if value.type is NULL or value.type is UNKNOWN:
        account.unsure("an aggregate's argument has no type")
    return as_number(account, value)


def _reduced(account: Account, rows: Rows, name: str, number: Value) -> Value:
    if rows.distinct and is_loose(number.type):
        account.unsure(f"{name} of distinct numerics whose scales differ")
        name = f"distinct {name}"
    joined = rows.of("string_agg", as_loose(number).sql, "' '")
    return Value(f"numeric_reduce('{name}', {joined})", LOOSE)


def total(name: str) -> Rule:
    """`sum` or `avg`."""

    def rule(account: Account, rows: Rows, value: Value) -> Value:
        number = _summand(account, value)
        if number.kind is Kind.FLOAT:
            result = aggregates.float_total(account, rows, name, account.double(number))
            if name == "avg" or number.type.bits == 64:
                return result
            account.unsure("a sum of reals is rounded at each row; cast them to double precision")
            return converted(result, REAL)
        if number.kind is Kind.DECIMAL and not fit_together(account, [number]):
            return _reduced(account, rows, name, number)
        narrow = number.kind is Kind.INTEGER and number.type.bits < 64
        type = BIGINT if narrow else decimals.fixed(MAX_DIGITS, number.type.scale or 0)
        result = Value(f"CAST({rows.of('sum', number.sql)} AS {duck(type)})", type)
        if name == "sum":
            return result
        return applied("/", result, Value(rows.of("count", number.sql), BIGINT))

    return rule


def spread(name: str) -> Rule:
    def rule(account: Account, rows: Rows, value: Value) -> Value:
        number = _summand(account, value)
        if number.kind is Kind.FLOAT:
            return aggregates.spread(account, rows, name, account.double(number))
        return _reduced(account, rows, name, number)

    return rule


def of_kind(name: str, kind: Kind) -> Rule:
    """`bool_and`, `bit_or` and their like."""

    def rule(account: Account, rows: Rows, value: Value) -> Value:
        if value.kind is not kind:
            account.unsure(f"{name} is applied to {listed([value])}")
            value = converted(value, BOOLEAN if kind is Kind.BOOLEAN else BIGINT)
        return Value(rows.of(name, value.sql), value.type)

    return rule


def extreme(name: str) -> Rule:
    def rule(account: Account, rows: Rows, value: Value) -> Value:
        if value.kind in (Kind.BOOLEAN, Kind.BINARY):
            account.unsure(f"PostgreSQL has no {name} of {listed([value])}")
        return aggregates.extreme(name)(account, rows, value)

    return rule


def string_agg(account: Account, rows: Rows, value: Value, separator: Value) -> Value:
    return aggregates.joined_text(account, rows, value, separator)
