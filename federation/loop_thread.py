"""The way from blocking code to an event loop, for clients that are built on aiohttp."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from typing import Any, TypeVar

from federation.io_context import Cancellation

T = TypeVar("T")


class LoopThread:
    """An event loop on a thread of its own, which starts when it is first needed."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._running: tuple[asyncio.AbstractEventLoop, threading.Thread] | None = None
        self._lock = threading.Lock()

    def run(self, work: Coroutine[Any, Any, T], cancellation: Cancellation) -> T:
        """Wait for the work. It raises `concurrent.futures.CancelledError` if `close` ends it."""
        with self._lock:
            if self._running is None:
                loop = asyncio.new_event_loop()
                thread = threading.Thread(target=loop.run_forever, name=self._name, daemon=True)
                thread.start()
                self._running = loop, thread
            future = asyncio.run_coroutine_threadsafe(work, self._running[0])
        try:
            with cancellation.interrupting(future.cancel):
                while not future.done():
                    cancellation.check()
                    with suppress(TimeoutError):
                        future.exception(0.1)
                return future.result()
        finally:
            future.cancel()

    def close(self, clean_up: Callable[[], Awaitable[object]]) -> None:
        """Cancel what is running, await `clean_up`, and stop the thread."""
        with self._lock:
            running, self._running = self._running, None
        if running is not None:
            loop, thread = running
            asyncio.run_coroutine_threadsafe(_shut(clean_up), loop).result()
            loop.call_soon_threadsafe(loop.stop)
            thread.join()
            loop.close()


async def _shut(clean_up: Callable[[], Awaitable[object]]) -> None:
    others = asyncio.all_tasks() - {asyncio.current_task()}
    for task in others:
        task.cancel()
    await asyncio.gather(*others, return_exceptions=True)
    await clean_up()
