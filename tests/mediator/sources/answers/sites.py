"""A site of each kind that holds the tables of `sequences`."""

from contextlib import contextmanager
from functools import partial

from tests.dachs import start_dachs
from tests.mediator.sources.answers.sequences import tables
from tests.servers import execute
from tests.skyserver_stand_in import start_skyserver

_DACHS_TYPES = {
    "t": "ra:double precision,de:double precision,mag:real,n:integer,tag:text,price:real,"
    "seen:text,sid:bigint,remark:text",
    "u": "id:bigint,z:double precision",
}
_SKYSERVER_TYPES = {
    "t": "ra float,de float,mag real,n int,tag varchar,price real,seen date,sid bigint,"
    "remark varchar",
    "u": "id bigint,z float",
}


def at_database(url, kind):
    """The arguments of `run_sequence` that depend on the site."""
    execute(url, *tables(kind))
    return {"url": url, "kind": kind, "change": partial(execute, url)}


@contextmanager
def at_dachs():
    def column(name, type):
        null = '<values nullLiteral="-99"/>' * (type in ("integer", "bigint"))
        return f'<column name="{name}" type="{type}">{null}</column>'

    described = {
        table: "".join(column(*each.split(":")) for each in columns.split(","))
        for table, columns in _DACHS_TYPES.items()
    }
    with start_dachs(described) as dachs:
        change = partial(execute, dachs.database, "SET search_path = sky")
        change(*(each for each in tables("tap") if each.startswith("INSERT")))
        yield {"url": f"tap+{dachs.url}", "kind": "tap", "change": change}


@contextmanager
def at_skyserver():
    with start_skyserver() as stand_in:
        stand_in.change(*tables("skyserver"))
        stand_in.describe(
            {name: each.replace(",", ", ") for name, each in _SKYSERVER_TYPES.items()}
        )
        site = {"url": stand_in.url, "kind": "skyserver", "change": stand_in.change}
        yield {**site, "queries_per_minute": 100_000}
