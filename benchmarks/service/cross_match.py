"""A million positions against a million, at two sites, against astropy on arrays in memory."""

import numpy as np
import pyarrow as pa
from astropy import units
from astropy.coordinates import SkyCoord, search_around_sky

from benchmarks.service.rig import medians, table
from federation.files.writer import write_table
from mediator.core import Mediator
from tests.federations import settings_for
from tests.servers import start_postgres

MATCH = "SELECT a.id, b.id FROM a JOIN b ON DISTANCE(a.ra, a.dec, b.ra, b.dec) < 3 / 3600.0"
COUNT = 1_000_000


def main(folder, options):
    rng = np.random.default_rng(0)
    ra, dec = rng.uniform(0, 360, COUNT), np.degrees(np.arcsin(rng.uniform(-1, 1, COUNT)))
    order, (east, north) = rng.permutation(COUNT), rng.normal(0, 2 / 3600, (2, COUNT))
    skies = {"a": (ra, dec), "b": ((ra + east)[order] % 360, np.clip(dec + north, -90, 90)[order])}

    def astropy(_):
        return search_around_sky(
            *(SkyCoord(*sky, unit="deg") for sky in skies.values()), 3 * units.arcsec
        )

    expected, rows = sorted(zip(*(side.tolist() for side in astropy(0)[:2]), strict=True)), []
    with start_postgres() as server:
        urls = {f"at_{name}": server.create_database() for name in skies}
        for name, sky in skies.items():
            data = pa.table([np.arange(COUNT), *sky], names=["id", "ra", "dec"])
            write_table(urls[f"at_{name}"], name, data.schema, data.to_batches(), key=["id"])
        with Mediator(settings_for(folder, urls)) as mediator:
            for state in ("bypassed", "cached"):
                found = mediator.query(MATCH).read_all()
                assert sorted(zip(*(c.to_pylist() for c in found.columns), strict=True)) == expected
                ours, theirs = medians(
                    [lambda _: mediator.query(MATCH).read_all(), astropy], range(3)
                )
                rows.append(
                    (
                        state,
                        f"{len(found):,}",
                        f"{ours:.2f}",
                        f"{theirs:.2f}",
                        f"{ours / theirs:.2f}",
                    )
                )
                for name in skies:
                    mediator.load(name)
    table(["both tables", "pairs, the same", "ours, s", "astropy, s", "ours ÷ astropy"], rows)
