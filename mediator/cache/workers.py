"""All that the cache asks of the workers of a cluster. They are attached with `Cache.spread`.

The manifest, the policy and the ledger stay here, and treat every object alike. For a chunk that
a worker holds, the cache file has a `Packed` with no data, whose `form` names the chunk.
"""

from __future__ import annotations

from collections.abc import Generator, Iterable, Mapping, Sequence
from typing import Protocol

import pyarrow as pa

from federation.catalogue import Column, Table
from federation.io_context import Cancellation, IOContext
from federation.semantics import Translation
from federation.sql.tree import Query
from mediator.engine.spool import Spool
from mediator.store.chunks import Packed
from mediator.store.manifest import Layout, Stored
from mediator.store.scans import CachedScan
from mediator.yields.shares import Scanned

#: The next chunk of each column of some objects of one extent.
NextChunks = dict[Stored, dict[str, Packed]]


class Workers(Protocol):
    def obstacle(self, scans: Iterable[Scanned]) -> str | None:
        """Why these tables can be neither loaded nor read at present."""

    def takes(self, layout: Layout) -> bool:
        """Whether the chunks of this extent go to the workers."""

    def put(self, position: int, chunks: NextChunks, cancellation: Cancellation) -> NextChunks:
        """Send chunks to a worker. Returns what stands for them in the cache file."""

    def load(
        self, table: Table, objects: Mapping[Stored, Sequence[Column]], io: IOContext
    ) -> Generator[NextChunks, None, None]:
        """Fetch and `put` the key ranges that these lack, several at once, and yield in order."""

    def read(self, form: str) -> pa.Array:
        """One chunk, or `NotServedError` if no worker has it now."""

    def evaluate(
        self,
        query: Query,
        translation: Translation,
        kind: str,
        scans: Mapping[str, CachedScan],
        cancellation: Cancellation,
    ) -> Spool | None:
        """None if the query is better evaluated here."""
