"""Two small sites, and random statements for them."""

from random import Random

from federation.settings_file import load_settings
from tests.federations import sqlite_site
from traces.logs import Log, Record

ROWS = """
CREATE TABLE star (id INTEGER PRIMARY KEY, ra REAL, dec REAL, mag REAL, class INTEGER, name TEXT);
CREATE TABLE unread (id INTEGER PRIMARY KEY, note TEXT);
WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 3000)
INSERT INTO star
SELECT i, 100 + i * 7919 % 3001 / 100.0, i * 104729 % 2999 / 100.0, i * 31 % 1000 / 100.0, i % 7,
    'star ' || i FROM n;
"""
RADIO = """
CREATE TABLE radio (id INTEGER PRIMARY KEY, flux REAL);
WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 300)
INSERT INTO radio SELECT 9 * i, i * 13 % 100 / 10.0 FROM n;
"""
SETTINGS = """
[cache]
size = "1MB"
policy = "online-by"
granularity = "column"
[sites.optical]
url = "sqlite:///optical.db"
[sites.optical.tables.star]
sky = ["ra", "dec"]
[sites.vla]
url = "sqlite:///vla.db"
"""


def small_sky(folder):
    sqlite_site(folder / "optical.db", ROWS)
    sqlite_site(folder / "vla.db", RADIO)
    (folder / "federation.toml").write_text(SETTINGS)
    return load_settings(folder / "federation.toml")


def log_of(statements):
    return Log([Record(line, sql) for line, sql in enumerate(statements, 1)], [])


def random_trace(seed, length):
    random = Random(seed)

    def statement():
        ra, cut = random.uniform(104, 107), random.uniform(0, 6)
        box = f"ra BETWEEN {ra} AND {ra + random.uniform(2, 6)} AND dec BETWEEN 4 AND 10"
        return random.choice(
            [
                *[f"SELECT ra, dec, name FROM star WHERE {box}"] * 3,
                f"SELECT TOP 20 ra, dec, name FROM star WHERE {box} ORDER BY class",
                f"SELECT id, mag FROM star WHERE mag < {cut}",
                f"SELECT class, avg(mag) FROM star WHERE mag > {cut} GROUP BY class",
                f"SELECT s.mag, r.flux FROM star s JOIN radio r ON s.id = r.id WHERE flux > {cut}",
            ]
        )

    return log_of(statement() for _ in range(length))
