"""Positional cross-match by zones.

The sky is cut into bands of declination as high as the radius, and one catalogue is sorted by
band and right ascension. A position's neighbours then lie in one run of that order in each of
three bands, or in two runs where the circle crosses ra = 0.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

#: Degrees. Pairs this much too far apart may be returned, and no pair within the radius is lost.
MARGIN = 1e-6

#: Sort keys of one band span less than this, so runs never reach into the next.
_BAND_SPAN = 1024.0
#: With lower bands, a sort key would no longer resolve the margin.
_LOWEST_BAND = 5e-4
_BLOCK = 200_000


def pairs(
    first: tuple[Floats, Floats], second: tuple[Floats, Floats], radius: float
) -> Iterator[tuple[Indices, Indices]]:
    """Blocks of indices into both (ra, dec), of the pairs within `radius` degrees."""
    reach = min(radius + MARGIN, 180.0)
    height = max(reach, _LOWEST_BAND)
    ours, ra, dec, bands, _ = _sorted(*first, height)
    theirs, other_ra, other_dec, _, keys = _sorted(*second, height)
    limit = np.sin(np.radians(reach) / 2) ** 2
    for start in range(0, len(ours), _BLOCK):
        block = slice(start, start + _BLOCK)
        for rows, low, high in _windows(ra[block], dec[block], reach):
            for step in (-1, 0, 1):
                base = (bands[block][rows] + step) * _BAND_SPAN
                runs = (
                    np.searchsorted(keys, base + low),
                    np.searchsorted(keys, base + high, "right"),
                )
                for i, j in _expanded(rows + start, *runs):
                    near = _haversine(ra[i], dec[i], other_ra[j], other_dec[j]) <= limit
                    yield ours[i[near]], theirs[j[near]]


def normalised(ra: Floats, dec: Floats) -> tuple[Indices, Floats, Floats]:
    """The rows that have a position, and it with ra in 0 to 360 and dec in -90 to 90."""
    rows = np.flatnonzero(np.isfinite(ra) & np.isfinite(dec))
    ra, dec = ra[rows], dec[rows]
    beyond = np.abs(dec) > 90
    if beyond.any():
        turned = (dec + 90) % 360
        over_pole = beyond & (turned > 180)
        dec = np.where(beyond, np.where(over_pole, 270 - turned, turned - 90), dec)
        ra = np.where(over_pole, ra + 180, ra)
    return rows, ra % 360, dec


def half_widths(dec: Floats, radius: float) -> Floats:
    """How far in right ascension each circle reaches; 180 if it holds a pole."""
    polar = np.abs(dec) + radius >= 90
    sine = np.sin(np.radians(min(radius, 90))) / np.cos(np.radians(np.where(polar, 0, dec)))
    return np.where(polar, 180.0, np.degrees(np.arcsin(np.minimum(sine, 1))))


def _sorted(
    ra: Floats, dec: Floats, height: float
) -> tuple[Indices, Floats, Floats, Floats, Floats]:
    rows, ra, dec = normalised(ra, dec)
    bands = np.floor(dec / height)
    keys = bands * _BAND_SPAN + ra
    order = np.argsort(keys)
    return rows[order], ra[order], dec[order], bands[order], keys[order]


def _windows(ra: Floats, dec: Floats, reach: float) -> Iterator[tuple[Indices, Floats, Floats]]:
    """Disjoint ranges of right ascension, each with the rows whose circle it is part of."""
    width = half_widths(dec, reach)
    whole = width >= 179
    low, high = np.where(whole, 0, ra - width), np.where(whole, 360, ra + width)
    yield np.arange(len(ra)), low, high
    for turn, rows in ((360, np.flatnonzero(low <= 0)), (-360, np.flatnonzero(high >= 360))):
        rows = rows[~whole[rows]]
        yield rows, low[rows] + turn, high[rows] + turn


def _expanded(rows: Indices, starts: Indices, stops: Indices) -> Iterator[tuple[Indices, Indices]]:
    """Each row beside each index of its run, a bounded number at a time."""
    ends = np.cumsum(stops - starts)
    total = int(ends[-1]) if len(ends) else 0
    for first in range(0, total, 10 * _BLOCK):
        places = np.arange(first, min(first + 10 * _BLOCK, total))
        owners = np.searchsorted(ends, places, "right")
        yield rows[owners], stops[owners] - (ends[owners] - places).astype(np.intp)


def _haversine(ra1: Floats, dec1: Floats, ra2: Floats, dec2: Floats) -> Floats:
    across = np.cos(np.radians(dec1)) * np.cos(np.radians(dec2))
    along = np.sin(np.radians(dec1 - dec2) / 2) ** 2
    result: Floats = along + across * np.sin(np.radians(ra1 - ra2) / 2) ** 2
    return result
