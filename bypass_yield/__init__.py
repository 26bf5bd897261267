"""A caching SQL mediator for scientific database federations.

>>> import bypass_yield
>>> with bypass_yield.connect("federation.toml") as federation:  # or a service's URL
...     stars = federation.query("SELECT TOP 5 ra, dec FROM Star").to_pandas()
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

from bypass_yield._shadowed import load_apart

load_apart(
    ("federation", "mediator"),
    [f"{__name__}.{module}" for module in ("async_connection", "local", "remote")],
)

from federation.errors import (  # noqa: E402
    AccessError,
    BusyError,
    BypassYieldError,
    CacheError,
    CancelledError,
    InputError,
    QueryError,
    SettingsError,
    SiteError,
)

if TYPE_CHECKING:
    from bypass_yield.async_connection import AsyncConnection, connect_async
    from bypass_yield.connection import Connection, connect
    from bypass_yield.result import Cost, Result

__all__ = [
    "AccessError",
    "AsyncConnection",
    "BusyError",
    "BypassYieldError",
    "CacheError",
    "CancelledError",
    "Connection",
    "Cost",
    "InputError",
    "QueryError",
    "Result",
    "SettingsError",
    "SiteError",
    "connect",
    "connect_async",
]

# These need pyarrow, which `bypass-yield --help` should not wait for.
_HOMES = {
    **dict.fromkeys(("AsyncConnection", "connect_async"), "async_connection"),
    **dict.fromkeys(("Connection", "connect"), "connection"),
    **dict.fromkeys(("Cost", "Result"), "result"),
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
