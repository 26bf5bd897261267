"""TPC-H's tables in PostgreSQL, from tpchgen-cli."""

import shutil
import subprocess
import sysconfig
from contextlib import closing

from tests.servers import connect

_MONEY = "numeric(15, 2)"

#: Each table's prefix, key and columns.
TABLES = {
    "region": ("r", "regionkey", "regionkey int, name char(25), comment varchar(152)"),
    "nation": (
        "n",
        "nationkey",
        "nationkey int, name char(25), regionkey int, comment varchar(152)",
    ),
    "part": (
        "p",
        "partkey",
        "partkey int, name varchar(55), mfgr char(25), brand char(10), type varchar(25), size int,"
        " container char(10), retailprice $, comment varchar(23)",
    ),
    "supplier": (
        "s",
        "suppkey",
        "suppkey int, name char(25), address varchar(40), nationkey int, phone char(15),"
        " acctbal $, comment varchar(101)",
    ),
    "partsupp": (
        "ps",
        "partkey, suppkey",
        "partkey int, suppkey int, availqty int, supplycost $, comment varchar(199)",
    ),
    "customer": (
        "c",
        "custkey",
        "custkey int, name varchar(25), address varchar(40), nationkey int, phone char(15),"
        " acctbal $, mktsegment char(10), comment varchar(117)",
    ),
    "orders": (
        "o",
        "orderkey",
        "orderkey int, custkey int, orderstatus char(1), totalprice $, orderdate date,"
        " orderpriority char(15), clerk char(15), shippriority int, comment varchar(79)",
    ),
    "lineitem": (
        "l",
        "orderkey, linenumber",
        "orderkey int, partkey int, suppkey int, linenumber int, quantity $, extendedprice $,"
        " discount $, tax $, returnflag char(1), linestatus char(1), shipdate date,"
        " commitdate date, receiptdate date, shipinstruct char(25), shipmode char(10),"
        " comment varchar(44)",
    ),
}


def generate(folder, scale):
    """Write a CSV file for each table."""
    program = shutil.which("tpchgen-cli", path=sysconfig.get_path("scripts")) or "tpchgen-cli"
    command = [program, "csv", "-s", str(scale), f"--output-dir={folder}"]
    subprocess.run(command, check=True, capture_output=True)


def fill(url, folder, tables=TABLES):
    with closing(connect(url)) as connection:
        for table in tables:
            prefix, key, columns = TABLES[table]
            key, columns = (
                f"{prefix}_" + text.replace(", ", f", {prefix}_") for text in (key, columns)
            )
            connection.execute(f"CREATE TABLE {table} ({columns.replace('$', _MONEY)})")
            with connection.cursor().copy(f"COPY {table} FROM STDIN CSV HEADER") as copy:
                copy.write((folder / f"{table}.csv").read_bytes())
            connection.execute(f"ALTER TABLE {table} ADD PRIMARY KEY ({key})")
            if table == "lineitem":
                connection.execute("CREATE INDEX ON lineitem (l_partkey)")
        connection.execute("ANALYZE")
