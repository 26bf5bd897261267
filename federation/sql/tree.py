"""A query with every name resolved: what the planner splits, and sites and the engine are given.

Invariants, which the binder sets up and every rewrite keeps:

- A source's alias is unique in the whole statement, so a `Ref` means one thing at any depth.
- Names are spelled as the catalogue spells them. Stars, CTEs, USING, ordinals and references
  to output aliases are gone. A query's output names are unique in any letter case.
- A node has no meaning of its own: `7 / 2` or `ORDER BY x` means what it means at the site.
"""

from __future__ import annotations

import typing
from dataclasses import dataclass, field
from typing import TypeAlias

from federation.catalogue import Column, SiteFunction, Table

#: The alias of the table being loaded, in a load's filter and in a derived column.
LOADED = "t"

#: Each inequality, as it reads with its operands swapped.
MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}

LiteralKind: TypeAlias = typing.Literal[
    "integer", "decimal", "float", "text", "boolean", "null", "hex", "bits", "default"
]
JoinKind: TypeAlias = typing.Literal["inner", "left", "right", "full", "cross"]


@dataclass(frozen=True, slots=True)
class Ref:
    source: str
    name: str


@dataclass(frozen=True, slots=True)
class Literal:
    """A constant as written: `1`, `1.50`, `1e3`, `'a'`, `true`, `NULL`, `0x1F`, `x'1F'`.

    A number may start with a minus sign. `hex` and `bits` keep their digits alone. `default` is
    T-SQL's `DEFAULT`, as an argument of a site function.
    """

    kind: LiteralKind
    text: str
    #: Its place among the statement's constants, for plans that are kept by template.
    slot: int | None = field(default=None, compare=False)


@dataclass(frozen=True, slots=True)
class Op:
    """An operator.

    Binary: `+ - * / % ^ || & | xor << >> = <> < <= > >=`, and `same` (IS NOT DISTINCT FROM).
    Unary: `neg ~ not`, `is null`, `is true`, `is false`. Any number: `and`, `or`.
    `regexp` (x, pattern); `between` (x, low, high); `in` (x, *values);
    `like` and `ilike` (x, pattern[, escape]).
    """

    op: str
    args: tuple[Expr, ...]


@dataclass(frozen=True, slots=True)
class Order:
    expr: Expr
    descending: bool = False
    #: None leaves the place of NULLs to the site.
    nulls_first: bool | None = None


@dataclass(frozen=True, slots=True)
class Window:
    partition_by: tuple[Expr, ...] = ()
    order_by: tuple[Order, ...] = ()
    #: In standard SQL, such as `ROWS BETWEEN 2 PRECEDING AND CURRENT ROW`; empty for the default.
    frame: str = ""


@dataclass(frozen=True, slots=True)
class Call:
    """A built-in function, by its name in `functions`. `count(*)` has no arguments."""

    name: str
    args: tuple[Expr, ...] = ()
    distinct: bool = False
    filter: Expr | None = None
    window: Window | None = None
    #: The order within an aggregate, as in `string_agg(x, ',' ORDER BY y)`.
    order_by: tuple[Order, ...] = ()


@dataclass(frozen=True, slots=True)
class SiteCall:
    """A site's own scalar function."""

    function: SiteFunction
    args: tuple[Expr, ...]


@dataclass(frozen=True, slots=True)
class When:
    condition: Expr
    result: Expr


@dataclass(frozen=True, slots=True)
class Case:
    """`CASE x WHEN y` arrives as `CASE WHEN x = y`."""

    whens: tuple[When, ...]
    default: Expr | None = None


@dataclass(frozen=True, slots=True)
class Cast:
    """To `smallint`, `integer`, `bigint`, `unsigned`, `real`, `double`, `decimal`, `text`,
    `varchar`, `char`, `boolean`, `date`, `time`, `timestamp` or `timestamptz`."""

    arg: Expr
    to: str
    params: tuple[int, ...] = ()


@dataclass(frozen=True, slots=True)
class Collate:
    arg: Expr
    collation: str


