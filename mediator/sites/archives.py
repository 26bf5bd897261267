"""What TAP archives say of themselves and of their results, kept so that it is asked for once.

An answer from the cache has the archive's own fields and annotations: those of the last result
with the same columns, or else of the statement itself, asked with MAXREC=0.
"""

from __future__ import annotations

import gzip
import shutil
import threading
import time
from collections.abc import Callable
from dataclasses import asdict
from io import BytesIO
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import pyarrow as pa
from cachetools import LRUCache

from federation.errors import InputError, QueryError, SiteError
from federation.io_context import IOContext
from federation.sites.archive_protocol import TapArchive, failures_of
from federation.sites.tap.checker import result_shape
from federation.sql.verbatim import Verbatim
from federation.votable import Annotations, Field
from federation.votable.annotations import ANNOTATIONS
from mediator.objects import Extent
from mediator.sites.notes import Notes
from mediator.sites.snapshots import digest
from mediator.store.file import CacheFile, unless_damaged

if TYPE_CHECKING:
    from mediator.sites.registry import SiteRegistry

T = TypeVar("T")

_HEADER_BYTES, _DOCUMENT_BYTES = 8_000_000, 64_000_000
#: Seconds for which a page is served without asking, and a site that did not answer is left alone.
_DOCUMENT_LIFETIME, _REST = 86400.0, 60.0


class Header(NamedTuple):
    """A result's metadata, as its archive gives it."""

    fields: list[Field]
    annotations: Annotations


def header_in(schema: pa.Schema) -> Header | None:
    """Of a result that came from a TAP archive as it is."""
    fields = [field for field in map(Field.of_arrow, schema) if field]
    told = (schema.field(0).metadata or {}).get(ANNOTATIONS) if fields else None
    return (
        Header(fields, Annotations.from_json(told)) if told and len(fields) == len(schema) else None
    )


class ArchiveMetadata:
    def __init__(self, registry: SiteRegistry, file: CacheFile) -> None:
        self._registry = registry
        self._headers = Notes(file, "headers", _HEADER_BYTES)
        self._failures = Notes(file, "failures", _HEADER_BYTES)
        #: By site and address: when it was fetched, and its body in gzip.
        self._documents = LRUCache[tuple[str, str], tuple[float, bytes]](
            _DOCUMENT_BYTES, lambda document: min(_DOCUMENT_BYTES, len(document[1]) + 500)
        )
        self._resting: dict[str, float] = {}
        self._lock = threading.Lock()
        for name, site in registry.sites.items():
            with unless_damaged("failures"):
                if failures := failures_of(site.adapter):
                    saved = self._failures.get(site.settings, registry.site_release(name))
                    failures.restore(saved or [])

    def remember(self, site: str, statement: Verbatim, header: Header) -> None:
        fields = [{key: text for key, text in asdict(f).items() if text} for f in header.fields]
        value = [fields, header.annotations.to_json()]
        if not statement.uploads:
            self._headers.put(
                self._registry.sites[site].settings, self._key(site, statement), value
            )

    def header(self, site: str, statement: Verbatim) -> Header | None:
        """None if the archive will not tell. It may have to be asked."""
        known = self._headers.get(self._registry.sites[site].settings, self._key(site, statement))
        if known is not None:
            return Header([Field(**each) for each in known[0]], Annotations.from_json(known[1]))
        if site in self._registry.down or self._resting.get(site, 0) > time.monotonic():
            return None
        try:
            header = header_in(self._ask(site, lambda archive, io: archive.header(statement, io)))
        except QueryError:
            return None
        except SiteError:
            self._resting[site] = time.monotonic() + _REST
            return None
        if header is not None:
            self.remember(site, statement, header)
        return header

    def document(self, site: str, path: str, parameters: dict[str, str]) -> bytes:
        """One of the archive's own pages, in gzip. An old copy serves while the archive is down."""
        key, ttl = (site, f"{path}?{parameters}"), self._registry.sites[site].settings.ttl
        with self._lock:
            when, body = self._documents.get(key, (0.0, b""))
        if when + min(_DOCUMENT_LIFETIME, ttl or _DOCUMENT_LIFETIME) > time.time():
            return body
        try:
            with self._ask(
                site, lambda archive, io: archive.document(path, parameters, io)
            ) as page:
                if page.status in (400, 404):
                    raise InputError(f"site {site} has no page {path[:200]}", status=404)
                if page.status != 200:
                    raise SiteError(f"site {site} answered HTTP {page.status} for {path[:200]}")
                with gzip.open(packed := BytesIO(), "wb", compresslevel=3) as file:
                    shutil.copyfileobj(page.body, file)
        except SiteError:
            if not body:
                raise
            return body
        with self._lock:
            self._documents[key] = time.time(), packed.getvalue()
        return packed.getvalue()

    def forget(self, site: str) -> None:
        self._headers.forget(site)
        with self._lock:
            for key in [key for key in self._documents if key[0] == site]:
                del self._documents[key]

    def save(self) -> None:
        for name, site in self._registry.sites.items():
            if failures := failures_of(site.adapter):
                self._failures.put(
                    site.settings, self._registry.site_release(name), failures.state()
                )
        self._headers.save()
        self._failures.save()

    def _key(self, site: str, statement: Verbatim) -> str:
        releases = [self._registry.release(Extent(table.id)) for table in statement.tables]
        return digest([self._registry.site_release(site), releases, result_shape(statement.sql)])

    def _ask(self, site: str, work: Callable[[TapArchive, IOContext], T]) -> T:
        registry = self._registry
        with registry.background(site) as background, registry.briefly(site, background) as io:
            return registry.sites[site].at_archive(work, io)
