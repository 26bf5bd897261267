"""Every built-in function and operator that a site lists, and the manuals' special forms.

Each is given sample columns as arguments, and is asked of the site's own driver, of a mediator
that bypasses and of one that has the table cached. What the site rejects is not counted.
"""

import itertools
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

from psycopg.types.string import TextLoader

from federation.sites.postgresql.types import column_type
from tests.same_answer.answers import Rejected, difference, from_driver
from tests.same_answer.differential import ask, mediator_over
from tests.servers import connect, execute

#: By PostgreSQL's name for a type, two values.
_SAMPLES = {
    **dict.fromkeys(("int2", "int4", "int8", "oid"), ("3", "1")),
    **dict.fromkeys(("float4", "float8", "numeric", "money"), ("0.25", "2.5")),
    **dict.fromkeys(("text", "varchar", "bpchar", "name", "char", "bytea"), ("run-2024", "a")),
    **dict.fromkeys(("date", "timestamp", "timestamptz"), ("2020-02-29 10:20:30.5", "1999-12-31")),
    **dict.fromkeys(("time", "timetz"), ("10:20:30.5", "23:00")),
    **dict.fromkeys(("json", "jsonb"), ('{"a": [1, 2]}', '{"b": null}')),
    **dict.fromkeys(("inet", "cidr"), ("10.1.0.0/16", "10.1.2.0/24")),
    **dict.fromkeys(("bit", "varbit"), ("1", "0")),
    **dict.fromkeys(("lseg", "box", "path", "line"), ("((0,0),(2,3))", "((1,0),(0,4))")),
    **dict.fromkeys(("tsvector", "tsquery"), ("star", "sky")),
    **dict.fromkeys(("_int4", "_int8", "_float8", "_text"), ("{1,2}", "{3,4}")),
    **dict.fromkeys(("macaddr", "macaddr8"), ("08:00:2b:01:02:03", "08:00:2b:01:02:04")),
    "bool": ("true", "false"),
    "interval": ("1 day 02:00", "10 days"),
    "uuid": ("a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11", "00000000-0000-0000-0000-000000000001"),
    "point": ("(1,1)", "(0,2)"),
    "polygon": ("((0,0),(2,0),(0,2))", "((0,0),(1,0),(1,1))"),
    "circle": ("<(0,0),2>", "<(1,1),1>"),
    "jsonpath": ("$.a", "$.b"),
    "int4range": ("[1,5)", "[2,9)"),
    "int4multirange": ("{[1,5)}", "{[2,9)}"),
    "pg_lsn": ("0/10", "1/0"),
    "tid": ("(0,1)", "(1,2)"),
}
_STAND_INS = {
    **dict.fromkeys(("any", "anyelement", "anycompatible", "anynonarray"), "int4"),
    **dict.fromkeys(("anyarray", "anycompatiblearray"), "_int4"),
    "anyrange": "int4range",
    "anymultirange": "int4multirange",
    "anyenum": "level",
}
_ROUTINES = """
SELECT quote_ident(proname), prokind::text, ARRAY(SELECT typname::text FROM unnest(proargtypes)
    WITH ORDINALITY u(t, n) JOIN pg_type ON oid = t ORDER BY n), provariadic::regtype::text
FROM pg_proc WHERE oid < 16384 AND pronamespace = 11 AND provolatile = 'i'
UNION ALL
SELECT oprname, 'o', ARRAY(SELECT typname::text FROM unnest(ARRAY[oprleft, oprright])
    WITH ORDINALITY u(t, n) JOIN pg_type ON oid = t ORDER BY n), '-'
FROM pg_operator o JOIN pg_proc p ON p.oid = oprcode WHERE o.oid < 16384 AND provolatile = 'i'
ORDER BY 1, 3"""

#: The columns that the special forms use, at every kind of site.
_COLUMNS = "id int PRIMARY KEY, k int, x double precision, s varchar(20), d date, t {}"
_ROWS = [
    "1, 5, 2.5, 'run-2024', '2020-02-29', '2020-02-29 10:20:30.5'",
    "2, -2, 0.25, 'Ab ', '1999-12-31', '1999-12-31 23:00:00'",
    "3, NULL, NULL, NULL, NULL, NULL",
]
_ARGUMENTS = ["", "k", "x", "s", "t", "k, id", "x, id", "s, id", "s, 'r'", "t, d", "t, '%Y'"]
_ARGUMENTS += ["'[1]'", "'[1]', '$[0]'", "s, id, 2", "s, 'r', 'x'", "s, 12, '*'", "'[1]', '$', k"]
#: No two calls need agree, or they wait, lock or read a file, which the mediator is to refuse.
_UNSTEADY = """benchmark binlog_gtid_pos changes connection_id curdate current_date current_time
    current_timestamp curtime des_decrypt des_encrypt encrypt found_rows fts3_tokenizer get_lock
    is_free_lock is_used_lock last_insert_id last_insert_rowid load_extension load_file
    master_gtid_wait master_pos_wait now rand random random_bytes randomblob release_all_locks
    release_lock row_count sleep sqlite_log sys_guid total_changes uuid uuid_short
    wsrep_last_seen_gtid wsrep_last_written_gtid wsrep_sync_wait_upto_gtid"""
