"""Forms that the generator does not write. Each must come from the cache, as the site has it."""

from contextlib import closing

import pytest

from tests.same_answer.answers import Rejected, difference, from_driver
from tests.same_answer.awkward import KINDS, fill
from tests.same_answer.differential import ask, mediator_over
from tests.servers import connect

#: Select lists over `obj`.
VALUES = {
    "all": [
        "mod(n, 7), mod(price, 2), abs(-n), pi() * z, asin(z / 4), 1 < n, NULL, 'a'",
        "upper(class), ltrim(class), substring(name, 2)",
        "(SELECT max(b.z) FROM spec b WHERE b.link = obj.link)",
        "count(*) OVER (ORDER BY small RANGE BETWEEN 2 PRECEDING AND 1 FOLLOWING)",
        "last_value(z) OVER (ORDER BY id ROWS BETWEEN CURRENT ROW AND 2 FOLLOWING)",
        "small << link, flags >> link, 1 << 20, (small > 2) IS FALSE",
    ],
    "sqlite": [
        "asinh(z), atanh(z), cosh(z), log(2, z), trunc(-mag), round(wild), round(z, 2)",
        "sign(name)",
        "typeof(coalesce(z, 0)), typeof(name), hex(name), hex(n), length(x'00ff'), '3x' + n",
        "julianday(seen), strftime('%s', seen), date(night, 'start of month'), trim(name, 'Mm')",
        "coalesce(z, 1) / 2, coalesce(z, n) % 2, coalesce(z, 1) || '', digits = n",
        "digits < z",
        "name = 'm31' COLLATE NOCASE, band COLLATE BINARY = 'g', max(band, 'h')",
        "min('G', band)",
        "name LIKE class, name LIKE code ESCAPE '!'",
        "substr(name, small, link), replace(name, code, 'x')",
        "lag(z, 1, 0) OVER (ORDER BY id), CAST(wild AS INTEGER), CAST(wild AS TEXT)",
    ],
    "postgresql": [
        "asinh(z), acosh(1 + abs(z)), atanh(z / 4), cosh(z), z ^ 2, flags # 5",
        "width_bucket(ra, 0, 360, 7)",
        "char_length(name), octet_length(code)",
        "ascii(name), md5(class), lpad(name, 5, '*'), rpad(class, 3), split_part(name, ' ', 2)",
        "concat_ws('-', code, ok, n, z), concat(zoned, seen, night), trim(name, 'Mm')",
        "z::text, mag::text",
        "round(mag::numeric, 2), round(z::numeric, 3), z::numeric, mag::numeric, trunc(amount, 1)",
        "night - DATE '2000-01-01', night + 7, date(zoned), seen::time, seen::time < '12:00'",
        "extract(hour FROM zoned), extract(minute FROM seen), extract(dow FROM night)",
        "date_trunc('week', zoned), seen::timestamptz, night < zoned, night + INTERVAL '1' month",
        "ok::int, n::boolean, n = '7', mag = '17.3', z < 'Infinity'",
        "x'FFFFFFFF'::int, 1e3, 1.50e-2",
        "name LIKE class, substr(name, small, link), left(name, small), code = band, code = class",
        "lag(price, 1, 0) OVER (ORDER BY id), avg(amount) OVER (PARTITION BY link)",
    ],
    "mysql": [
        "log(2, z), truncate(z, 1), truncate(price, -1), round(n, -1), round(z, -1), small / 3",
        "concat_ws('-', class, n, price, night), position('a' IN class), class LIKE code",
        "year(night), month(seen), day(zoned), date(seen), extract(hour FROM zoned)",
        "char_length(name), octet_length(name)",
        "night < seen, night = '2000-02-29', uid & flags, uid > flags",
        "coalesce(uid, n), coalesce(mag, small), coalesce(price, ratio), floor(z * 10) / 4",
        "substr(name, small, link), left(name, small), CAST(z AS DECIMAL(10,2)), digits + 1",
    ],
}
STATEMENTS = {
    "all": [
        "SELECT a.id, b.id FROM obj a, spec b WHERE a.link = b.id AND a.z < b.z",
        "SELECT link, (SELECT count(*) FROM spec b WHERE b.link = a.link) FROM obj a GROUP BY link",
        "SELECT id, name FROM obj GROUP BY id",
        "SELECT link, rank() OVER (ORDER BY count(*)), sum(count(*)) OVER () FROM obj GROUP BY 1",
        "SELECT count(*) FROM obj WHERE n > 1000000000000 GROUP BY 'a' = 'a'",
        "SELECT count(*) FROM obj HAVING count(*) > 1",
        "SELECT n FROM obj UNION SELECT NULL UNION SELECT 5",
        "SELECT id FROM obj WHERE n IN ({}) OR big NOT IN ({})".format(
            *[", ".join(map(str, range(-40, 60)))] * 2
        ),
    ],
    "sqlite": [
        "SELECT sum(coalesce(z, 0)) > 0, total(n), sum(digits) FROM obj WHERE id < 5",
        "SELECT id FROM obj WHERE digits IN (SELECT n FROM spec) OR n IN (SELECT digits FROM spec)",
    ],
    "postgresql": [
        "SELECT bit_and(flags), bit_or(n), bool_and(ok), bool_or(ok), stddev_pop(price) FROM obj",
        "SELECT string_agg(name, ',' ORDER BY id), var_samp(n), stddev(amount) FROM obj",
        "SELECT covar_pop(ra, de), regr_intercept(ra, de), var_samp(z), stddev_pop(z) FROM obj",
    ],
    "mysql": ["SELECT bit_and(flags), bit_or(n), stddev_pop(z), var_samp(ra), avg(uid) FROM obj"],
}


def cases():
    for kind in KINDS:
        for values in VALUES["all"] + VALUES[kind]:
            yield kind, f"SELECT id, {values} FROM obj"
        for sql in STATEMENTS["all"] + STATEMENTS[kind]:
            yield kind, sql


@pytest.fixture(scope="module")
def site(kind, new_database):
    url = new_database()
    fill(url, kind, "served", ["obj", "spec"])
    with (
        closing(connect(url)) as connection,
        mediator_over({"site": url}) as bypassing,
        mediator_over({"site": url}, loaded=["obj", "spec"]) as caching,
    ):
        yield connection, bypassing, caching


@pytest.mark.parametrize(("kind", "sql"), list(cases()), indirect=["kind"], scope="module")
def test_it_is_served_as_the_site_answers(kind, sql, site):
    own = from_driver(site[0], kind, sql)
    assert not isinstance(own, Rejected), own
    cached, outcomes = ask(site[2], sql, kind)
    assert [outcome.decision for outcome in outcomes] == ["cache"], outcomes or cached
    sums = range(len(own.names)) if "var_samp" in sql else ()
    assert difference(own._replace(names=cached.names), cached, inexact=sums) is None


def test_distance_on_the_sky_is_the_same_to_the_bit(site):
    sql = """SELECT a.id, b.id, DISTANCE(POINT('ICRS', a.ra, a.de), POINT('ICRS', b.ra, b.de)),
        DISTANCE(POINT('ICRS', a.ra, a.de), POINT('ICRS', 180.5, -0.25)) FROM obj a, spec b"""
    bypassed, _ = ask(site[1], sql, "adql")
    cached, (outcome,) = ask(site[2], sql, "adql")
    assert outcome.decision == "cache", outcome.reason
    assert difference(bypassed, cached) is None
