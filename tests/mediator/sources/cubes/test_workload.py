from itertools import islice, pairwise

import pytest

from federation.errors import InputError
from federation.settings import Settings
from tests.federations import settings_for
from tests.mediator.sources.cubes.shop import CUBE, STAR, fill
from tests.servers import execute
from traces.workloads import CUBE_WORKLOADS
from traces.workloads.cubes import cube_queries, generate_cube_trace, survey_cube


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shop")
    url = fill(f"sqlite:///{folder / 'shop.db'}", rows=400)
    return url, survey_cube(Settings(settings_for(folder, {"shop": url}).sites, cubes={"s": CUBE}))


@pytest.mark.parametrize("workload", CUBE_WORKLOADS)
def test_a_seed_fixes_the_trace(shop, workload):
    first, again, other = (generate_cube_trace(shop[1], 50, seed, workload) for seed in (1, 1, 2))
    assert first == again != other
    assert len({record.client for record in first}) > 5 or workload != "cube-users"


def test_a_statement_selects_just_its_members(shop):
    """The shop's months repeat in each year, a city lies in two regions, and any may be NULL."""
    url, star = shop
    facts = execute(url, f"SELECT sales.id, year, month, region, city, floor(z) FROM {STAR}")
    records = generate_cube_trace(star, 150, 0, "cube-drill")
    for record, (_, query) in zip(records, cube_queries(star, 0, "cube-drill"), strict=False):
        where = record.statement.partition(" WHERE ")[2].partition(" GROUP BY")[0] or "1"
        chosen = [m[r.start : r.stop] for m, r in zip(star.members, query.ranges, strict=True)]
        inside = {
            f[0] for f in facts if all(map(list.__contains__, chosen, (f[1:3], f[3:5], f[5:])))
        }
        assert {
            id for (id,) in execute(url, f"SELECT sales.id FROM {STAR} WHERE {where}")
        } == inside


def test_sessions_drill_down_and_roll_up(shop):
    def ordered_share(workload):
        levels = [query.level for _, query in islice(cube_queries(shop[1], 0, workload), 500)]
        steps = [
            {(a < b) - (a > b) for a, b in zip(*pair, strict=True)} for pair in pairwise(levels)
        ]
        return sum(len(step - {0}) == 1 for step in steps) / len(steps)

    assert ordered_share("cube-drill") > 0.9 > 0.7 > ordered_share("cube-random")


def test_a_cube_is_needed(tmp_path):
    with pytest.raises(InputError, match=r"add \[cubes.NAME\]"):
        survey_cube(settings_for(tmp_path, {}))
