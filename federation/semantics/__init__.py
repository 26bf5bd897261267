"""The same-answer rule: each kind of site's account of what DuckDB evaluates as it does.

`translator` walks a query and asks an `account.Account` what each node means. A kind of site is
a package with one subclass of it, whose tables list the operators and functions that it vouches
for. `decimals`, `strings`, `times` and `aggregates` hold the rules that kinds share.
"""

from __future__ import annotations

from functools import cache
from importlib import import_module

from federation.semantics.protocol import GUARD, NotIdenticalError, Semantics, Translation
from federation.semantics.translations import Translations

__all__ = ["GUARD", "NotIdenticalError", "Semantics", "Translation", "semantics_of"]

_ACCOUNTS = {
    "sqlite": ("sqlite.account", "SQLite"),
    "postgresql": ("postgresql.account", "PostgreSQL"),
    "mysql": ("mysql.account", "MySQL"),
    "tap": ("tap.account", "Tap"),
    "skyserver": ("skyserver.account", "SkyServer"),
}


@cache
def semantics_of(kind: str) -> Semantics:
    module, name = _ACCOUNTS[kind]
    return Translations(getattr(import_module(f"{__name__}.{module}"), name))
