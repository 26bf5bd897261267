"""Bounds on the memory that requests' bodies take: each one, those of one user, and all.

A body stays in memory until its request ends, so a large one waits for room before it is read.
"""

from __future__ import annotations

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web

from federation.errors import BusyError
from mediator.core import Mediator

#: A body up to this size is not counted.
_SMALL = 65_536
#: The room for all bodies, and for one user's, in times the largest body.
_ROOM, _USER_ROOM = 2.5, 1.5
_POLL = 0.05


def largest_body(mediator: Mediator) -> int:
    """In bytes, after any decompression."""
    return min(mediator.settings.service.max_upload, mediator.budget.query_memory)


def is_large(request: web.Request) -> bool:
    return request.body_exists and (_stated_size(request) or _SMALL + 1) > _SMALL


class BodyRoom:
    def __init__(self, mediator: Mediator) -> None:
        self._mediator = mediator
        #: By the request's id: it, and its user's account.
        self._held: dict[int, tuple[web.Request, str]] = {}

    @asynccontextmanager
    async def reserved(self, request: web.Request, account: str) -> AsyncIterator[None]:
        seconds = self._mediator.settings.service.max_wait
        deadline = time.monotonic() + seconds
        while not self._fits(request, account):
            if time.monotonic() > deadline:
                message = f"other uploads left no room for this one within {seconds:g} s"
                raise BusyError(f"{message}; try again shortly")
            await asyncio.sleep(_POLL)
        self._held[id(request)] = request, account
        try:
            yield
        finally:
            del self._held[id(request)]

    def _fits(self, request: web.Request, account: str) -> bool:
        largest = largest_body(self._mediator)

        def size(each: web.Request) -> int:
            known = each.content.total_bytes if each.content.is_eof() else _stated_size(each)
            return min(known or largest, largest)

        held = [(size(each), owner) for each, owner in (*self._held.values(), (request, account))]
        own = sum(taken for taken, owner in held if owner == account)
        return sum(taken for taken, _ in held) <= _ROOM * largest and own <= _USER_ROOM * largest


def _stated_size(request: web.Request) -> int | None:
    return None if "Content-Encoding" in request.headers else request.content_length
