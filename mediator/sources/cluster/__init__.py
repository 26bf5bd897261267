"""Large cached tables, and the queries on them, spread over the workers of a Dask cluster.

On a worker: `tasks`, which use its `share` file, `buckets` and `exchange`.
At the mediator: `source` joins the `connection` to Dask, the `directory` of who holds what,
`loading`, `upkeep`, and `evaluation`, which follows a `strategy`. `cross_site` does the same for
a whole plan. The two sides speak in `messages`.
"""

from __future__ import annotations

from importlib.util import find_spec
from typing import TYPE_CHECKING

from federation.errors import SettingsError

# Workers import this package too, and need none of the rest of the mediator.
if TYPE_CHECKING:
    from mediator.execution.sources import Services, Source


def open_source(services: Services) -> Source | None:
    if services.settings.cluster is None:
        return None
    if find_spec("distributed") is None:
        raise SettingsError("[cluster] needs Dask; run pip install 'bypass-yield[cluster]'")
    from mediator.sources.cluster.source import ClusterSource

    return ClusterSource(services.settings.cluster, services)
