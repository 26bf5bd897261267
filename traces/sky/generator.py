"""Fills the three sites, a batch of fields at a time, and writes their settings."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa

from federation.errors import InputError, did_you_mean
from federation.files.destination import Destination, NewTable
from federation.files.writer import open_destination, sqlite_path, write_into
from traces.sky import follow_up, footprint
from traces.sky.footprint import Columns
from traces.sky.layout import FUNCTIONS, SITES, TABLES, VIEWS, metadata
from traces.sky.photometry import observe

DEFAULT_ROWS = 100_000
#: Beyond this the plates would outgrow their 15 bits of an id.
_MOST_ROWS = 500_000_000
_BATCH = 20_000


def generate_sky(
    folder: Path | str,
    rows: int = DEFAULT_ROWS,
    seed: int = 0,
    urls: Mapping[str, str] | None = None,
    *,
    replace: bool = False,
    progress: Callable[[int], object] = lambda rows: None,
) -> Path:
    """Make a sky with `rows` rows in PhotoObjAll, and return its settings file.

    A site with no entry in `urls` is a SQLite file in `folder`. `progress` gets each batch's rows.
    """
    folder, urls = Path(folder), urls or {}
    settings = folder / "federation.toml"
    if not 1 <= rows <= _MOST_ROWS or seed < 0:
        raise InputError(f"a sky needs 1 to {_MOST_ROWS:,} rows, and a seed of 0 or more")
    for name in urls.keys() - set(SITES):
        hint = did_you_mean(name, SITES) or f"; the sites are {', '.join(SITES)}"
        raise InputError(f"a generated sky has no site {name}{hint}")
    if settings.exists() and not replace:
        raise InputError(f"{settings} exists already; choose another folder or pass --replace")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            sites = {
                name: stack.enter_context(open_destination(urls.get(name, folder / f"{name}.db")))
                for name in SITES
            }
            _make_room(sites, replace)
            spool = Path(stack.enter_context(tempfile.TemporaryDirectory(".spool", dir=folder)))
            _fill(sites, _tables(rows, seed), spool, progress)
            functions = sites["sdss"].kind == "postgresql"
            _define(sites["sdss"], functions)
        if any("@" in url for url in urls.values()):
            settings.touch()
            settings.chmod(0o600)
        settings.write_text(_settings(rows, seed, urls, functions), encoding="utf-8")
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror or error}") from None
    return settings


def _tables(rows: int, seed: int) -> Iterator[tuple[str, Columns]]:
    """Pieces of all the tables."""
    rng = np.random.default_rng(seed)
    fields = footprint.lay_fields(rows, rng)
    spectra = infrared = radio = 0
    for some in footprint.batches_of(fields, _BATCH):
        objects = observe(some, spectra, rng)
        pieces = {
            "PhotoObjAll": objects.photo,
            **follow_up.spectra(objects, spectra, rng),
            **follow_up.photometric_redshifts(objects, rng),
            "PointSource": follow_up.infrared(objects, infrared, rng),
            "RadioSource": follow_up.radio(objects, radio, rng),
            "Field": some,
            "Frame": footprint.frames(some),
        }
        spectra += len(pieces["SpecObjAll"]["ra"])
        infrared += len(pieces["PointSource"]["ra"])
        radio += len(pieces["RadioSource"]["ra"])
        yield from pieces.items()
    yield "Segment", footprint.segments(fields)
    yield from metadata().items()


def _make_room(sites: Mapping[str, Destination], replace: bool) -> None:
    homes = {**dict.fromkeys(VIEWS, "sdss"), **{name: each.site for name, each in TABLES.items()}}
    for name, site in homes.items():
        if sites[site].find(name) and not replace:
            raise InputError(f"site {site} has a table {name} already; pass --replace")
    for view in VIEWS:
        sites["sdss"].execute(f"DROP VIEW IF EXISTS {view}")


def _fill(
    sites: Mapping[str, Destination],
    pieces: Iterator[tuple[str, Columns]],
    spool: Path,
    progress: Callable[[int], object],
) -> None:
    """A site takes one table at a time, so the largest streams in while the rest wait on disk."""
    waiting: dict[str, pa.RecordBatchStreamWriter] = {}

    def largest(stack: ExitStack) -> Iterator[pa.RecordBatch]:
        for name, columns in pieces:
            batch = _batch(columns, doubles=sites[TABLES[name].site].kind == "sqlite")
            if name == "PhotoObjAll":
                yield batch
                progress(batch.num_rows)
                continue
            if name not in waiting:
                file = stack.enter_context((spool / name).open("wb"))
                waiting[name] = stack.enter_context(pa.ipc.new_stream(file, batch.schema))
            waiting[name].write_batch(batch)

    def write(name: str, schema: pa.Schema, batches: Iterator[pa.RecordBatch]) -> None:
        layout = TABLES[name]
        table = NewTable(name, schema, layout.key, layout.indexes)
        write_into(sites[layout.site], table, batches, "replace")

    with ExitStack() as stack:
        batches = largest(stack)
        first = next(batches)
        write("PhotoObjAll", first.schema, chain([first], batches))
    for name in waiting:
        with (spool / name).open("rb") as file, pa.ipc.open_stream(file) as reader:
            write(name, reader.schema, reader)


def _batch(columns: Columns, doubles: bool) -> pa.RecordBatch:
    """SQLite has only doubles, and there 19.3 should not become 19.299999237."""
    arrays = [
        pa.array(values.astype(float).round(5) if doubles and values.dtype == "f4" else values)
        for values in columns.values()
    ]
    return pa.record_batch(arrays, names=list(columns))


def _define(sdss: Destination, functions: bool) -> None:
    for view, (table, condition) in VIEWS.items():
        where = f" WHERE {condition}" if condition else ""
        sdss.execute(f"CREATE VIEW {view} AS SELECT * FROM {table}{where}")
    for name, definition in FUNCTIONS.items() if functions else ():
        sdss.execute(f"CREATE OR REPLACE FUNCTION {name}{definition}")


def _settings(rows: int, seed: int, urls: Mapping[str, str], functions: bool) -> str:
    lines = [f"# A generated sky of {rows:,} objects, from seed {seed}. None of it was observed."]
    layouts = {**TABLES, **{view: TABLES[table] for view, (table, _) in VIEWS.items()}}
    for site in SITES:
        url = urls.get(site, f"sqlite:///{site}.db")
        if site in urls and (path := sqlite_path(url)):
            url = f"sqlite:///{path.absolute()}"
        written = json.dumps(url.replace("${", "$${"), ensure_ascii=False)
        lines += ["", f"[sites.{site}]", f"url = {written}"]
        if site == "sdss" and functions:
            lines.append(f"functions = {json.dumps(list(FUNCTIONS))}")
            lines += ["", "[sites.sdss.cones.fGetNearbyObjEq]"]
            lines += ['table = "PhotoPrimary"', 'unit = "arcmin"']
        for name, layout in layouts.items():
            if layout.site == site and (layout.sky or name in VIEWS):
                lines += ["", f"[sites.{site}.tables.{name}]"]
                lines += [f"key = {json.dumps(layout.key)}"] * (name in VIEWS)
                lines += ['sky = ["ra", "dec"]'] * layout.sky
    return "\n".join(lines) + "\n"
