"""A cube over a real TAP archive's table."""

from tests.mediator.sources.cubes.shop import judged

TOTALS = "count(*), avg(parallax), sum(visits), max(mag)"


def test_an_archives_aggregates_are_rolled_up(dachs, tmp_path, caplog):
    """The archive returns fewer rows than there are ids, which costs the cube that level alone."""
    levels = {"field": ("field", "id"), "sky": ("floor(ra)",), "kind": ("kind",)}
    cube = {"table": "shop.stars", "joins": (), "measures": ("parallax", "visits", "mag")}
    by_field = f"SELECT field, {TOTALS} FROM stars WHERE field < {{}} GROUP BY 1"
    by_kind = "SELECT kind, count(*) FROM stars GROUP BY 1"
    with judged(tmp_path, f"tap+{dachs.url}", dimensions=levels, **cube) as judge:
        judge(f"SELECT field, floor(ra), {TOTALS} FROM stars WHERE field < 20 GROUP BY 1, 2")
        judge.is_free(by_field.format(10))
        assert judge(by_field.format(30)).decision == "partial"
        judge(by_kind)
        assert "this very result" in judge.is_free(by_kind).reason
    assert "does not roll up id" in caplog.text
