"""A site's connections, shared among queries."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, Generic, Protocol, TypeVar, cast

from sqlalchemy import exc
from sqlalchemy.pool import QueuePool

from federation.io_context import Cancellation

#: The longest that any wait goes without looking for a cancellation, in seconds.
POLL = 0.05


class Closeable(Protocol):
    def close(self) -> None: ...


S = TypeVar("S", bound=Closeable)


class Pool(Generic[S]):
    """Sessions connect on first use, so that a request pays for the login and can cancel it."""

    def __init__(self, new_session: Callable[[], S], size: int) -> None:
        # Last in, first out: a warm connection costs no bytes to set up.
        self._pool = QueuePool(
            cast(Any, new_session),
            pool_size=max(1, size),
            max_overflow=0,
            timeout=POLL,
            use_lifo=True,
            reset_on_return=None,
        )
        self._closed = False

    @contextmanager
    def session(self, cancellation: Cancellation) -> Iterator[S]:
        held = None
        while held is None:
            cancellation.check()
            with suppress(exc.TimeoutError):
                held = self._pool.connect()
        session = cast(S, held.dbapi_connection)
        try:
            yield session
        finally:
            if self._closed:
                session.close()
            held.close()

    def close(self) -> None:
        """Close the idle sessions now, and the busy ones as they come back."""
        self._closed = True
        self._pool.dispose()
