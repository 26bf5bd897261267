"""The `[cluster]` section of the settings."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True, slots=True)
class ClusterSettings:
    #: The address of a Dask scheduler, as `tcp://host:port` or `tls://host:port`.
    scheduler: str
    #: Where workers keep their files, on their own machines. Dask's local directory, if empty.
    folder: str = ""
    #: The most bytes that one worker may hold.
    worker_size: int | None = None
    #: A table with fewer rows is cached at the mediator.
    min_rows: int = 1_000_000
    #: A query that reads fewer bytes from workers is evaluated at the mediator.
    min_scan: int = 16_000_000
    #: Seconds that a lost worker has to come back, before its share is loaded again.
    reload_after: float = 600.0
    #: The sites that workers load from themselves, with the connections that they may open in
    #: all. They are sent those sites' URLs, passwords included.
    direct_loads: Mapping[str, int] = field(default_factory=dict)
    tls_authority: Path | None = None
    tls_certificate: Path | None = None
    tls_key: Path | None = None