@dataclass(frozen=True, slots=True)
class Interval:
    """`INTERVAL '3' month`: an integer amount of year, month, day, hour, minute or second."""

    amount: int
    unit: str


@dataclass(frozen=True, slots=True)
class Nested:
    """A query as a value: `(q)`, `EXISTS (q)`, `x IN (q)`, `x op ANY (q)`, `x op ALL (q)`."""

    kind: typing.Literal["scalar", "exists", "in", "any", "all"]
    query: Query
    operand: Expr | None = None
    op: str = ""


@dataclass(frozen=True, slots=True)
class Output:
    """An output column, counted from 0, in a set operation's ORDER BY."""

    index: int


@dataclass(frozen=True, slots=True)
class GroupingSets:
    """The only key of a GROUP BY that has several sets. `grouping(…)` tells their rows apart."""

    keys: tuple[Expr, ...]
    #: Each set, by its keys' places.
    sets: tuple[tuple[int, ...], ...]
    #: Whether the mediator must do the grouping, because a site of the statement could not.
    local: bool = False


@dataclass(frozen=True, slots=True)
class Scan:
    table: Table
    alias: str


@dataclass(frozen=True, slots=True)
class FunctionScan:
    """A site's table-valued function."""

    function: SiteFunction
    args: tuple[Expr, ...]
    alias: str


@dataclass(frozen=True, slots=True)
class Derived:
    query: Query
    alias: str
    #: Whether it may refer to what stands before it in the FROM clause.
    lateral: bool = False


@dataclass(frozen=True, slots=True)
class Input:
    """Rows known by name: a sub-query's result, an upload, or a recursive query's own rows.

    Rows that the mediator holds have the Arrow types of `columns`.
    """

    name: str
    alias: str
    columns: tuple[Column, ...] = ()


@dataclass(frozen=True, slots=True)
class Join:
    kind: JoinKind
    left: FromItem
    right: FromItem
    on: Expr | None = None


@dataclass(frozen=True, slots=True)
class Item:
    name: str
    expr: Expr


@dataclass(frozen=True, slots=True)
class Select:
    items: tuple[Item, ...]
    source: FromItem | None = None
    where: Expr | None = None
    group_by: tuple[Expr, ...] = ()
    having: Expr | None = None
    distinct: bool = False
    order_by: tuple[Order, ...] = ()
    limit: Literal | None = None
    offset: Literal | None = None


@dataclass(frozen=True, slots=True)
class SetOp:
    op: typing.Literal["union", "intersect", "except"]
    all: bool
    left: Query
    right: Query
    order_by: tuple[Order, ...] = ()
    limit: Literal | None = None
    offset: Literal | None = None


@dataclass(frozen=True, slots=True)
class Recursive:
    """All rows of `WITH RECURSIVE name AS (body)`; `body` reads itself as `Input(name)`."""

    name: str
    body: SetOp


Expr: TypeAlias = (
    Ref
    | Literal
    | Op
    | Call
    | SiteCall
    | Case
    | Cast
    | Collate
    | Interval
    | Nested
    | Output
    | GroupingSets
)
Leaf: TypeAlias = Scan | FunctionScan | Derived | Input
FromItem: TypeAlias = Leaf | Join
Query: TypeAlias = Select | SetOp | Recursive
Node: TypeAlias = Expr | FromItem | Query | Item | Order | Window | When

NULL = Literal("null", "NULL")
TRUE = Literal("boolean", "true")
FALSE = Literal("boolean", "false")


def number(value: int | float) -> Literal:
    """The literal for a finite number; a float is written with an exponent, so it stays one."""
    if isinstance(value, int):
        return Literal("integer", str(value))
    text = repr(float(value))
    return Literal("float", text if "e" in text else f"{text}e0")


def output_items(query: Query) -> tuple[Item, ...]:
    """The items of the first SELECT, which name the result's columns."""
    while not isinstance(query, Select):
        query = query.left if isinstance(query, SetOp) else query.body
    return query.items


def output_names(query: Query) -> tuple[str, ...]:
    return tuple(item.name for item in output_items(query))
