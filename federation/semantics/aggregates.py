"""Aggregates and window functions that kinds of site share."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from federation.semantics.values import BIGINT, DOUBLE, Value, converted, null
from federation.sql.tree import Window
from federation.types import ColumnType

if TYPE_CHECKING:
    from federation.semantics.account import Account, Rule

#: A result this much smaller than its terms has lost the digits that the answers must share.
_CANCELLED = "1e-6"
_ROUNDING = "floating-point rounding here depends on the order of the rows"


class Rows(NamedTuple):
    """The rows that an aggregate runs over."""

    #: Its FILTER and OVER clauses.
    suffix: str
    distinct: bool
    order: str
    window: Window | None

    def of(self, function: str, *args: str, ordered: bool = False) -> str:
        order = f" ORDER BY {self.order}" if ordered and self.order else ""
        return f"{function}({'DISTINCT ' * self.distinct}{', '.join(args)}{order}){self.suffix}"

    @property
    def sliding(self) -> bool:
        frame = self.window.frame.upper() if self.window else ""
        return bool(frame) and "UNBOUNDED PRECEDING" not in frame


def count(account: Account, rows: Rows, value: Value | None = None) -> Value:
    if value is None:
        return Value(rows.of("count", "*"), BIGINT)
    counted = account.key(value, ordered=False) if rows.distinct else account.stored(value)
    return Value(rows.of("count", counted.sql), BIGINT)


def extreme(name: str) -> Rule:
    """`min` or `max`."""

    def rule(account: Account, rows: Rows, value: Value) -> Value:
        value, rows = account.stored(value), rows._replace(distinct=False)
        key, type = account.key(value, ordered=True), account.unify([value])[0].type
        type = account.computed_type(type)
        if key is value:
            return Value(rows.of(name, value.sql), type)
        # Two opposite tie-breaks pick the same value only if no other has its key.
        sql = value.sql
        one, other = (
            rows.of(f"arg_{name}", sql, f"row({key.sql}, {sign}hash({sql}))") for sign in ("", "~")
        )
        tied = account.doubt(f"{one} <> {other}", f"the site picks one of several values as {name}")
        return Value(one, type, None, tied)

    return rule


def float_total(account: Account, rows: Rows, function: str, value: Value) -> Value:
    """`sum` or `avg` of doubles. Sites differ over infinities and overflow, so those are theirs."""
    if rows.sliding and account.slides_by_subtraction:
        account.unsure(f"{account.site} keeps the rounding of rows that have left a frame")
    sql = value.sql
    total, size = rows.of("sum", sql), rows._replace(distinct=False).of("sum", f"abs({sql})")
    # PostgreSQL's avg also sums squares, which overflow first. A NaN makes every sum NaN.
    lost = f"abs({total}) < {_CANCELLED} * {size} OR ({size} > 1e150 AND NOT isnan({size}))"
    return Value(rows.of(function, sql), DOUBLE, None, account.doubt(lost, _ROUNDING))


def spread(account: Account, rows: Rows, function: str, value: Value) -> Value:
    """A variance or a standard deviation of doubles."""
    if rows.window is not None:
        account.unsure(f"{function} over a window is left to {account.site}")
    sql = value.sql
    return Value(rows.of(function, sql), DOUBLE, None, _well_spread(account, rows, sql))


def paired(function: str) -> Rule:
    """A statistic of two columns of doubles."""

    def rule(account: Account, rows: Rows, first: Value, second: Value) -> Value:
        if rows.window is not None or rows.distinct:
            account.unsure(f"{function} is known only as a plain aggregate")
        y, x = account.double(first).sql, account.double(second).sql
        both = [f"CASE WHEN {b} IS NOT NULL THEN {a} END" for a, b in ((y, x), (x, y))]
        checks = _well_spread(account, rows, both[0]) + _well_spread(account, rows, both[1])
        pairs, sql = rows.of("regr_count", y, x), rows.of(function, y, x)
        weak = f"{pairs} > 1 AND abs({rows.of('corr', y, x)}) < 1e-3"
        if function == "regr_intercept":
            weak += f" OR abs({sql}) < 1e-3 * abs({rows.of('regr_avgy', y, x)})"
        if not function.startswith("covar"):
            # Without a spread there is no slope: NULL at the sites, NaN in DuckDB.
            flat = [rows.of("regr_sxx", y, x)] + [rows.of("regr_syy", y, x)] * (function == "corr")
            sql = f"CASE WHEN {' AND '.join(f'{s} <> 0' for s in flat)} THEN {sql} END"
        return Value(sql, DOUBLE, None, checks + account.doubt(weak, _ROUNDING))

    return rule


def percentile(account: Account, rows: Rows, value: Value, fraction: Value) -> Value:
    if rows.window is not None or not value.type.numeric:
        account.unsure("a percentile is known only as a plain aggregate of numbers")
    sql = account.double(value).sql
    result = rows.of("quantile_cont", sql, account.double(fraction).raw)
    size = rows.of("max", f"abs({sql})")
    lost = f"abs({result}) < {_CANCELLED} * {size} OR {size} > 1e150"
    return Value(result, DOUBLE, None, account.doubt(lost, "a percentile may round otherwise"))


def _well_spread(account: Account, rows: Rows, sql: str) -> tuple[str, ...]:
    size = rows.of("max", f"abs({sql})")
    width = f"{rows.of('max', sql)} - {rows.of('min', sql)}"
    narrow = f"{rows.of('count', sql)} > 1 AND {width} < 1e-5 * {size}"
    return account.doubt(f"{narrow} OR {size} > 1e70 OR ({size} > 0 AND {size} < 1e-70)", _ROUNDING)


def joined_text(
    account: Account, rows: Rows, value: Value, separator: Value | None = None
) -> Value:
    """`string_agg` and `group_concat`."""
    if not rows.order or rows.window is not None or rows.distinct:
        account.unsure("the order in which text is joined is up to the site")
    if separator is not None and not isinstance(separator.const, str):
        account.refuse("the separator of joined text must be a constant")
    value = account.text(value)
    sql = rows.of("string_agg", value.sql, separator.raw if separator else "','", ordered=True)
    return Value(sql, account.text_result([value]))


def _ranking(function: str, type: ColumnType) -> Rule:
    def rule(account: Account, rows: Rows) -> Value:
        return Value(rows.of(function), type)

    return rule


def _count_of(account: Account, value: Value, least: int) -> str:
    if type(value.const) is not int or not least <= value.const < 2**31:
        account.unsure("a window function's offset is known only as a small constant")
    return account.integer(value).sql


def _ntile(account: Account, rows: Rows, groups: Value) -> Value:
    sql = rows.of("ntile", _count_of(account, groups, 1))
    return converted(Value(sql, BIGINT), account.count_type)


def _neighbour(function: str) -> Rule:
    def rule(
        account: Account, rows: Rows, value: Value, by: Value | None = None, default: Value = _NONE
    ) -> Value:
        value, default = account.unify([account.stored(value), default])
        offset = "1" if by is None else _count_of(account, by, 0)
        sql = rows.of(function, value.sql, offset, default.sql)
        return Value(sql, account.computed_type(value.type))

    return rule


def _in_frame(function: str) -> Rule:
    def rule(account: Account, rows: Rows, value: Value, place: Value | None = None) -> Value:
        if (place is None) == (function == "nth_value"):
            account.refuse(f"{function} is not known with this number of arguments")
        value = account.unify([account.stored(value)])[0]
        places = [] if place is None else [_count_of(account, place, 1)]
        return Value(rows.of(function, value.sql, *places), account.computed_type(value.type))

    return rule


_NONE = null()

#: What every kind of site computes alike, given its own comparisons.
COMMON: dict[str, Rule] = {
    "count": count,
    "min": extreme("min"),
    "max": extreme("max"),
    **{name: _ranking(name, BIGINT) for name in ("row_number", "rank", "dense_rank")},
    **{name: _ranking(name, DOUBLE) for name in ("percent_rank", "cume_dist")},
    "ntile": _ntile,
    **{name: _neighbour(name) for name in ("lag", "lead")},
    **{name: _in_frame(name) for name in ("first_value", "last_value", "nth_value")},
}
