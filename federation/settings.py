"""The settings of a federation, as `settings_file` reads them from `federation.toml`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from federation.catalogue import Cone
from federation.cluster_settings import ClusterSettings
from federation.peer_settings import PeerSettings
from federation.sizes import Size, parse_size

POLICIES = ("none", "rate-profile", "online-by", "space-eff-by", "gds", "bundle-by")
GRANULARITIES = ("table", "column", "region")
CUBE_POLICIES = ("spf", "lbf", "lnc-ra", "volume", "luf-past", "luf-future", "luf")
REWRITINGS = ("far", "fa")

#: The user that the admin token stands for.
ADMIN_NAME = "admin"

_DEFAULT_SIZE = parse_size("2GB")


@dataclass(frozen=True, slots=True)
class CacheSettings:
    path: Path = Path("cache.db")
    size: Size = _DEFAULT_SIZE
    policy: str = "bundle-by"
    granularity: str = "region"
    seed: int = 0
    #: Rate-Profile's c: an episode ends when its rate falls below this share of its best.
    episode_decay: float = 0.5
    #: Rate-Profile's k: an episode ends after this many queries without an access.
    episode_idle: int = 1000
    #: Whether shipped results are kept. None leaves it to the policy; see `keeps`.
    keep_answers: bool | None = None
    #: The share of the bytes saved that is spent on checking cached answers against the sites.
    audit: float = 0.01

    @property
    def keeps(self) -> bool:
        """Unless told otherwise, only the default policy keeps what was shipped."""
        return self.policy == "bundle-by" if self.keep_answers is None else self.keep_answers


@dataclass(frozen=True, slots=True)
class ServiceSettings:
    admin_token: str | None = field(default=None, repr=False)
    #: Seconds that a query may take.
    timeout: float = 600.0
    #: Bytes for local evaluation, hot chunks and results on their way.
    memory: int = 2_000_000_000
    #: Bytes of temporary files, in all and for one query. None is a quarter of `spill`.
    spill: int = 20_000_000_000
    query_spill: int | None = None
    query_log: Path | None = None
    #: If there are any, a query needs one of them or the admin token. A mapping names their users.
    query_tokens: tuple[str, ...] | Mapping[str, str] = field(default=(), repr=False)
    #: The networks of proxies whose `X-Forwarded-For` is believed.
    trusted_proxies: tuple[str, ...] = ()
    #: The names by which browsers reach the service, beside `localhost` and addresses.
    hosts: tuple[str, ...] = ()
    tls_certificate: Path | None = None
    tls_key: Path | None = None
    #: Bytes of a statement, and of a request's body.
    max_statement: int = 1_000_000
    max_upload: int = 100_000_000
    #: Queries that run at once, and that wait their turn for up to `max_wait` seconds.
    max_queries: int = 32
    #: Of one user. None is three quarters of `max_queries`.
    max_user_queries: int | None = None
    max_waiting: int = 512
    max_wait: float = 30.0
    #: Seconds that running queries are given to finish when the service stops.
    grace: float = 10.0
    #: TAP's asynchronous jobs: how many are kept, the bytes of all their files, and for how long.
    max_jobs: int = 2000
    job_space: int = 10_000_000_000
    job_lifetime: float = 2 * 86400.0
    #: Of one user. None is half of `max_jobs`, and half of `job_space`.
    max_user_jobs: int | None = None
    user_job_space: int | None = None


@dataclass(frozen=True, slots=True)
class TableSettings:
    key: tuple[str, ...] = ()
    sky: tuple[str, str] | None = None
    #: Roughly how many rows an archive's table has, where the archive cannot count them.
    rows: int | None = None


@dataclass(frozen=True, slots=True)
class SiteSettings:
    """One `[sites.NAME]` section."""

    name: str
    #: May hold a password. The path of a SQLite file is absolute.
    url: str = field(repr=False)
    cost_per_byte: float = 1.0
    functions: tuple[str, ...] = ()
    #: By function name.
    cones: Mapping[str, Cone] = field(default_factory=dict)
    tables: Mapping[str, TableSettings] = field(default_factory=dict)
    #: The schemas to offer; all that the account can read, if empty.
    schemas: tuple[str, ...] = ()
    max_connections: int = 8
    #: Seconds for which a loaded object may be served. None for an immutable release.
    ttl: float | None = None
    #: SQL whose answer changes when the data does, and the seconds between askings.
    version_query: str | None = None
    version_interval: float = 0.0
    #: Of an archive: the most rows to ask for at once, where it tells no limit or a wrong one.
    row_limit: int | None = None
    #: Of an archive. None is no limit for TAP, and SkyServer's own for SkyServer.
    queries_per_minute: int | None = None
    #: Seconds to wait for a TAP archive's reply before making the query an async job.
    sync_timeout: float = 60.0
    #: Of an archive: a bearer token, sent with every request to its `url`.
    token: str | None = field(default=None, repr=False)
    #: Whether a TAP archive's `=`, `IN` and `LIKE` mean on text what they do in SQL. With None,
    #: each comparison is tried at the archive before the cache's answer to it is given.
    plain_text: bool | None = None
    #: Whether a TAP archive's `BOX` is a range of each coordinate.
    plain_box: bool = False
    #: The URLs of other servers that hold the same data.
    mirrors: tuple[str, ...] = field(default=(), repr=False)
    #: For peers: what the site is, in place of its address, and which release of its data.
    identity: str | None = None
    release: str | None = None
    #: Whether a PostgreSQL site is asked to pack results, which takes it some more work.
    pack_results: bool = True


@dataclass(frozen=True, slots=True)
class CubeSettings:
    name: str
    table: str
    #: Each dimension's levels, coarse to fine: columns, or expressions in SQL.
    dimensions: Mapping[str, tuple[str, ...]]
    measures: tuple[str, ...] = ()
    #: Each is `TABLE [ALIAS] ON CONDITION`.
    joins: tuple[str, ...] = ()
    #: A column that is greater in appended rows than in all before them.
    version: str | None = None
    rewriting: str = "far"
    policy: str = "lnc-ra"
    #: The most that it may take of the cache. None is half of it, shared among the cubes.
    size: Size | None = None
    #: The bytes that a second of waiting is worth.
    bytes_per_second: int = 1_000_000
    #: Whether to fetch the finest view once the misses have cost as much as it would.
    prefetch: bool = True


@dataclass(frozen=True, slots=True)
class Settings:
    """All that `federation.toml` says."""

    sites: Mapping[str, SiteSettings]
    cache: CacheSettings = field(default_factory=CacheSettings)
    service: ServiceSettings = field(default_factory=ServiceSettings)
    cubes: Mapping[str, CubeSettings] = field(default_factory=dict)
    peers: PeerSettings | None = None
    cluster: ClusterSettings | None = None
