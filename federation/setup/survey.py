"""What a site's settings should say of its tables: the keys and sky columns that it does not fix.

A guess is checked against the rows where that costs the site little. What could not be checked is
only suggested.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from typing import Any

from federation.catalogue import Table
from federation.declarations import declared
from federation.errors import CancelledError, QueryError, SettingsError
from federation.io_context import Cancellation, IOContext
from federation.setup.addresses import Address
from federation.setup.clients import known_archive
from federation.sites import open_site
from federation.sites.archive_protocol import at_archive
from federation.sites.paging import COUNT, items_of, key_of, repeats_of
from federation.sites.protocol import Reflection, Site
from federation.sql.tree import Call, Derived, Ref, Scan, Select, number
from federation.types import Kind

#: Of each site, so many tables are checked, each for so many seconds and rows.
CHECKED_TABLES, _SECONDS, _ROWS = 40, 20.0, 1_000_000
_IDS = ("id", "objid", "specobjid", "source_id", "object_id", "objectid", "recno")
_SKYSERVER_FUNCTIONS = ("fGetNearbyObjEq", "fPhotoFlags", "fPhotoType", "fIAUFromEq")


@dataclass(frozen=True, slots=True)
class Finding:
    table: Table
    #: A key that no constraint backs.
    key: tuple[str, ...]
    #: Whether the key is unique, and whether the positions are in range. None if not checked.
    key_holds: bool | None = None
    sky_holds: bool | None = None
    #: Whether an archive could not say how many rows it has.
    size_unknown: bool = False


@dataclass(frozen=True, slots=True)
class Survey:
    address: Address
    reflection: Reflection
    findings: tuple[Finding, ...]

    @property
    def summary(self) -> str:
        if listed := len(self.reflection.listed):
            return f"tables: {listed:,}; each is read when it is first named"
        keyed = sum(bool(f.table.key_enforced or (f.key and f.key_holds)) for f in self.findings)
        placed = sum(f.table.sky is not None for f in self.findings)
        return f"tables: {len(self.findings):,}; with a sure key: {keyed:,}; on the sky: {placed:,}"


def survey(address: Address) -> Survey:
    if address.kind.name == "skyserver":
        usual = replace(address.settings, functions=_SKYSERVER_FUNCTIONS)
        # Not every release has them all.
        with suppress(SettingsError):
            return _survey(replace(address, settings=usual))
    return _survey(address)


def _survey(address: Address) -> Survey:
    with closing(open_site(address.settings)) as site:
        reflection = site.reflect(io := IOContext())
        if reflection.listed:
            # The largest tables have the most to gain from settings.
            largest = sorted(reflection.listed, key=lambda table: -(table.rows or 0))
            some = [table.table(site.settings.name) for table in largest[:CHECKED_TABLES]]
            tables = at_archive(site, lambda archive: archive.describe(some, io), io)
            reflection = replace(reflection, tables=tuple(tables))
        reflection = declared(reflection, site.settings)
        findings = [Finding(table, _likely_key(table)) for table in reflection.tables]
        open_ones = [n for n, each in enumerate(findings) if each.key or each.table.sky]
        open_ones.sort(key=lambda n: findings[n].table.sky is None)
        check = _checked_at_archive if address.kind.votable_types else _checked
        for n in open_ones[:CHECKED_TABLES]:
            with suppress(QueryError, CancelledError):
                findings[n] = check(site, findings[n])
    return Survey(address, reflection, tuple(findings))


def _likely_key(table: Table) -> tuple[str, ...]:
    if table.key:
        return () if table.key_enforced else table.key
    exact = (Kind.INTEGER, Kind.DECIMAL, Kind.TEXT)
    named = {c.name.lower(): c.name for c in table.columns if c.type.kind in exact}
    own = table.name.lower().removesuffix("s")
    return next(((named[name],) for name in (*_IDS, f"{own}_id", f"{own}id") if name in named), ())


def _checked(site: Site, finding: Finding) -> Finding:
    table, key = finding.table, finding.key if len(finding.key) == 1 else ()
    items = items_of([Ref("t", name) for name in (*(table.sky or ()), *key)])
    if not items:
        return finding
    refs = [(Ref("s", item.name),) for item in items]
    calls = [COUNT]
    if table.sky:
        calls += [Call(end, ref) for ref in refs[:2] for end in ("min", "max")]
    if key:
        calls.append(Call("count", refs[-1], distinct=True))
    head = Derived(Select(items, Scan(table, "t"), limit=number(_ROWS + 1)), "s")
    batches = site.run(Select(items_of(calls), head), IOContext(Cancellation(_SECONDS)))
    [(rows, *told)] = [row.values() for batch in batches for row in batch.to_pylist()]
    # The first rows of a large table can refute a guess, but not confirm it.
    confirmed = True if rows <= _ROWS else None
    if key:
        finding = replace(finding, key_holds=told[-1] == rows and confirmed)
    if table.sky and None not in told[:4]:
        finding = replace(finding, sky_holds=_in_range(told[:4]) and confirmed)
    return finding


def _checked_at_archive(site: Site, finding: Finding) -> Finding:
    """Not every archive can be asked about a table's first rows, so a large one is left alone."""
    table, io = finding.table, IOContext(Cancellation(_SECONDS))
    rows, whole = site.statistics(table, (), io).rows, Select((), Scan(table, "t"))
    if rows is None or rows > _ROWS:
        documented = bool(table.sky) and known_archive(site.settings).positions_in_range
        return replace(finding, sky_holds=documented or None, size_unknown=rows is None)
    if key := key_of(replace(table, key=finding.key), "t"):
        repeats = sum(batch.num_rows for batch in site.run(repeats_of(whole, key), io))
        finding = replace(finding, key_holds=not repeats)
    if table.sky:
        calls = [Call(end, (Ref("t", name),)) for name in table.sky for end in ("min", "max")]
        [batch] = site.run(replace(whole, items=items_of(calls)), io)
        if None not in (ends := [column[0].as_py() for column in batch.columns]):
            finding = replace(finding, sky_holds=_in_range(ends))
    return finding


def _in_range(ends: Sequence[Any]) -> bool:
    """`ends` are the least and the greatest right ascension, and then declination."""
    numbers = not any(isinstance(value, str | bytes) for value in ends)
    return bool(numbers and ends[0] >= 0 and ends[1] <= 360 and ends[2] >= -90 and ends[3] <= 90)
