"""The kinds of site. Each is declared here, once: its URLs, its classes and how its SQL behaves.

Other code asks `KINDS[name]` for an ability, and never tests the name. Classes are given as
`module:Class` and imported on first use, since the drivers are slow to load.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from federation.errors import SettingsError
from federation.types import NONDETERMINISTIC, ColumnType


@dataclass(frozen=True, slots=True)
class ColumnNaming:
    """How a kind of site names the columns of a result."""

    #: When an unquoted alias is put in lower case.
    folds_aliases: Literal["never", "in its own dialect", "always"] = "never"
    #: When a column is named as the statement spells it, and not as the catalogue does.
    as_written: Literal["never", "in sub-selects", "always"] = "never"
    #: The name of an expression that calls no function.
    unnamed: str = "?column?"
    #: Whether an expression is named by its own text, and how.
    by_text: Literal["no", "with comments", "unquoted"] = "no"


@dataclass(frozen=True, slots=True)
class SiteKind:
    """All that tells one kind of site from another."""

    #: Also the scheme of its URLs, beside `other_schemes`.
    name: str
    #: Its `Site`, its `TransferModel` and its `Dialect`.
    adapter: str
    transfer_model: str
    semantics: str
    #: The dialect of statements that it speaks itself.
    dialect: str
    naming: ColumnNaming
    other_schemes: tuple[str, ...] = ()
    #: Its `verbatim.Checker`. Without one, no statement goes to it as written.
    checker: str = ""
    #: Whether it may read `"name"` as text.
    double_quoted_text: bool = False
    #: SQLAlchemy's name for a database's driver, and a server's usual port.
    driver: str = ""
    port: int | None = None
    #: Whether its URL names a local file, and not a host.
    is_file: bool = False
    #: Whether it is an HTTP archive, which sends nothing until a result is whole.
    is_archive: bool = False
    #: Whether its catalogue gives VOTable's types, which can be passed on as they are.
    votable_types: bool = False
    #: Whether each site may give a meaning of its own to comparisons of text, and to geometry.
    own_comparisons: bool = False
    #: Whether it rounds the numbers of a statement that goes as written.
    rounds_numbers: bool = False
    #: Whether text of a type equals only itself.
    compares_bytes: Callable[[ColumnType], bool] = lambda text: False
    #: Whether equal texts are spelled alike, and else whether `hex` can tell them apart.
    exact_text_groups: bool = False
    has_hex: bool = False
    #: Whether text that comes from no column has the database's collation.
    database_collation: bool = False
    #: Whether a decimal with no declared scale keeps each value's own, as in 1 and 1.0.
    varying_scale: bool = False
    #: Whether each number is an integer or a double whatever its column says, as in SQLite.
    #: There are no decimals then, and a cast to an integer truncates.
    dynamic_typing: bool = False
    #: Whether `/` on integers gives a decimal, of which it computes more digits than it sends.
    decimal_quotients: bool = False
    #: Whether `mod` takes doubles.
    float_mod: bool = False
    #: Whether `random()` is any 64-bit integer, and not a number from 0 to 1.
    integer_random: bool = False
    #: Whether it has `GROUPING SETS`.
    grouping_sets: bool = False
    #: Whether joins and set operations have no precedence, and USING moves no column.
    left_to_right: bool = False


_LOOSE = re.compile(f"icu|{NONDETERMINISTIC}", re.IGNORECASE)
_DECLARED = (
    SiteKind(
        "sqlite",
        adapter="federation.sites.sqlite.site:SqliteSite",
        transfer_model="federation.sites.sqlite.transfer:SqliteTransfer",
        semantics="federation.semantics.sqlite.dialect:SqliteDialect",
        dialect="sqlite",
        naming=ColumnNaming(as_written="in sub-selects", by_text="with comments"),
        checker="federation.sites.sqlite.checker:check",
        double_quoted_text=True,
        driver="sqlite",
        is_file=True,
        compares_bytes=lambda text: text.collation.upper() in ("", "BINARY"),
        has_hex=True,
        dynamic_typing=True,
        float_mod=True,
        integer_random=True,
        left_to_right=True,
    ),
    SiteKind(
        "postgresql",
        adapter="federation.sites.postgresql.site:PostgresSite",
        transfer_model="federation.sites.postgresql.transfer:PostgresTransfer",
        semantics="federation.semantics.postgresql.dialect:PostgresDialect",
        dialect="postgresql",
        naming=ColumnNaming(folds_aliases="in its own dialect"),
        other_schemes=("postgres",),
        checker="federation.sites.postgresql.checker:check",
        driver="postgresql+psycopg",
        port=5432,
        compares_bytes=lambda text: not text.padded and not _LOOSE.search(text.collation),
        exact_text_groups=True,
        database_collation=True,
        varying_scale=True,
        grouping_sets=True,
    ),
    SiteKind(
        "mysql",
        adapter="federation.sites.mysql.site:MysqlSite",
        transfer_model="federation.sites.mysql.transfer:MysqlTransfer",
        semantics="federation.semantics.mysql.dialect:MysqlDialect",
        dialect="mysql",
        naming=ColumnNaming(as_written="always", by_text="unquoted"),
        other_schemes=("mariadb",),
        checker="federation.sites.mysql.checker:check",
        double_quoted_text=True,
        driver="mysql+pymysql",
        port=3306,
        has_hex=True,
        decimal_quotients=True,
        float_mod=True,
    ),
    SiteKind(
        "tap",
        adapter="federation.sites.tap.site:TapSite",
        transfer_model="federation.sites.tap.transfer:TapTransfer",
        semantics="federation.semantics.tap.dialect:TapDialect",
        dialect="adql",
        naming=ColumnNaming(folds_aliases="always", unnamed="expr"),
        is_archive=True,
        votable_types=True,
        own_comparisons=True,
        checker="federation.sites.tap.checker:check",
    ),
    SiteKind(
        "skyserver",
        adapter="federation.sites.skyserver.site:SkyServerSite",
        transfer_model="federation.sites.skyserver.transfer:SkyServerTransfer",
        semantics="federation.semantics.skyserver.dialect:SkyServerDialect",
        dialect="tsql",
        naming=ColumnNaming(as_written="always", unnamed="expr"),
        is_archive=True,
        rounds_numbers=True,
        checker="federation.sites.skyserver.checker:check",
    ),
)
KINDS = {kind.name: kind for kind in _DECLARED}
#: The kind whose rules apply to a query that spans sites of several kinds.
STANDARD = KINDS["postgresql"]


def kind_of(url: str) -> SiteKind:
    """The kind of site that a URL names. No message repeats it, since it may hold a password."""
    scheme = re.match(r"(\w+)(\+\w+)?://", url)
    for kind in KINDS.values():
        if scheme and scheme[1].lower() in (kind.name, *kind.other_schemes):
            return kind
    problem = f"unknown URL scheme {scheme[1]}" if scheme else "the URL has no scheme"
    *starts, last = (f"{k.name}{'+https' * k.is_archive}://{'/' * k.is_file}" for k in _DECLARED)
    raise SettingsError(f"{problem}; start it with {', '.join(starts)} or {last}")
