"""Where the survey looked, cut into fields, and how many objects each field holds."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
#: A table's rows, by column.
Columns = dict[str, Array]

_STRIPE = 2.5
_CAMCOLS = 6
_HEIGHT = _STRIPE / _CAMCOLS
_SKY_VERSION, _RERUN = 2, 301
_OBJECTS_A_FIELD = 100
#: About the footprint's area in the plane of ra and dec.
_AREA = 11_000


def take(columns: Columns, which: Array | slice, names: str = "") -> Columns:
    return {name: columns[name][which] for name in names.split() or columns}


def galactic_latitude(ra: Array, dec: Array) -> Array:
    pole_ra, pole_dec = np.radians(192.85948), np.radians(27.12825)
    along = np.cos(np.radians(dec)) * np.cos(pole_dec) * np.cos(np.radians(ra) - pole_ra)
    return np.asarray(np.degrees(np.arcsin(along + np.sin(np.radians(dec)) * np.sin(pole_dec))))


def lay_fields(rows: int, rng: np.random.Generator) -> Columns:
    """The fields that hold objects, in the order of their ids. `nObjects` adds up to `rows`."""
    across = int(np.clip(360 * _HEIGHT * rows / _OBJECTS_A_FIELD / _AREA, 72, 2400))
    width = 360 / across
    band, step = (grid.ravel() for grid in np.mgrid[0 : 33 * _CAMCOLS, 0:across])
    stripe = band // _CAMCOLS
    south = -11.25 + band * _HEIGHT
    ra, dec = (step + 0.5) * width, south + _HEIGHT / 2
    latitude = galactic_latitude(ra, dec)
    # The north galactic cap, and three stripes through the south one that cross ra = 0.
    cap = (latitude > 20) & (dec > -3.75) & (ra > 108) & (ra < 265)
    stripes = np.isin(stripe, (0, 4, 10)) & ((ra > 310) | (ra < 60))
    star_weight = 0.3 / np.sin(np.radians(np.maximum(np.abs(latitude), 10)))
    weight = (star_weight + 0.5 * _structure(ra, dec, rng)) * np.cos(np.radians(dec))
    weight *= cap | stripes
    counts = rng.multinomial(rows, weight / weight.sum())
    run, camcol = 752 + 131 * stripe, band % _CAMCOLS + 1
    segment = (_SKY_VERSION << 59) | (_RERUN << 48) | (run << 32) | (camcol << 29)
    fields = {
        "fieldID": segment | ((step + 11) << 16),
        "segmentID": segment,
        "run": run.astype(np.int16),
        "rerun": np.full(len(run), _RERUN, np.int16),
        "camcol": camcol.astype(np.int16),
        "field": (step + 11).astype(np.int16),
        "stripe": (stripe + 6).astype(np.int32),
        "nObjects": counts.astype(np.int32),
        "quality": rng.choice(np.array([1, 2, 3], np.int32), len(run), p=[0.05, 0.25, 0.7]),
        "raMin": step * width,
        "raMax": (step + 1) * width,
        "decMin": south,
        "decMax": south + _HEIGHT,
    }
    return take(fields, counts > 0)


def _structure(ra: Array, dec: Array, rng: np.random.Generator) -> Array:
    """A log-normal density of galaxies: waves some degrees long, and noise from field to field."""
    waves = np.zeros(len(ra))
    for _ in range(12):
        along_ra, along_dec = rng.integers(-40, 41), rng.normal(0, 25)
        waves += np.cos(np.radians(along_ra * ra + along_dec * dec) + rng.uniform(0, 2 * np.pi))
    return np.asarray(np.exp(0.2 * waves + rng.normal(0, 0.3, len(ra)) - 0.165))


def batches_of(fields: Columns, objects: int) -> Iterator[Columns]:
    """Runs of fields that hold about this many objects."""
    batch = (np.cumsum(fields["nObjects"], dtype=np.int64) - 1) // objects
    starts = np.flatnonzero(np.diff(batch, prepend=-1)).tolist()
    for start, end in zip(starts, [*starts[1:], len(batch)], strict=True):
        yield take(fields, slice(start, end))


def frames(fields: Columns) -> Columns:
    zooms = np.array([0, 10, 20], np.int32)
    each = np.repeat(np.arange(len(fields["fieldID"])), len(zooms))
    frame = take(fields, each, "fieldID run rerun camcol field stripe raMin raMax decMin decMax")
    return {"fieldID": frame["fieldID"], "zoom": np.resize(zooms, len(each)), **frame}


def segments(fields: Columns) -> Columns:
    _, first, count = np.unique(fields["segmentID"], return_index=True, return_counts=True)
    return {
        **take(fields, first, "segmentID run rerun camcol stripe"),
        "field0": fields["field"][first],
        "nFields": count.astype(np.int16),
        "startMu": (fields["raMin"][first] * 3600).astype(np.int32),
        "endMu": (fields["raMax"][first + count - 1] * 3600).astype(np.int32),
    }
