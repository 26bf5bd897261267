"""Mangled statements get an answer or one of our errors, and never a crash.

BYPASS_YIELD_FUZZ sets how many are tried.
"""

import os
import random
import re

from federation.errors import BypassYieldError
from federation.io_context import Cancellation
from tests.mediator.planner.test_splits import CASES
from tests.mediator.planner.test_statements import REFUSED, SAME

ROUNDS = int(os.environ.get("BYPASS_YIELD_FUZZ", 1500))
SEEDS = [
    *(case.values[0] for case in CASES),
    *(case[0] for case in (*SAME, *REFUSED) if len(case[0]) < 500),
    "SELECT s.ra FROM Star s, Source o WHERE DISTANCE(s.ra, s.dec, o.ra, o.dec) < 0.01",
    "SELECT ra FROM Star WHERE 1 = CONTAINS(POINT('ICRS', ra, dec), CIRCLE('ICRS', 11, 0, .2))",
    "SELECT extract(year FROM date '2020-01-01' + interval '1' day), trim(name) FROM Star",
]
ODD = [
    "1e999",
    "9" * 30,
    "9" * 5000,
    "0x",
    "x''",
    "''",
    '""',
    "[]",
    "NULL",
    "*",
    "()",
    "²",
    "é",
    "$1",
    "@v",
    "?",
]


def mangled(rng, words):
    tokens = re.findall(r"\w+|'[^']*'|\S", rng.choice(SEEDS))
    for _ in range(rng.choice([1, 1, 2, 3])):
        at, other = rng.randrange(len(tokens)), rng.randrange(len(tokens))
        new = [
            [],
            [rng.choice(words)],
            [rng.choice(ODD)],
            [tokens[other]],
            tokens[other : other + 4],
        ]
        tokens[at : at + rng.choice([0, 1, 1])] = rng.choice(new)
        tokens = tokens or ["SELECT"]
    return " ".join(tokens).replace(" . ", ".")


def test_mangled_statements(caching):
    rng, words = random.Random(0), re.findall(r"\w+|\S", " ".join(SEEDS))
    answered, crashes = 0, {}
    for _ in range(ROUNDS):
        sql, dialect = mangled(rng, words), rng.choice([None, None, "tsql", "adql"])
        try:
            caching.query(sql, dialect, cancellation=Cancellation(0.5), max_rows=100).read_all()
            answered += 1
        except BypassYieldError as error:
            assert "\0" not in error.message, sql
        except Exception as error:
            crashes.setdefault(repr(error)[:80], sql[:400])
    assert not crashes
    assert answered > ROUNDS / 50
