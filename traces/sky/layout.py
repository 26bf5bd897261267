"""Which site holds which table, with what keys, indexes, views and functions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from traces.sky.constants import CONSTANTS
from traces.sky.footprint import Columns

SITES = ("sdss", "twomass", "first")


@dataclass(frozen=True, slots=True)
class TableDesign:
    key: tuple[str, ...]
    indexed: tuple[str, ...] = ()
    sky: bool = False
    site: str = "sdss"

    @property
    def indexes(self) -> list[tuple[str, ...]]:
        position: list[tuple[str, ...]] = [("dec", "ra"), ("ra",)] if self.sky else []
        return position + [(column,) for column in self.indexed]


TABLES = {
    "PhotoObjAll": TableDesign(("objID",), sky=True),
    "SpecObjAll": TableDesign(("specObjID",), ("bestObjID", "plate"), sky=True),
    "SpecPhotoAll": TableDesign(("specObjID",), ("objID",), sky=True),
    "Photoz": TableDesign(("objID",)),
    "Photoz2": TableDesign(("objID",)),
    "SpecLineAll": TableDesign(("specLineID",), ("specObjID",)),
    "SpecLineIndex": TableDesign(("specLineIndexID",), ("specObjID",)),
    "XCRedshift": TableDesign(("xcRedShiftID",), ("specObjID",)),
    "ELRedshift": TableDesign(("elRedShiftID",), ("specObjID",)),
    "Field": TableDesign(("fieldID",)),
    "Frame": TableDesign(("fieldID", "zoom")),
    "Segment": TableDesign(("segmentID",)),
    "DataConstants": TableDesign(("field", "name")),
    "DBViewCols": TableDesign(("viewname", "name")),
    "PointSource": TableDesign(("ptsKey",), ("objID",), sky=True, site="twomass"),
    "RadioSource": TableDesign(("firstID",), ("objID",), sky=True, site="first"),
}

#: The sdss site's views: the table and the filter of each.
VIEWS = {
    "PhotoObj": ("PhotoObjAll", "mode IN (1, 2)"),
    "PhotoPrimary": ("PhotoObjAll", "mode = 1"),
    "PhotoTag": ("PhotoObjAll", ""),
    "Star": ("PhotoObjAll", "mode = 1 AND type = 6"),
    "Galaxy": ("PhotoObjAll", "mode = 1 AND type = 3"),
    "SpecObj": ("SpecObjAll", "sciencePrimary = 1"),
    "SpecPhoto": ("SpecPhotoAll", "sciencePrimary = 1 AND mode = 1"),
    "SpecLine": ("SpecLineAll", "category = 2"),
}


def _constant_function(field: str) -> str:
    cases = " ".join(f"WHEN '{name}' THEN {value}" for name, value in CONSTANTS[field].items())
    returns = "bigint" if field == "PhotoFlags" else "integer"
    return (
        f"(text) RETURNS {returns} LANGUAGE sql IMMUTABLE PARALLEL SAFE"
        f" AS $$ SELECT (CASE upper($1) {cases} END)::{returns} $$"
    )


# A name truncates the position: to 1/100 s of time, and to 1/10 s of arc.
_IAU_NAME = """(float8, float8) RETURNS text LANGUAGE sql IMMUTABLE PARALLEL SAFE AS $$
    SELECT 'SDSS J'
        || lpad((floor($1 * 24000)::int / 360000)::text, 2, '0')
        || lpad((floor($1 * 24000)::int / 6000 % 60)::text, 2, '0')
        || lpad((floor($1 * 24000)::int / 100 % 60)::text, 2, '0') || '.'
        || lpad((floor($1 * 24000)::int % 100)::text, 2, '0')
        || CASE WHEN $2 < 0 THEN '-' ELSE '+' END
        || lpad((floor(abs($2) * 36000)::int / 36000)::text, 2, '0')
        || lpad((floor(abs($2) * 36000)::int / 600 % 60)::text, 2, '0')
        || lpad((floor(abs($2) * 36000)::int / 10 % 60)::text, 2, '0') || '.'
        || (floor(abs($2) * 36000)::int % 10)::text
$$"""

_DISTANCE = """(float8, float8, float8, float8) RETURNS float8
LANGUAGE sql IMMUTABLE PARALLEL SAFE AS $$
    SELECT 120 * degrees(asin(least(1, sqrt(
        sin(radians($4 - $2) / 2) ^ 2
        + cos(radians($2)) * cos(radians($4)) * sin(radians($3 - $1) / 2) ^ 2))))
$$"""

_NEARBY = """(float8, float8, float8) RETURNS TABLE (
    objID bigint, run smallint, camcol smallint, field smallint, rerun smallint, type smallint,
    cx float8, cy float8, cz float8, distance float8
) LANGUAGE sql STABLE PARALLEL SAFE AS $$
    SELECT p.objID, p.run, p.camcol, p.field, p.rerun, p.type, p.cx, p.cy, p.cz,
        fDistanceArcMinEq($1, $2, p.ra, p.dec)
    FROM PhotoPrimary p
    WHERE p.dec BETWEEN $2 - $3 / 60 AND $2 + $3 / 60
        AND fDistanceArcMinEq($1, $2, p.ra, p.dec) <= $3
    ORDER BY 10, 1
$$"""

#: What follows each name in CREATE FUNCTION. Only a PostgreSQL sdss site has them.
FUNCTIONS = {
    "fIAUFromEq": _IAU_NAME,
    "fDistanceArcMinEq": _DISTANCE,
    "fGetNearbyObjEq": _NEARBY,
    **{f"f{field}": _constant_function(field) for field in CONSTANTS},
}


def metadata() -> dict[str, Columns]:
    constants = [
        (field, name, value, f"{field} {name}".replace("_", " "))
        for field, named in CONSTANTS.items()
        for name, value in named.items()
    ]
    views = [("*", view, table) for view, (table, _) in VIEWS.items()]
    return {
        "DataConstants": _columns("field name value description", constants),
        "DBViewCols": _columns("name viewname parent", views),
    }


def _columns(names: str, rows: Sequence[tuple[object, ...]]) -> Columns:
    return dict(zip(names.split(), map(np.array, zip(*rows, strict=True)), strict=True))
