"""Gives sexagesimal positions columns in degrees, and marks a table's main position."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from federation.files.table import Derivation, FileTable, described, told
from federation.files.text import TextFile

_PART = r"\d\d?(?:\.\d*)?"
_SEXAGESIMAL = (
    rf"^\s*(?P<sign>[+-]?) *(?P<whole>\d{{1,3}})(?P<mark>[hd°: ]) *(?P<minutes>{_PART})"
    rf"""(?:[m'′: ] *(?:(?P<seconds>{_PART})(?:s|"|″|'')?)?)?\s*$"""
)
_NAMES = {
    "ra": r"^_?(ra|alpha|right.?ascension)(?![a-z])|^_?ra([jb]\d|hms|str|sex)|[_.]ra$",
    "dec": r"^_?(dec?l?|delta|declination)(?![a-z])|^_?dec?([jb]\d|dms|str|sex)|[_.]dec?$",
}
_MAIN = ";meta.main"
#: The catalogue knows the first three as a position without any UCD.
_USUAL = ("ra", "raj2000", "ra_icrs")
_PAIRS = (
    ("_raj2000", "_dej2000"),
    ("radeg", "dedeg"),
    ("alpha_j2000", "delta_j2000"),
    ("alphawin_j2000", "deltawin_j2000"),
    ("ra_deg", "dec_deg"),
)
_OLD_EQUINOX = re.compile(r"(?<!\d)(1855|1875|1900|1950)(?!\d)")
#: A machine-readable table's parts of each coordinate, and the name for their sum.
_SPLIT = {"ra": ("RAdeg", "RAh", "RAm", "RAs"), "dec": ("DEdeg", "DEd", "DEm", "DEs")}

_Numbers = NDArray[np.float64]


def with_degrees(
    file: TextFile, table: FileTable, forms: Mapping[str, str], allowed: Collection[str] | None
) -> FileTable:
    """`forms` has `hms` or `dms` for the columns of which the user says so."""
    taken = {name.lower() for name in table.schema.names}
    added = [*_from_text(file, table, forms), *_from_parts(table.schema)]
    added = [column for column in added if column[0].name.lower() not in taken]
    added = [column for column in added if allowed is None or column[0].name.lower() in allowed]
    for field, _ in added:
        file.remark(f"added {field.name}: {told(field, 'description')}")
    return table.derive(_with_main([*table.kept(), *added], len(table.schema)))


def _from_text(file: TextFile, table: FileTable, forms: Mapping[str, str]) -> list[Derivation]:
    fields = [field for field in table.schema if field.type == pa.string()]
    sample = table.first() if fields else {}
    shaped = {}
    for field in fields:
        values = sample[field.name].drop_null()
        parts = _parts(values[:200]).drop_null()
        if 2 * len(parts) > len(values[:200]):
            shaped[field.name] = _parts(values).drop_null()
    axes = {name: axis for name in shaped if (axis := _axis(table.schema.field(name)))}
    if not axes:
        axes = _unnamed_pair(table.schema.names, shaped)
    axes |= {name: axes.get(name, "ra" if forms[name] == "hms" else "dec") for name in forms}
    columns: list[Derivation] = []
    for name, axis in axes.items():
        field = table.schema.field(name)
        form = forms.get(name) or _form(field, axis, shaped[name])
        if not form:
            file.remark(
                f"{name} reaches 24, so it may not be in hours; for a column in degrees, pass"
                f" --type {name}=hms or --type {name}=dms"
            )
            continue
        source = f"{name}, read as {'hours' if form == 'hms' else 'degrees'}, minutes and seconds"
        convert = partial(_degrees, file, table.place, name, axis, form)
        columns.append((_in_degrees(f"{name}_deg", axis, source, field), convert))
    return columns


def _axis(field: pa.Field) -> str:
    ucd = told(field, "ucd").lower().replace("_", ".")
    for axis, pattern in _NAMES.items():
        if ucd.startswith(f"pos.eq.{axis}") or re.search(pattern, field.name.lower()):
            return axis
    return ""


def _unnamed_pair(names: Sequence[str], shaped: Mapping[str, pa.Array]) -> dict[str, str]:
    """Of two such columns side by side, a second that always has a sign is no time of day."""
    for first, second in pairwise(names):
        if first in shaped and second in shaped and "" not in _seen(shaped[second], "sign"):
            return {first: "ra", second: "dec"} if _seen(shaped[first], "sign") == {""} else {}
    return {}


def _form(field: pa.Field, axis: str, parts: pa.Array) -> str:
    if axis == "dec" or _seen(parts, "mark") & {"d", "°"} or "d:m" in told(field, "unit"):
        return "dms"
    return "hms" if np.all(_numbers(pc.struct_field(parts, "whole")) < 24) else ""


def _seen(parts: pa.Array, name: str) -> set[str]:
    return set(pc.struct_field(parts, name).unique().to_pylist())


def _parts(texts: pa.Array) -> pa.Array:
    plain = pc.replace_substring(pc.replace_substring(texts, "−", "-"), ",", ".")
    return pc.extract_regex(plain, _SEXAGESIMAL)


def _numbers(values: pa.Array) -> _Numbers:
    """NaN for NULL."""
    if values.type == pa.string():
        values = pc.if_else(pc.equal(values, ""), "0", values)
    return np.asarray(values.cast(pa.float64()).to_numpy(zero_copy_only=False), np.float64)


def _angles(
    negative: pa.Array, whole: _Numbers, minutes: _Numbers, seconds: _Numbers, scale: int
) -> _Numbers:
    """The sign is apart from the degrees, since -00 30 is below zero."""
    sign = np.where(negative.fill_null(False).to_numpy(zero_copy_only=False), -1.0, 1.0)
    return sign * (whole * 3600 + minutes * 60 + seconds) * scale / 3600


def _degrees(
    file: TextFile,
    place: str,
    name: str,
    axis: str,
    form: str,
    places: Sequence[int],
    batch: pa.RecordBatch,
) -> pa.Array:
    sign, whole, _, minutes, seconds = _parts(batch[name]).flatten()
    numbers = _numbers(whole), _numbers(minutes), _numbers(seconds)
    angles = _angles(pc.equal(sign, "-"), *numbers, 15 if form == "hms" else 1)
    # A value that was rounded up may have 60 seconds.
    valid = (numbers[1] <= 60) & (numbers[2] <= 60) & (abs(angles) <= (360 if axis == "ra" else 90))
    for index in np.flatnonzero(~valid & np.asarray(batch[name].is_valid()))[:1]:
        cell = batch[name][int(index)].as_py()[:40]
        message = f"{name} holds {cell!r}, which is no position; {name}_deg is NULL in such rows"
        file.notes.setdefault(
            f"{name}_deg", f"{file.path.name}, {place} {places[index]}: {message}"
        )
    return pa.array(angles, mask=~valid)


def _from_parts(schema: pa.Schema) -> list[Derivation]:
    numeric = {field.name for field in schema if _is_number(field)}
    columns: list[Derivation] = []
    for axis, (name, *parts) in _SPLIT.items():
        if numeric.issuperset(parts[:2]):
            present = [part for part in parts if part in numeric]
            field = _in_degrees(name, axis, ", ".join(present), schema.field(parts[0]))
            columns.append((field, partial(_summed, axis, present)))
    return columns


def _summed(axis: str, parts: Sequence[str], _: Sequence[int], batch: pa.RecordBatch) -> pa.Array:
    whole, minutes, *rest = (_numbers(batch[part]) for part in parts)
    negative = pa.array(np.signbit(whole))
    if axis == "dec" and "DE-" in batch.schema.names:
        negative = pc.or_kleene(negative, pc.equal(batch["DE-"].cast(pa.string()), "-"))
    seconds = np.nan_to_num(rest[0]) if rest else np.zeros(len(whole))
    angles = _angles(negative, abs(whole), minutes, seconds, 15 if axis == "ra" else 1)
    return pa.array(angles, mask=np.isnan(angles))


def _in_degrees(name: str, axis: str, source: str, origin: pa.Field) -> pa.Field:
    what = "Right ascension" if axis == "ra" else "Declination"
    old = _OLD_EQUINOX.search(f"{origin.name} {told(origin, 'description')}")
    description = f"{what}{f' (B{old[1]})' if old else ''} in degrees, from {source}"
    field = pa.field(name, pa.float64())
    return described(field, unit="deg", ucd=f"pos.eq.{axis}", description=description)


def _is_number(field: pa.Field) -> bool:
    return bool(pa.types.is_floating(field.type) or pa.types.is_integer(field.type))


def _with_main(columns: list[Derivation], own: int) -> list[Derivation]:
    """The UCDs by which the catalogue and TAP clients find the position, if nothing else tells."""
    usable = {
        field.name.lower(): index
        for index, (field, _) in enumerate(columns)
        if _is_number(field)
        and told(field, "unit") in ("", "deg", "degree", "degrees")
        and not _OLD_EQUINOX.search(told(field, "description"))
    }
    ucds = {index: told(columns[index][0], "ucd").lower() for index in usable.values()}
    if usable.keys() & _USUAL or f"pos.eq.ra{_MAIN}" in ucds.values():
        return columns
    # astropy saves a SkyCoord as `name.ra` and `name.dec`.
    named = [*_PAIRS, *((name, f"{name[:-2]}dec") for name in usable if name.endswith(".ra"))]
    pairs = [(usable[ra], usable[dec]) for ra, dec in named if ra in usable and dec in usable]
    added = [[i for i in ucds if i >= own and ucds[i] == f"pos.eq.{axis}"] for axis in _NAMES]
    for pair in [*pairs, *zip(*added, strict=False)][:1]:
        for axis, chosen in zip(_NAMES, pair, strict=True):
            main = f"pos.eq.{axis}{_MAIN}"
            for index, (field, compute) in enumerate(columns):
                if index == chosen or told(field, "ucd") == main:
                    ucd = main if index == chosen else main.removesuffix(_MAIN)
                    columns[index] = described(field, ucd=ucd), compute
    return columns
