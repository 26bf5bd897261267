"""Messages as JSON. What a peer sends must have just the shape of its dataclass."""

from __future__ import annotations

import json
import sys
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from enum import StrEnum
from functools import cache
from types import UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

from mediator.sources.peers.messages import Signed

T = TypeVar("T")

#: Bytes of one message.
LONGEST = 4_000_000
#: No size, count, time or cost comes near this, and sums of such numbers stay finite.
_LARGEST = 1e15


class PeerError(Exception):
    """A peer cannot be used: it is down, refuses, or sends what it should not."""


def encode(message: object) -> bytes:
    return json.dumps(message, default=_fields, separators=(",", ":")).encode()


def decode(kind: type[T], data: bytes) -> T:
    try:
        message: T = _reader(kind)(json.loads(data))  # type: ignore[arg-type]
    except (ValueError, RecursionError) as error:
        raise PeerError(f"it sent a malformed {kind.__name__} ({str(error)[:100]})") from None
    return message


def _fields(message: Any) -> dict[str, object]:
    values = ((each, getattr(message, each.name)) for each in fields(message))
    return {each.name: value for each, value in values if value != each.default}


@cache
def _reader(kind: Any) -> Callable[[Any], Any]:
    origin, args = get_origin(kind), get_args(kind)
    if origin in (UnionType, Union):
        some = _reader(args[0])
        return lambda value: None if value is None else some(value)
    if origin is tuple:
        item = _reader(args[0])
        return lambda value: tuple(map(item, _exactly(list, value)))
    if origin is dict:
        entry = _reader(args[1])
        return lambda value: {key: entry(each) for key, each in _exactly(dict, value).items()}
    if kind is Signed:
        return lambda value: _number(float, value, -sys.float_info.max, sys.float_info.max)
    if is_dataclass(kind):
        return _record(kind)
    if issubclass(kind, StrEnum):
        return lambda value: kind(_exactly(str, value))
    if kind in (int, float):
        return lambda value: _number(kind, value)
    return lambda value: _exactly(kind, value)


def _record(kind: Any) -> Callable[[Any], Any]:
    readers = {name: _reader(hint) for name, hint in get_type_hints(kind).items()}

    def read(value: Any) -> Any:
        given = _exactly(dict, value)
        # Fields that a later release of the same version adds are passed over.
        known = {name: readers[name](each) for name, each in given.items() if name in readers}
        try:
            return kind(**known)
        except TypeError:
            raise ValueError("a field is missing") from None

    return read


def _number(kind: type, value: Any, least: float = 0, most: float = _LARGEST) -> Any:
    if type(value) not in (int, kind) or not least <= value <= most:
        raise ValueError("a number is out of range")
    return kind(value)


def _exactly(kind: type, value: Any) -> Any:
    if type(value) is not kind:
        raise ValueError(f"{kind.__name__} expected")
    return value
