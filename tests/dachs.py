"""A real TAP archive on loopback: DaCHS over a private PostgreSQL 15, with a generated sky.

It needs Debian's python3-gavo, postgresql-15, postgresql-15-pgsphere and postgresql-15-q3c.
Everything lives in a temporary folder, and runs as `nobody` when the tests run as root.
"""

import grp
import os
import pwd
import random
import re
import signal
import subprocess
import time
import urllib.request
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from tests.servers import HOST, MissingServerError, _account, _folder, free_port, start_postgres

#: The most rows that the archive returns, and what it returns unless MAXREC asks for more.
ROW_LIMIT, DEFAULT_ROWS = 5000, 2000
STARS = 12_000
FIRST_ID = 1237648720693755904

_DACHS = Path("/usr/bin/dachs")
_POSTGRES = Path("/usr/lib/postgresql/15/bin")
_EXTENSIONS = Path("/usr/share/postgresql/15/extension")
_PACKAGES = {
    "python3-gavo": _DACHS,
    "postgresql-15": _POSTGRES / "initdb",
    "postgresql-15-pgsphere": _EXTENSIONS / "pg_sphere.control",
    "postgresql-15-q3c": _EXTENSIONS / "q3c.control",
}

_SETTINGS = """[general]
rootDir: {root}
group: {group}
maintainerAddress:
[web]
bindAddress: {host}
serverPort: {port}
serverURL: http://{host}:{port}
user: {user}
[async]
defaultMAXREC: {default_rows}
hardMAXREC: {row_limit}
"""

_RESOURCE = """<resource schema="sky">
<meta name="title">A generated sky</meta>
<meta name="description">Generated rows for tests.</meta>
<table id="stars" onDisk="True" adql="True" primary="id" mixin="//scs#q3cindex">
 <meta name="description">Generated stars.</meta>
 <column name="id" type="bigint" required="True" ucd="meta.id;meta.main"/>
 <column name="ra" type="double precision" unit="deg" ucd="pos.eq.ra;meta.main"
  description="Right ascension"/>
 <column name="dec" type="double precision" unit="deg" ucd="pos.eq.dec;meta.main"/>
 <column name="mag" type="real" unit="mag" ucd="phot.mag"/>
 <column name="parallax" type="double precision" unit="mas"/>
 <column name="field" type="integer" required="True"/>
 <column name="visits" type="smallint"><values nullLiteral="-1"/></column>
 <column name="kind" type="text"/>
</table>
<table id="fields" onDisk="True" adql="True" primary="field">
 <column name="field" type="integer" required="True" ucd="meta.id;meta.main"/>
 <column name="seeing" type="real"/>
 <column name="quoted/Size" type="integer" required="True"/>
 <column name="note" type="unicode"/>
 <column name="observed" type="timestamp"/>
</table>
<table id="readings" onDisk="True" adql="True">
 <column name="field" type="integer" required="True"/>
 <column name="flux" type="double precision"/>
</table>
<table id="spectra" onDisk="True" adql="True" primary="id">
 <meta name="_associatedDatalinkService">
  <meta name="serviceId">links</meta><meta name="idColumn">did</meta>
 </meta>
 <stc>Position ICRS Epoch J2016.0 "ra" "dec"</stc>
 <column name="id" type="integer" required="True" ucd="meta.id;meta.main"/>
 <column name="did" type="text" utype="obscore:Curation.PublisherDID"/>
 <column name="ra" type="double precision" unit="deg" ucd="pos.eq.ra;meta.main"/>
 <column name="dec" type="double precision" unit="deg" ucd="pos.eq.dec;meta.main"/>
 <column name="code" type="char(8)"/>
 <column name="mjd" type="double precision" unit="d" xtype="mjd"/>
 <column name="taken" type="timestamp"/>
 <column name="flux" type="real[]" unit="Jy"/>
 <column name="ids" type="bigint[2]"/>
 <column name="centre" type="spoint"/>
 <column name="s_region" type="spoly" xtype="adql:REGION"/>
</table>
<service id="links" allowed="dlmeta"><datalinkCore/></service>
<data id="import">
 <make table="stars"/><make table="fields"/><make table="readings"/><make table="spectra"/>
</data>
</resource>
"""


@dataclass(frozen=True)
class Dachs:
    #: The TAP service, as its clients name it.
    url: str
    #: The database behind it.
    database: str


def generated_rows():
    """By table. `readings` has no key, and more rows than the archive will return."""
    draw = random.Random(6)

    def sometimes(value):
        return None if draw.random() < 0.05 else value

    stars = [
        (
            FIRST_ID + 7 * n,
            draw.uniform(180, 190),
            draw.uniform(-5, 5),
            sometimes(round(draw.uniform(12, 22), 1)),
            sometimes(draw.gauss(2, 1)),
            draw.randrange(40),
            sometimes(draw.randrange(30)),
            sometimes(draw.choice(["STAR", "GALAXY", "QSO"])),
        )
        for n in range(STARS)
    ]
    draw.shuffle(stars)
    notes = ["clear", "Clear", 'it\'s <cloudy> & "wet"', "Ångström", None]
    fields = [
        (n, 0.8 + n / 32, n - 20, notes[n % 5], f"2020-01-{n % 28 + 1:02} 03:04:05")
        for n in range(42)
    ]
    readings = [(n % 40, draw.uniform(0, 9)) for n in range(ROW_LIMIT + 500)]
    spectra = [
        (
            *(n, f"ivo://example/s?{n}", 10.0 + n, 20.0 - n, f"code{n:04}", 59000.5 + n),
            *(f"2021-02-{n + 1:02} 03:04:05", [0.5] * (n % 3 + 1), [FIRST_ID + n, n]),
            *(f"({10 + n}d,{20 - n}d)", "{(10d,20d),(11d,20d),(11d,21d)}"),
        )
        for n in range(6)
    ]
    return {"stars": stars, "fields": fields, "readings": readings, "spectra": spectra}


