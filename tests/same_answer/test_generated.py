"""A short run of what `benchmarks/differential.py` runs at length."""

from decimal import Decimal

import pytest

from tests.same_answer.answers import Rows, difference
from tests.same_answer.differential import across_sites, one_site


def test_site_bypass_and_cache_agree(kind, new_database):
    tally = one_site(kind, new_database, 200, seed=100)
    assert tally.differences == []
    assert tally.cached >= 0.8 * tally.answered


@pytest.mark.parametrize("kind", ["sqlite", "postgresql"], indirect=True)
def test_several_sites_answer_as_one_database(kind, new_database):
    tally = across_sites(kind, new_database, 120, seed=1)
    assert tally.differences == []
    assert len(tally.by_plan) + len(tally.by_evaluation_order) < 0.05 * tally.answered


def test_the_comparison_notices_small_differences():
    def differs(ours, theirs, **options):
        return bool(difference(Rows(["c"], ours), Rows(["c"], theirs), **options))

    assert differs([[0.1 + 0.2]], [[0.3]])
    assert not differs([[0.1 + 0.2]], [[0.3]], inexact={0})
    assert differs([[1.0]], [[1.00000001]], inexact={0})
    assert differs([[Decimal("1.0")]], [[Decimal("1.00")]], inexact={0})
    assert differs([[2**53 + 1]], [[2.0**53]])
    assert differs([["g"]], [["g "]])
    assert differs([[None]], [[float("nan")]])
    assert differs([[1], [2]], [[2], [1]], ordered=True)
    assert not differs([[1], [2]], [[2], [1]])
