"""The same cross-match by LSDB, from HATS catalogues that were partitioned beforehand."""

import dask
import lsdb
import numpy as np
import pandas as pd
from distributed import Client

from benchmarks.cluster.catalogues import MAKERS, ranges_of

#: LSDB finds the nearest so many. No position here has more within the radius.
_NEIGHBOURS = 3


def write_catalogues(folder, rows):
    for name, make in MAKERS.items():
        if not (folder / name).exists():
            parts = [make(position) for position in range(ranges_of(name, rows))]
            frame = pd.DataFrame(
                {c: np.concatenate([part[c] for part in parts]) for c in ("id", "ra", "dec")}
            )
            del parts
            catalogue = lsdb.from_dataframe(
                frame, catalog_name=name, partition_rows=1_000_000, should_generate_moc=False
            )
            with dask.config.set(scheduler="synchronous"):
                catalogue.write_catalog(folder / name, progress_bar=False)


def pairs(address, folder, left, right):
    """The ids of stars and of sources. `right` is the one that LSDB builds its trees on."""
    with Client(address):
        a, b = (lsdb.open_catalog(folder / name) for name in (left, right))
        matched = a.crossmatch(
            b,
            n_neighbors=_NEIGHBOURS,
            radius_arcsec=1,
            require_right_margin=True,
            suffixes=(f"_{left}", f"_{right}"),
            suffix_method="all_columns",
        )
        found = matched[["id_star", "id_source"]].compute(progress_bar=False)
    return found["id_star"].to_numpy(), found["id_source"].to_numpy()
