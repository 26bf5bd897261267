"""A real database with an adapter in front of it."""

from functools import cached_property

import pyarrow as pa

from federation.catalogue import Catalogue
from federation.io_context import IOContext
from federation.settings import SiteSettings
from federation.sites import open_site
from federation.sites.protocol import KeyRange
from mediator.planner import bind_sql
from tests.servers import execute

SERVERS = ("postgresql", "mysql")
KINDS = ("sqlite", *SERVERS)


def series(kind, count):
    """A table `s` of the numbers `i` from 1."""
    if kind == "postgresql":
        return f"generate_series(1, {count}) s(i)"
    if kind == "mysql":
        return f"(SELECT CAST(seq AS SIGNED) i FROM seq_1_to_{count}) s"
    counting = f"SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {count}"
    return f"(WITH RECURSIVE n(i) AS ({counting}) SELECT i FROM n) s"


class Member:
    def __init__(self, url, **settings):
        self.url = url
        self.site = open_site(SiteSettings("sky", url, **settings))
        self.kind = self.site.kind

    @cached_property
    def catalogue(self):
        found = self.site.reflect(IOContext())
        return Catalogue(found.tables, {"sky": self.kind}, found.functions)

    def table(self, name):
        return self.catalogue.find_table(name)

    def bind(self, sql):
        return bind_sql(sql, self.catalogue).query

    def run(self, sql, io=None):
        return pa.Table.from_batches(list(self.site.run(self.bind(sql), io or IOContext())))

    def direct(self, *statements):
        return execute(self.url, *statements)

    def load(self, table, names=None, *, where=None, ranges=None, io=None):
        """A table's columns, over all its key ranges unless others are given."""
        table = self.table(table) if isinstance(table, str) else table
        columns = [table.column(n) if isinstance(n, str) else n for n in names or table.columns]
        if ranges is None:
            ranges = self.site.key_ranges(table, IOContext()) if table.ordered else [KeyRange()]
        io = io or IOContext()
        batches = [b for keys in ranges for b in self.site.load(table, columns, where, keys, io)]
        return pa.Table.from_batches(batches)


def rows_of(table):
    return list(zip(*(column.to_pylist() for column in table.columns), strict=True))
