"""A service over a SQLite site and a PostgreSQL site, with awkward names and values."""

import pytest
import pyvo

from tests.federations import settings_for, sqlite_site
from tests.servers import execute
from tests.service import service

FIRST_ID = 1237645876861272065
STARS = 3000
TEXTS = ["Ωmega 星 🌌", "<a>&\"',", "line\r\nend\t\x01", "#1", "", None]

PHOTO = f"""
    CREATE TABLE Star (objID INTEGER PRIMARY KEY, ra REAL, dec REAL, r REAL, name TEXT);
    WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i < {STARS - 1})
    INSERT INTO Star
    SELECT {FIRST_ID} + i, 10 + i % 60 / 10.0, i / 60 / 10.0, nullif(i % 10, 0) + 14.5, 's' || i
    FROM n;
    CREATE TABLE "order" ("size" INTEGER, "g-r" REAL, "a""<b>" TEXT, "_x" BLOB);
    INSERT INTO "order" VALUES (1, 0.5, 'x', x'00ff');
"""
SPECTRO = [
    "CREATE TABLE spec (specobjid numeric(20) PRIMARY KEY, objid bigint, z real, good boolean,"
    " price numeric(7, 2), fine numeric, seen timestamptz, night date, plate smallint)",
    f"INSERT INTO spec VALUES (18446744073709551615, {FIRST_ID}, 0.25, true, 12345.67,"
    " 0.12345678901234567890123, '2020-01-02 03:04:05.5+01', '1999-12-31', 266),"
    " (2, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL)",
    "COMMENT ON COLUMN spec.z IS 'Redshift, <from> Hα & others'",
    "CREATE TABLE words (id int PRIMARY KEY, word text)",
    "CREATE TABLE big AS SELECT n, md5(n::text) AS hash FROM generate_series(1, 200000) n",
    "CREATE VIEW slow AS SELECT 1 AS n FROM pg_sleep(60)",
    "CREATE SCHEMA extra",
    "CREATE TABLE extra.notes (id int)",
]


@pytest.fixture(scope="package")
def urls(tmp_path_factory, postgres_server):
    photo = sqlite_site(tmp_path_factory.mktemp("sites") / "photo.db", PHOTO)
    spectro = postgres_server.create_database(statements=SPECTRO)
    quoted = ("NULL" if text is None else f"$${text}$$" for text in TEXTS)
    execute(spectro, *(f"INSERT INTO words VALUES ({n}, {text})" for n, text in enumerate(quoted)))
    return {"photo": photo, "spectro": spectro}


@pytest.fixture(scope="package")
def served(tmp_path_factory, urls):
    with service(settings_for(tmp_path_factory.mktemp("cache"), urls)) as running:
        yield running


@pytest.fixture
def tap(served):
    return pyvo.dal.TAPService(f"{served.url}/tap")
