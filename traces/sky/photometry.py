"""The objects of some fields: what they are, and what the imaging survey measured."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from traces.sky.constants import PHOTO_FLAGS, PHOTO_TYPE, PRIM_TARGET
from traces.sky.footprint import Array, Columns, galactic_latitude, take

BANDS = "ugriz"
#: The magnitude at which the error is 0.2, and the extinction for a unit of reddening.
_DEPTHS = (22.0, 22.9, 22.6, 22.0, 20.6)
_EXTINCTIONS = (5.155, 3.793, 2.751, 2.086, 1.479)
_COMMON_FLAGS = {
    "BINNED1": 0.98,
    "STATIONARY": 0.6,
    "CHILD": 0.25,
    "INTERP": 0.2,
    "NOPETRO": 0.15,
    "BLENDED": 0.08,
    "COSMIC_RAY": 0.04,
    "EDGE": 0.03,
    "DEBLEND_NOPEAK": 0.03,
}


@dataclass(frozen=True, slots=True)
class Objects:
    """PhotoObjAll's rows, and the truth from which the other tables are measured."""

    photo: Columns
    galaxy: Array
    quasar: Array
    redshift: Array
    #: Which have a spectrum.
    targeted: Array


def real(values: Array) -> Array:
    return np.round(values, 5).astype(np.float32)


def observe(fields: Columns, spectra_before: int, rng: np.random.Generator) -> Objects:
    counts = fields["nObjects"]
    home = np.repeat(np.arange(len(counts)), counts)
    n = len(home)
    field = take(fields, home)
    obj = np.arange(n) - (np.cumsum(counts) - counts)[home] + 1
    latitude = galactic_latitude(fields["raMin"], fields["decMin"])[home]
    reddening = 0.025 / np.sin(np.radians(np.maximum(np.abs(latitude), 10)))
    galaxy = rng.random(n) > np.minimum(0.85, 0.2 + 7 * reddening)
    quasar = ~galaxy & (rng.random(n) < 0.03)
    member = galaxy & (rng.random(n) < 0.25)
    ra, dec = _positions(field, home, member, rng)
    # Counts rise by a factor of 10^slope a magnitude, to a soft limit.
    slope = np.where(galaxy | quasar, 0.38, 0.17)
    r = 22.3 + np.log10(rng.uniform(10 ** (-9 * slope), 1)) / slope + rng.normal(0, 0.3, n)
    redshift = np.select(
        [galaxy, quasar],
        [0.1 * 10 ** (0.14 * (r - 17.5)) * rng.lognormal(0, 0.35, n), rng.gamma(4, 0.38, n)],
        rng.normal(0, 2e-4, n),
    )
    colours = _colours(galaxy, quasar, member, redshift, rng)
    true = (r + colours[0] + colours[1], r + colours[1], r, r - colours[2], r - sum(colours[2:]))
    mode = rng.choice(np.array([1, 2, 3], np.int16), n, p=[0.72, 0.2, 0.08])
    chance = np.select([galaxy, quasar], [0.9 * (r < 18.5), 0.8 * (r < 21)], 0.08 * (r < 20))
    targeted = (mode == 1) & (rng.random(n) < chance)
    kind = np.where(galaxy, PHOTO_TYPE["GALAXY"], PHOTO_TYPE["STAR"])
    target = np.select(
        [galaxy, quasar],
        [PRIM_TARGET["TARGET_GALAXY"], PRIM_TARGET["TARGET_QSO_CAP"]],
        PRIM_TARGET["TARGET_STAR_BHB"],
    )
    photo = {
        "objID": field["fieldID"] | obj,
        **take(field, slice(None), "run rerun camcol field"),
        "obj": obj.astype(np.int32),
        "mode": mode,
        "type": np.where(~targeted & (rng.random(n) < 0.005), 0, kind).astype(np.int16),
        "flags": _flags(r, rng),
        "ra": ra,
        "dec": dec,
        "cx": np.cos(np.radians(dec)) * np.cos(np.radians(ra)),
        "cy": np.cos(np.radians(dec)) * np.sin(np.radians(ra)),
        "cz": np.sin(np.radians(dec)),
        **_magnitudes(true, galaxy, reddening, rng),
        "primTarget": (target * targeted).astype(np.int32),
        "fieldID": field["fieldID"],
        "specObjID": spectrum_id(spectra_before + np.cumsum(targeted) - 1) * targeted,
    }
    return Objects(photo, galaxy, quasar, redshift, targeted)


