from federation.counts import format_count


def test_a_noun_agrees_with_its_count():
    assert [format_count(n, "row") for n in (0, 1, 2000)] == ["0 rows", "1 row", "2,000 rows"]
    assert [format_count(n, "query", "queries") for n in (1, 2)] == ["1 query", "2 queries"]
