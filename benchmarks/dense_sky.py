"""A generated sky that is dense where a sky viewer's log looks, and empty elsewhere.

For each box in turn, a Poisson process is drawn over position and rank in brightness, as deep as
1.5 times the box's LIMIT reaches. The points that no earlier box has covered are kept. So every
statement gets the rows that it would on a whole sky of this density, from a few million rows.
"""

from __future__ import annotations

import io
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import psycopg
import pyarrow as pa
import pyarrow.csv

from traces.sky.layout import FUNCTIONS

#: Objects a square degree, down to r = 21. Spectra are so dense in each pair of classes.
DENSITIES = {"star": 4000, "galaxy": 3700, "specphotoall": 700}

_BOX = re.compile(
    r"FROM (\w+) as p.*p\.ra<(\S+) and p\.ra>(\S+) and p\.dec>(\S+) and p\.dec<(\S+) "
    r"(?:and \(p\.specClass=(\d) or p\.specClass=(\d)\) )?order by p\.modelmag_r limit (\d+)",
    re.IGNORECASE,
)
_PHOTOMETRY = """objid bigint, ra float8, dec float8, type smallint, modelmag_g real,
    modelmag_r real, modelmag_i real, run smallint, rerun smallint, camcol smallint,
    field smallint, obj smallint"""
_TABLES = {
    "star": _PHOTOMETRY,
    "galaxy": _PHOTOMETRY,
    "specphotoall": f"{_PHOTOMETRY}, z real, specobjid bigint, specclass smallint",
    "photoz": "objid bigint, z real, zerr real",
}


class Look(NamedTuple):
    """One statement of the viewer."""

    table: str
    classes: tuple[int, ...]
    west: float
    east: float
    south: float
    north: float
    limit: int


def look_of(statement: str) -> Look | None:
    if (found := _BOX.search(statement)) is None:
        return None
    table, east, west, south, north, *classes, limit = found.groups()
    edges = map(float, (west, east, south, north))
    return Look(table.lower(), tuple(int(c) for c in classes if c), *edges, int(limit))


def build(url: str, looks: Iterable[Look], seed: int = 0) -> int:
    """Fill an empty database, and return the number of objects."""
    rng, populations, count = np.random.default_rng(seed), {}, 0
    for look in dict.fromkeys(looks):
        populations.setdefault(look[:2], []).append(look)
    with psycopg.connect(url, autocommit=True) as db:
        db.execute(f"CREATE FUNCTION fIAUFromEq{FUNCTIONS['fIAUFromEq']}")
        for table, columns in _TABLES.items():
            db.execute(f"CREATE TABLE {table} ({columns})")
        for (table, classes), own in populations.items():
            ra, dec, rank = _points(own, DENSITIES[table], rng)
            rows = _objects(ra, dec, rank, count, table, rng)
            z = rng.random(len(ra), np.float32)
            if table == "specphotoall":
                spectra = rows["objid"] // 8, rng.choice(classes, len(ra))
                rows |= {"z": z, "specobjid": spectra[0], "specclass": spectra[1]}
            elif table == "galaxy":
                _copy(db, "photoz", {"objid": rows["objid"], "z": z, "zerr": z / 10})
            _copy(db, table, rows)
            count += len(ra)
        for table in _TABLES:
            db.execute(f"ALTER TABLE {table} ADD PRIMARY KEY (objid)")
        for table in DENSITIES:
            for columns in ("dec, ra, modelmag_r", "ra, dec, modelmag_r", "modelmag_r, ra, dec"):
                db.execute(f"CREATE INDEX ON {table} ({columns})")
        db.execute("VACUUM ANALYZE")
    return count


def _points(looks: list[Look], density: float, rng: np.random.Generator) -> np.ndarray:
    """Right ascension, declination and rank from 0 to 1, in strips of declination."""
    west, east, south, north, limit = np.array([look[2:] for look in looks]).T
    west, east = west.clip(0, 360), east.clip(0, 360)
    south, north = (np.sin(np.radians(each.clip(-90, 90))) for each in (south, north))
    objects = density * (east - west).clip(0) * np.degrees(north - south).clip(0)
    depth = np.minimum(1, 1.5 * limit / objects.clip(1e-9))
    low, high = np.array([west, south, np.zeros_like(depth)]), np.array([east, north, depth])
    found = []
    for n in range(len(looks)):
        own_low, own_high = low[:, n, None], high[:, n, None]
        points = own_low + rng.random((3, rng.poisson(objects[n] * depth[n]))) * (
            own_high - own_low
        )
        shared = np.minimum(high[:, :n], own_high) - np.maximum(low[:, :n], own_low)
        shared = shared.clip(0).prod(axis=0)
        earlier = np.flatnonzero(shared)
        earlier = earlier[np.argsort(-shared[earlier])]
        start = 0
        while start < len(earlier) and points.size:
            some, start = earlier[start : 4 * start + 4], 4 * start + 4
            inside = (points[:, None] >= low[:, some, None]) & (
                points[:, None] < high[:, some, None]
            )
            points = points[:, ~inside.all(axis=0).any(axis=0)]
        found.append(points)
    ra, sine, rank = np.concatenate(found, axis=1)
    dec = np.degrees(np.arcsin(sine))
    return np.array([ra, dec, rank])[:, np.lexsort([ra, np.floor(dec * 4)])]


def _objects(
    ra: np.ndarray,
    dec: np.ndarray,
    rank: np.ndarray,
    first: int,
    table: str,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    count = len(ra)
    r = (21 + np.log10(rank.clip(1e-9)) / 0.45).astype(np.float32)
    colours = rng.normal(0.6, 0.3, (2, count)).astype(np.float32)
    numbers = {"run": 7000, "rerun": 50, "camcol": 6, "field": 800, "obj": 2000}
    return {
        "objid": 587722981742084144 + 8 * (first + np.arange(count)),
        "ra": ra,
        "dec": dec,
        "type": np.full(count, 3 if table == "galaxy" else 6),
        "modelmag_g": r + colours[0],
        "modelmag_r": r,
        "modelmag_i": r - colours[1],
        **{name: rng.integers(1, most + 1, count) for name, most in numbers.items()},
    }


def _copy(db: psycopg.Connection, table: str, columns: dict[str, np.ndarray]) -> None:
    with db.cursor().copy(f"COPY {table} FROM STDIN (FORMAT csv)") as copy:
        for batch in pa.table(columns).to_batches(100_000):
            text = io.BytesIO()
            pyarrow.csv.write_csv(batch, text, pyarrow.csv.WriteOptions(include_header=False))
            copy.write(text.getvalue())