@contextmanager
def start_dachs(more=None):
    """`more` has further tables, which start empty: the XML of each one's columns, by name."""
    text = _RESOURCE
    for name, columns in (more or {}).items():
        table = f'<table id="{name}" onDisk="True" adql="True">{columns}</table>'
        text = text.replace(
            '<data id="import">', f'{table}<data id="import"><make table="{name}"/>'
        )
    if missing := [package for package, path in _PACKAGES.items() if not path.exists()]:
        raise MissingServerError(f"DaCHS needs the Debian packages {', '.join(missing)}")
    with (
        _folder() as folder,
        start_postgres(_POSTGRES, extension_destdir=_mended_pgsphere(folder)) as postgres,
    ):
        database, port = postgres.create_database("gavo"), free_port()
        options = _prepare(folder, port)
        _run(["init", "-d", f"host={HOST} port={postgres.port} user=postgres dbname=gavo"], options)
        resource = folder / "root" / "inputs" / "sky" / "q.rd"
        resource.parent.mkdir()
        resource.write_text(text)
        for path in (resource.parent, resource):
            path.chmod(0o755)
        _run(["imp", "sky/q"], options)
        _fill(database)
        log = folder / "server.log"
        with log.open("wb") as output:
            command = [_DACHS, "serve", "start", "--foreground"]
            server = subprocess.Popen(
                command, stdout=output, stderr=output, start_new_session=True, **options
            )
        try:
            url = f"http://{HOST}:{port}/tap"
            if not _answers(url, server):
                raise RuntimeError(f"DaCHS did not start:\n{log.read_text()}")
            yield Dachs(url, database)
        finally:
            # Its own process group, which holds the workers of its async jobs too.
            with suppress(ProcessLookupError):
                os.killpg(server.pid, signal.SIGKILL)
            server.wait()


@contextmanager
def start_postgres_with_extensions():
    """The PostgreSQL alone. It has ICU, q3c, pgSphere and the usual extensions."""
    for package, path in _PACKAGES.items():
        if package.startswith("postgresql") and not path.exists():
            raise MissingServerError(f"the Debian package {package} is not installed")
    with (
        _folder() as folder,
        start_postgres(_POSTGRES, extension_destdir=_mended_pgsphere(folder)) as postgres,
    ):
        yield postgres


def _mended_pgsphere(folder):
    """A private copy of pgsphere's script, for Debian's `extension_destdir`.

    Its old `@` operators on MOCs claim the commutator and negator of `<@`, which recent releases
    of PostgreSQL 15 reject. The copy leaves out those two hints to the planner.
    """

    def mended(operator):
        hints = r",\s*(COMMUTATOR|NEGATOR)\s*=\s*'[^']*'"
        return re.sub(hints, "", operator[0]) if "smoc" in operator[0] else operator[0]

    root = folder / "extensions"
    copies = root / _EXTENSIONS.relative_to("/")
    copies.mkdir(parents=True)
    for script in _EXTENSIONS.glob("pg_sphere*"):
        text = re.sub(r"CREATE OPERATOR @ \([^;]*;", mended, script.read_text())
        (copies / script.name).write_text(text)
    for path in (root, *root.rglob("*")):
        path.chmod(0o755)
    return root


def _prepare(folder, port):
    """Write DaCHS's settings, and return how to run its commands."""
    account = _account()
    settings = folder / "gavo.rc"
    settings.write_text(
        _SETTINGS.format(
            root=folder / "root",
            user=pwd.getpwuid(account.get("user", os.getuid())).pw_name,
            group=grp.getgrgid(account.get("group", os.getgid())).gr_name,
            host=HOST,
            port=port,
            default_rows=DEFAULT_ROWS,
            row_limit=ROW_LIMIT,
        )
    )
    settings.chmod(0o644)
    # DaCHS belongs to the system's Python, so nothing of the tests' environment may reach it.
    environment = {
        "PATH": "/usr/bin:/bin",
        "HOME": str(folder),
        "LANG": "C.UTF-8",
        "GAVOSETTINGS": str(settings),
    }
    return {"cwd": folder, "env": environment, **account}


def _run(arguments, options):
    done = subprocess.run([_DACHS, *arguments], capture_output=True, text=True, **options)
    if done.returncode:
        raise RuntimeError(f"dachs {arguments[0]} failed:\n{done.stdout}{done.stderr}")


def _fill(database):
    import psycopg

    with psycopg.connect(database, autocommit=True) as connection:
        for table, rows in generated_rows().items():
            with connection.cursor().copy(f"COPY sky.{table} FROM STDIN") as copy:
                for row in rows:
                    copy.write_row(row)
        connection.execute("ANALYZE")


def _answers(url, server):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    deadline = time.monotonic() + 180
    while server.poll() is None and time.monotonic() < deadline:
        with suppress(OSError), direct.open(f"{url}/capabilities", timeout=60):
            return True
        time.sleep(0.2)
    return False
