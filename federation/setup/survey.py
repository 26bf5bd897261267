"""What a site's settings should say of its tables: the keys and sky columns that it does not fix.

A guess is checked against the rows where that costs the site little. What could not be checked is
only suggested.
"""

from __future__ import annotations

from contextlib import closing, suppress
from dataclasses import dataclass, replace

from federation.catalogue import Table
from federation.declarations import declared
from federation.errors import CancelledError, QueryError, SettingsError
from federation.io_context import Cancellation, IOContext
from federation.setup.addresses import Address
from federation.sites import open_site
from federation.sites.paging import COUNT, items_of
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


@dataclass(frozen=True, slots=True)
class Survey:
    address: Address
    reflection: Reflection
    findings: tuple[Finding, ...]

    @property
    def summary(self) -> str:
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
        reflection = declared(site.reflect(IOContext()), site.settings)
        findings = [Finding(table, _likely_key(table)) for table in reflection.tables]
        open_ones = [n for n, each in enumerate(findings) if each.key or each.table.sky]
        open_ones.sort(key=lambda n: findings[n].table.sky is None)
        for n in open_ones[:CHECKED_TABLES]:
            with suppress(QueryError, CancelledError):
                findings[n] = _checked(site, findings[n])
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
        numbers = not any(isinstance(value, str | bytes) for value in told[:4])
        inside = numbers and told[0] >= 0 and told[1] <= 360 and told[2] >= -90 and told[3] <= 90
        finding = replace(finding, sky_holds=inside and confirmed)
    return finding
