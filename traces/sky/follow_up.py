"""The other tables, measured from the same objects: spectra, redshifts, infrared and radio."""

from __future__ import annotations

import numpy as np

from traces.sky.constants import SPEC_CLASS
from traces.sky.footprint import Array, Columns, take
from traces.sky.photometry import BANDS, Objects, plate_mjd_fiber, real

#: Rest wavelengths in ångströms.
_LINES = {"OII": 3727.1, "Hbeta": 4862.7, "OIII": 5008.2, "Halpha": 6564.6}


def spectra(objects: Objects, before: int, rng: np.random.Generator) -> dict[str, Columns]:
    which = objects.targeted
    photo, z = take(objects.photo, which), objects.redshift[which]
    galaxy, quasar, n = objects.galaxy[which], objects.quasar[which], len(z)
    plate, mjd, fiber = plate_mjd_fiber(before + np.arange(n))
    kind = np.select(
        [galaxy, quasar & (z > 2.3), quasar, photo["r"] - photo["i"] > 0.8],
        [SPEC_CLASS[name] for name in ("GALAXY", "HIZ_QSO", "QSO", "STAR_LATE")],
        SPEC_CLASS["STAR"],
    )
    shared = {
        "specObjID": photo["specObjID"],
        "plate": plate.astype(np.int32),
        "mjd": mjd.astype(np.int32),
        "fiberID": fiber.astype(np.int16),
        "z": real(z),
        "zErr": real(rng.lognormal(-8.7, 0.5, n) * (1 + 8 * quasar)),
        "zConf": real(rng.beta(12, 0.35, n)),
        "zStatus": rng.choice(np.array([3, 4, 6, 9], np.int16), n),
        "zWarning": ((rng.random(n) < 0.1) << rng.integers(0, 8, n)).astype(np.int32),
        "specClass": kind.astype(np.int16),
        "sciencePrimary": (rng.random(n) < 0.93).astype(np.int16),
        **take(photo, slice(None), "ra dec primTarget"),
    }
    kinds = ("psfMag", "fiberMag", "petroMag", "modelMag", "extinction", "dered")
    magnitudes = " ".join(f"{kind}_{band}" for kind in kinds for band in BANDS)
    copied = f"objID run rerun camcol field obj mode type flags {magnitudes} fieldID"
    synthetic = {
        f"mag_{index}": real(photo[f"fiberMag_{band}"] - 0.35 + rng.normal(0, 0.05, n))
        for index, band in enumerate("gri")
    }
    return {
        "SpecObjAll": {
            **shared,
            **synthetic,
            "velDisp": real(galaxy * rng.lognormal(5, 0.35, n)),
            "bestObjID": photo["objID"],
        },
        "SpecPhotoAll": {**shared, **take(photo, slice(None), copied)},
        **_measurements(shared, rng),
    }


def _measurements(spectrum: Columns, rng: np.random.Generator) -> dict[str, Columns]:
    def each(times: int, key: str) -> tuple[Columns, Array]:
        rows = take(spectrum, np.repeat(np.arange(len(spectrum["z"])), times), "specObjID z zErr")
        turn = np.resize(np.arange(times), len(rows["z"]))
        rows["z"] = real(rows["z"] + rows["zErr"] * rng.standard_normal(len(turn)))
        return {key: rows["specObjID"] + turn + 1, **rows}, turn

    lines, line = each(len(_LINES), "specLineID")
    indices, index = each(len(_LINES), "specLineIndexID")
    peaks, template = each(3, "xcRedShiftID")
    emission, _ = each(1, "elRedShiftID")
    rest = np.array(list(_LINES.values()))[line]
    return {
        "SpecLineAll": {
            **lines,
            "lineID": rest.round().astype(np.int32),
            "restWave": real(rest),
            "wave": real(rest * (1 + lines["z"])),
            "sigma": real(rng.lognormal(0.9, 0.4, len(line))),
            "ew": real(rng.lognormal(1, 1.2, len(line)) - 2),
            "category": np.where(rng.random(len(line)) < 0.8, 2, 1).astype(np.int16),
        },
        "SpecLineIndex": {
            **indices,
            "name": np.array(list(_LINES))[index],
            "ew": real(rng.normal(2, 2, len(index))),
            "sn": real(rng.lognormal(2.3, 0.5, len(index))),
        },
        "XCRedshift": {
            **peaks,
            "tempNo": template.astype(np.int32),
            "r": real(rng.lognormal(2, 0.5, len(template))),
            "zConf": real(rng.beta(5, 1, len(template))),
        },
        "ELRedshift": {**emission, "zConf": real(rng.beta(4, 1, len(emission["z"])))},
    }