def plate_mjd_fiber(serial: Array) -> tuple[Array, Array, Array]:
    plate = 266 + serial // 640
    return plate, 51_600 + plate % 3000, serial % 640 + 1


def spectrum_id(serial: Array) -> Array:
    plate, mjd, fiber = plate_mjd_fiber(serial)
    return np.asarray((plate << 48) | (mjd << 32) | (fiber << 22))


def _positions(
    field: Columns, home: Array, member: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Uniform in the field, but for the members of its cluster, which are some arcminutes wide."""

    def along(axis: str) -> Array:
        least, size = field[f"{axis}Min"], field[f"{axis}Max"] - field[f"{axis}Min"]
        centre = rng.uniform(0.2, 0.8, home[-1] + 1)[home]
        near = (centre + rng.normal(0, 0.025, len(home)) / size) % 1
        return np.asarray(least + size * np.where(member, near, rng.random(len(home))))

    return np.round(along("ra"), 9) % 360, np.round(along("dec"), 9)


def _colours(
    galaxy: Array, quasar: Array, member: Array, redshift: Array, rng: np.random.Generator
) -> list[Array]:
    """u-g, g-r, r-i and i-z: the stellar locus, red and blue galaxies, and blue quasars."""
    n = len(galaxy)
    cool = rng.beta(0.9, 0.9, n)
    late = np.maximum(cool - 0.7, 0) / 0.3
    warm = np.minimum(cool / 0.75, 1)
    stars = (
        0.9 + 1.7 * warm,
        0.25 + 1.2 * warm,
        0.08 + 0.55 * cool + 0.9 * late,
        0.35 * cool + 0.45 * late,
    )
    red, z = member | (rng.random(n) < 0.3), np.minimum(redshift, 0.4)
    galaxies: tuple[Any, ...] = (
        1.2 + 0.65 * red,
        0.45 + 0.3 * red + (1.2 + 1.3 * red) * z,
        0.27 + 0.1 * red + 0.5 * z,
        0.2 + 0.12 * red,
    )
    quasars: tuple[Any, ...] = (0.2 + 1.5 * np.maximum(redshift - 2.3, 0), 0.18, 0.12, 0.08)
    scatter = np.where(galaxy | quasar, 0.09, 0.03)
    return [
        np.select([galaxy, quasar], others, star) + scatter * rng.standard_normal(n)
        for star, *others in zip(stars, galaxies, quasars, strict=True)
    ]


def _flags(r: Array, rng: np.random.Generator) -> Array:
    flags = (r < 14) * PHOTO_FLAGS["SATURATED"]
    for name, share in _COMMON_FLAGS.items():
        flags |= (rng.random(len(r)) < share) * PHOTO_FLAGS[name]
    return np.asarray(flags, np.int64)


def _magnitudes(
    true: tuple[Array, ...], galaxy: Array, reddening: Array, rng: np.random.Generator
) -> Columns:
    n = len(galaxy)
    radius = np.where(galaxy, 0.7 + 10 ** (0.17 * (20 - true[2])) * rng.lognormal(0, 0.3, n), 0.65)
    radius *= rng.lognormal(0, 0.06, n)
    # A point source's profile misses the light of an extended one.
    missed = galaxy * 1.8 * np.log10(np.maximum(radius / 0.6, 1.2))
    by_kind: dict[str, Columns] = {}
    for band, magnitude, depth, ratio in zip(BANDS, true, _DEPTHS, _EXTINCTIONS, strict=True):
        extinction = ratio * reddening
        error = np.minimum(np.hypot(0.01, 0.2 * 10 ** (0.4 * (magnitude - depth))), 1.0)
        model = magnitude + extinction + error * rng.standard_normal(n)
        noise = error * rng.standard_normal(n)
        measured = {
            "psfMag_": model + missed + 0.4 * noise,
            "fiberMag_": model + 0.35 + 0.8 * missed + 0.5 * noise,
            "fiberMagErr_": 1.2 * error,
            "petroMag_": model + 0.03 - 0.8 * noise,
            "modelMag_": model,
            "extinction_": extinction,
            "": model,
            "err_": error,
            "dered_": model - extinction,
        }
        for kind, values in measured.items():
            by_kind.setdefault(kind, {})[kind + band] = real(values)
    columns = {name: values for kind in by_kind.values() for name, values in kind.items()}
    return {**columns, "petroR50_r": real(radius), "petroRad_r": real(2.1 * radius)}
