import pytest

from federation.io_context import IOContext

BASE = (
    "CREATE TABLE obj (id bigint PRIMARY KEY, kind int, r float)",
    "CREATE TABLE pair (a int, b int, x int, PRIMARY KEY (a, b))",
    "CREATE TABLE loose (id bigint, r float)",
)
VIEWS = {
    "everything": ("AS SELECT * FROM obj", ("id",)),
    "stars": ("AS SELECT o.r, o.id FROM obj o WHERE kind IN (SELECT a FROM pair)", ("id",)),
    "a_view_of_one": ("AS SELECT r + 1 AS s, id AS star FROM stars WHERE r < 20", ("star",)),
    "listed": ("(p, q) AS SELECT r, id FROM obj", ("q",)),
    "swapped": ("AS SELECT kind AS id, id AS kind FROM obj", ("kind",)),
    "both_parts": ("AS SELECT b, x, a FROM pair", ("a", "b")),
    "one_part": ("AS SELECT a, x FROM pair", ()),
    "namesake": ("AS SELECT kind AS id FROM obj", ()),
    "computed": ("AS SELECT id * 0 AS id FROM obj", ()),
    "joined": ("AS SELECT id FROM obj JOIN pair ON a = kind", ()),
    "product": ("AS SELECT id FROM obj, pair", ()),
    "nested": ("AS SELECT id FROM (obj CROSS JOIN pair)", ()),
    "twice": ("AS SELECT id FROM obj UNION ALL SELECT id FROM obj", ()),
    "shadowed": ("AS WITH obj AS (SELECT * FROM loose) SELECT id FROM obj", ()),
    "keyless": ("AS SELECT id FROM loose", ()),
    "band": ("AS SELECT id, round(r) AS m FROM obj WHERE abs(r) > 2 OR kind = 1", ("id",)),
    "rest": ("AS SELECT id FROM obj WHERE kind NOT IN (1, 2) AND r IS NOT NULL", ("id",)),
    "dated": ("AS SELECT id FROM obj WHERE CURRENT_DATE > '2020-01-01'", ()),
}


def keys(member):
    return {
        table.id.name: table.key for table in member.site.reflect(IOContext()).tables if table.view
    }


def test_a_view_has_its_tables_key_only_where_no_row_can_repeat(kind, new_database, connected):
    made = [f"CREATE VIEW {name} {text}" for name, (text, _) in VIEWS.items()]
    member = connected(new_database(kind, *BASE, *made))
    assert keys(member) == {name: key for name, (_, key) in VIEWS.items()}


@pytest.mark.parametrize(
    ("kind", "statements"),
    [
        ("sqlite", ["CREATE VIEW v AS SELECT id, max(r) FROM obj"]),
        ("sqlite", ["CREATE VIEW v AS SELECT id, 1 + total(r) FROM obj"]),
        ("sqlite", ["CREATE VIEW v AS SELECT id, json_group_array(r) FROM obj"]),
        ("sqlite", ["CREATE VIEW v AS SELECT id FROM obj WHERE random() > 0"]),
        ("sqlite", ["CREATE VIEW v AS SELECT id FROM obj WHERE r < julianday('now')"]),
        ("sqlite", ["CREATE VIEW v AS SELECT id FROM obj WHERE r < date('now')"]),
        (
            "sqlite",
            [
                "CREATE TABLE ids (id int PRIMARY KEY)",
                "CREATE VIEW v AS SELECT (SELECT * FROM ids) AS id FROM ids",
            ],
        ),
        (
            "sqlite",
            [
                "CREATE TABLE É (id int)",
                "CREATE TABLE é (id int PRIMARY KEY)",
                "CREATE VIEW v AS SELECT id FROM É",
            ],
        ),
        ("mysql", ["CREATE VIEW v AS SELECT id, max(r) FROM obj"]),
        ("mysql", ["CREATE VIEW v AS SELECT id FROM obj WHERE rand() < 0.5"]),
        ("postgresql", ["CREATE VIEW v AS SELECT id FROM obj WHERE random() < 0.5"]),
        ("postgresql", ["CREATE VIEW v AS SELECT id, generate_series(1, 2) FROM obj"]),
        ("postgresql", ["CREATE VIEW v AS SELECT id FROM obj o (kind, id)"]),
        ("postgresql", ["CREATE VIEW v AS SELECT id FROM obj GROUP BY ROLLUP (id, kind)"]),
        ("postgresql", ["CREATE VIEW v AS TABLE obj", "CREATE TABLE heir () INHERITS (obj)"]),
        (
            "postgresql",
            [
                "CREATE VIEW v AS SELECT id, generate_series(1, 2) FROM obj",
                "CREATE RULE r AS ON INSERT TO v DO INSTEAD NOTHING",
            ],
        ),
        (
            "postgresql",
            ["CREATE SCHEMA s CREATE TABLE obj (id int)", "CREATE VIEW v AS TABLE s.obj"],
        ),
        (
            "mysql",
            [
                "ALTER TABLE obj ADD SYSTEM VERSIONING",
                "CREATE VIEW v AS SELECT id FROM obj FOR SYSTEM_TIME ALL",
            ],
        ),
    ],
)
def test_a_sites_own_ways_to_repeat_merge_or_vary_rows_leave_no_key(
    kind, statements, new_database, connected
):
    assert keys(connected(new_database(kind, *BASE, *statements))) == {"v": ()}