_STATISTICS = ("std", "var_", "variance", "corr", "regr_")
_CLOCKS = ("date", "time", "datetime", "julianday", "unixepoch", "unix_timestamp")


@dataclass
class Tally:
    """`listed` counts the site's routines and forms, and `answered` the statements it took."""

    listed: int = 0
    reached: int = 0
    answered: int = 0
    cached: int = 0
    refused: list = field(default_factory=list)
    differences: list = field(default_factory=list)


def sweep(kind, url, step=1):
    """Every special form, and every `step`th function and operator."""
    moment = {"postgresql": "timestamp", "mysql": "datetime(6)", "sqlite": "text"}[kind]
    columns = _COLUMNS.format(moment)
    execute(url, f"CREATE TABLE v ({columns})", f"INSERT INTO v VALUES ({'), ('.join(_ROWS)})")
    routines = _of_postgresql(url) if kind == "postgresql" else _by_name(kind, url)
    groups = [*routines[::step], *([form] for form in _special_forms(kind))]
    tally = Tally(len(groups))
    with (
        closing(connect(url)) as connection,
        mediator_over({"site": url}) as cold,
        mediator_over({"site": url}, loaded=["v"]) as warm,
    ):
        if kind == "postgresql":
            _read_other_types_as_text(connection)
        for group in groups:
            before = tally.answered
            for sql in group:
                if not isinstance(own := from_driver(connection, kind, sql), Rejected):
                    _compare(sql, kind, own, cold, warm, tally)
            tally.reached += tally.answered > before
    return tally


def _compare(sql, kind, own, cold, warm, tally):
    tally.answered += 1
    for mediator in (warm, cold):
        ours, outcomes = ask(mediator, sql, kind)
        if isinstance(ours, Rejected):
            return tally.refused.append((sql, ours.message))
        # The sample's sums of floats are exact, but their variances are not.
        inexact = range(len(own.names)) if any(word in sql for word in _STATISTICS) else ()
        if found := difference(own, ours, ordered="ORDER BY id" in sql[-40:], inexact=inexact):
            return tally.differences.append((sql, outcomes and outcomes[0].decision.value, found))
        if not any(outcome.decision == "cache" for outcome in outcomes):
            return None  # Bypassed, as the other mediator would have it too.
        tally.cached += 1
    return None


def _read_other_types_as_text(connection):
    """What the mediator passes on as PostgreSQL's text is compared as that text."""
    for (oid,) in connection.execute("SELECT oid FROM pg_type").fetchall():
        if column_type(oid, -1).kind == "other":
            connection.adapters.register_loader(oid, TextLoader)


def _of_postgresql(url):
    samples = {**_SAMPLES, "level": ("low", "high")}
    execute(url, "CREATE TYPE level AS ENUM ('low', 'mid', 'high')")
    added, filled = [], []
    for type, values in samples.items():
        for name, (one, two) in ((f"a_{type}", values), (f"b_{type}", values[::-1])):
            added.append(f'ADD {name} "{type}"')
            filled.append(f"""{name} = (ARRAY['{one}', '{two}'])[id]::"{type}" """)
    execute(url, f"ALTER TABLE v {', '.join(added)}", f"UPDATE v SET {', '.join(filled)}")
    groups = []
    for name, form, types, variadic in execute(url, _ROUTINES):
        types = [*types[:-1], types[-1].lstrip("_")] if variadic != "-" else types
        types = [_STAND_INS.get(type, type) for type in types]
        if not samples.keys() >= set(types):
            groups.append([])
            continue
        args = [f"{side}_{type}" for side, type in zip(itertools.cycle("ab"), types)]
        call = f"{name}({', '.join(args) or '*' * (form == 'a')})"
        if form == "o":
            call = " ".join([*args[:-1], name, args[-1]])
        fractions = ", ".join(["0.5"] * (len(args) - 1))
        ordered = f"{name}({fractions}) WITHIN GROUP (ORDER BY {args and args[-1]})"
        groups.append(
            {
                "a": [f"SELECT {call} FROM v", f"SELECT {ordered} FROM v"],
                "w": [f"SELECT {call} OVER (ORDER BY id) FROM v ORDER BY id"],
            }.get(form, [f"SELECT {call} FROM v ORDER BY id"])
        )
    return groups


def _by_name(kind, url):
    listing = {
        "mysql": "SELECT lower(`function`) FROM information_schema.sql_functions",
        "sqlite": "SELECT DISTINCT name FROM pragma_function_list",
    }[kind]
    names = sorted({name for (name,) in execute(url, listing)} - set(_UNSTEADY.split()))
    return [
        [
            f"SELECT {name}({args}){over} FROM v ORDER BY id"
            for args in _ARGUMENTS
            for over in ("", " OVER (ORDER BY id)")
            if args or name not in _CLOCKS
        ]
        for name in names
        if name.isidentifier()
    ]


def _special_forms(kind):
    """Each line is an expression or a statement, after the initials of the kinds that have it."""
    for line in Path(__file__).with_name("special_forms.txt").read_text().splitlines():
        kinds, _, form = line.partition(" ")
        if kind[0] in kinds:
            whole = form.startswith(("SELECT", "WITH", "VALUES", "TABLE"))
            yield form if whole else f"SELECT {form} FROM v ORDER BY id"