def photometric_redshifts(objects: Objects, rng: np.random.Generator) -> dict[str, Columns]:
    photo = take(objects.photo, objects.galaxy)
    true, n = objects.redshift[objects.galaxy], len(photo["r"])
    error = 0.02 + 0.3 * photo["err_r"] + 0.03 * true

    def estimate() -> Array:
        return np.asarray(np.abs(true + error * rng.standard_normal(n)) + 0.001)

    z = estimate()
    modulus = 5 * np.log10(4283 * z * (1 + 0.775 * z)) + 25
    first = {
        "objID": photo["objID"],
        "z": real(z),
        "zErr": real(error),
        "dmod": real(modulus),
        "chiSq": real(rng.chisquare(3, n)),
        "kcorr_r": real(1.1 * z),
        **{f"absMag_{band}": real(photo[f"dered_{band}"] - modulus - 1.1 * z) for band in BANDS},
    }
    second = {
        "objID": photo["objID"],
        "photozcc2": estimate().round(6),
        "photozerrcc2": (1.1 * error).round(6),
        "photozd1": estimate().round(6),
        "photozerrd1": (0.9 * error).round(6),
        "flag": (2 * (photo["r"] > 20)).astype(np.int16),
    }
    return {"Photoz": first, "Photoz2": take(second, (photo["mode"] == 1) & (photo["r"] < 22))}


def infrared(objects: Objects, before: int, rng: np.random.Generator) -> Columns:
    """Point sources as 2MASS would see them, down to J = 16.8."""
    photo = objects.photo
    j = photo["z"] - 1.0 - 0.5 * (photo["i"] - photo["z"]) + 0.6 * objects.galaxy
    which = (photo["mode"] == 1) & (j < 16.8)
    j = j[which]
    n = len(j)
    h = j - rng.normal(0.5, 0.12, n)
    k = h - rng.normal(0.12, 0.08, n) - 0.35 * objects.galaxy[which]
    error = np.hypot(0.02, 0.15 * 10 ** (0.4 * (j - 16.8)))
    return {
        "ptsKey": 1 + before + np.arange(n),
        **_counterparts(take(photo, which, "objID ra dec"), 0.15, 0.05, rng),
        "j": real(j),
        "h": real(h),
        "k": real(k),
        "jErr": real(error),
        "hErr": real(1.2 * error),
        "kErr": real(1.5 * error),
        "phQual": np.select([error < 0.06, error < 0.11], ["AAA", "ABB"], "BCD"),
    }


def radio(objects: Objects, before: int, rng: np.random.Generator) -> Columns:
    """Sources as FIRST would see them, down to 1 mJy."""
    photo = objects.photo
    chance = 0.15 * objects.quasar + objects.galaxy * np.where(photo["r"] < 19, 0.15, 0.02)
    which = (photo["mode"] == 1) & (rng.random(len(chance)) < chance)
    n = int(which.sum())
    peak, major = 1 + 2 * rng.pareto(0.9, n).clip(max=5000), rng.lognormal(1, 0.6, n)
    return {
        "firstID": 1 + before + np.arange(n),
        **_counterparts(take(photo, which, "objID ra dec"), 0.4, 0.3, rng),
        "peak": real(peak),
        "integr": real(peak * np.hypot(1, major / 5.4)),
        "rms": real(rng.normal(0.15, 0.01, n)),
        "major": real(major),
        "minor": real(major * rng.uniform(0.3, 1, n)),
        "pa": real(rng.uniform(0, 180, n)),
    }


def _counterparts(photo: Columns, arcsec: float, alone: float, rng: np.random.Generator) -> Columns:
    """Positions with astrometric errors. A share lies arcminutes off, and has a NULL objID."""
    n = len(photo["ra"])
    unmatched = rng.random(n) < alone
    spread = np.where(unmatched, 0.1, arcsec / 3600)
    east = spread * rng.standard_normal(n) / np.cos(np.radians(photo["dec"]))
    return {
        "ra": np.round((photo["ra"] + east) % 360, 7) % 360,
        "dec": np.round(photo["dec"] + spread * rng.standard_normal(n), 7),
        "objID": np.ma.MaskedArray(photo["objID"], unmatched),
    }
