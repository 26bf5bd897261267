"""SQLite's maths functions, for builds that were compiled without them."""

from __future__ import annotations

import sqlite3
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np


def _logarithm(log: Callable[[float], Any]) -> Callable[[float], Any]:
    return lambda x: log(x) if x > 0 else np.nan


_UNARY = "acos acosh asin asinh atan atanh cos cosh degrees exp radians sin sinh sqrt tan tanh"
_ROUNDING = ("ceil", "floor", "trunc")
_FUNCTIONS: dict[tuple[str, int], Callable[..., Any]] = {
    **{(name, 1): getattr(np, name) for name in (*_UNARY.split(), *_ROUNDING)},
    ("ln", 1): _logarithm(np.log),
    ("log", 1): _logarithm(np.log10),
    ("log10", 1): _logarithm(np.log10),
    ("log2", 1): _logarithm(np.log2),
    ("log", 2): lambda base, x: np.log(x) / np.log(base) if base > 1 and x > 0 else np.nan,
    ("atan2", 2): np.atan2,
    ("mod", 2): np.fmod,
    ("power", 2): np.power,
    ("pi", 0): lambda: np.pi,
}


def register_maths(connection: sqlite3.Connection) -> None:
    for (name, count), function in _FUNCTIONS.items():
        call = partial(_call, function, name in _ROUNDING)
        connection.create_function(name, count, call, deterministic=True)


def _call(function: Callable[..., Any], keeps_integers: bool, *args: Any) -> float | None:
    """What is not a number gives NULL; so does NaN, which SQLite itself turns into NULL."""
    if keeps_integers and isinstance(args[0], int):
        return args[0]
    try:
        numbers = [float(arg) for arg in args]
    except (TypeError, ValueError):
        return None
    with np.errstate(all="ignore"):
        return float(function(*numbers))
