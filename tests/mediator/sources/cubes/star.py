"""A star in PostgreSQL from TPC-H's rows: four dimensions of three levels, so 256 views."""

from federation.settings import CubeSettings
from tests import tpch
from tests.servers import execute

CUBE = CubeSettings(
    "sales",
    "shop.sales",
    {
        "part": ("p_mfgr", "p_brand", "partkey"),
        "customer": ("c_region", "c_nation", "custkey"),
        "supplier": ("s_region", "s_nation", "suppkey"),
        "time": ("year", "month", "day"),
    },
    measures=("price",),
    joins=(
        "parts ON partkey = p_partkey",
        "customers ON custkey = c_custkey",
        "suppliers ON suppkey = s_suppkey",
        "days ON day = d_day",
    ),
)

#: Keys are numbered anew in their hierarchy's order, so that a range of members is a BETWEEN.
_PARTS = (
    "CREATE TABLE parts AS SELECT (row_number() OVER (ORDER BY p_brand, p_partkey))::int"
    " AS p_partkey, p_mfgr::text, p_brand::text, p_partkey AS p_was FROM part"
)
_PLACES = (
    "CREATE TABLE {0}s AS SELECT (row_number() OVER (ORDER BY r_name, n_name, {1}_{2}key))::int"
    " AS {1}_{2}key, r_name::text AS {1}_region, n_name::text AS {1}_nation, {1}_{2}key AS {1}_was"
    " FROM {0} JOIN nation ON {1}_nationkey = n_nationkey JOIN region ON n_regionkey = r_regionkey"
)
#: One order in 50 is held back, to be appended.
_SALES = (
    "SELECT p_partkey AS partkey, c_custkey AS custkey, s_suppkey AS suppkey, o_orderdate AS day,"
    " l_extendedprice AS price, {0} AS batch FROM lineitem JOIN orders ON l_orderkey = o_orderkey"
    " JOIN parts ON l_partkey = p_was JOIN customers ON o_custkey = c_was"
    " JOIN suppliers ON l_suppkey = s_was WHERE (l_orderkey / 32 % 50 = 0) = ({0} = 2)"
)


def make_star(server, folder, scale):
    url = server.create_database()
    tpch.generate(folder, scale)
    tables = [table for table in tpch.TABLES if table != "partsupp"]
    tpch.fill(url, folder, tables)
    execute(
        url,
        _PARTS,
        _PLACES.format("customer", "c", "cust"),
        _PLACES.format("supplier", "s", "supp"),
        f"CREATE TABLE sales AS {_SALES.format(1)}",
        f"CREATE TABLE held_back AS {_SALES.format(2)}",
        "CREATE TABLE days AS SELECT DISTINCT o_orderdate AS d_day,"
        " to_char(o_orderdate, 'YYYY')::int AS year, to_char(o_orderdate, 'YYYYMM')::int AS month"
        " FROM orders",
        "ALTER TABLE parts ADD PRIMARY KEY (p_partkey)",
        "ALTER TABLE customers ADD PRIMARY KEY (c_custkey)",
        "ALTER TABLE suppliers ADD PRIMARY KEY (s_suppkey)",
        "ALTER TABLE days ADD PRIMARY KEY (d_day)",
        "CREATE INDEX ON sales (batch)",
        f"DROP TABLE {', '.join(tables)}",
        "VACUUM ANALYZE",
    )
    return url


def append(url):
    execute(url, "INSERT INTO sales SELECT * FROM held_back", "VACUUM ANALYZE sales")


def take_back(url):
    execute(url, "DELETE FROM sales WHERE batch = 2", "VACUUM ANALYZE sales")
