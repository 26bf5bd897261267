import pytest

from mediator.core import Mediator
from tests.federations import ask, settings_for


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT ra, name FROM Star",
        "SELECT objID FROM Star WHERE ra BETWEEN 10.5 AND 11 AND dec > 0",
        "SELECT * FROM Star WHERE objID = 5",
        "SELECT type, count(*) FROM Star GROUP BY type",
        "SELECT s.ra, p.z FROM Star s JOIN Photoz p USING (objID) WHERE p.z < 0.5",
        "SELECT TOP 10 ra FROM Star",
        "SELECT ra FROM Star WHERE DISTANCE(ra, dec, 11, 0) < 0.5",
    ],
)
def test_statistics_give_a_fair_first_estimate(tmp_path, urls, sql):
    with Mediator(settings_for(tmp_path, urls)) as mediator:
        (outcome,) = ask(mediator, sql)[1].subqueries
    assert outcome.estimate == pytest.approx(outcome.measured, rel=0.3)


def test_a_template_corrects_what_statistics_cannot_know(tmp_path, urls):
    template = "SELECT objID FROM Star WHERE objID % 10 = 0 AND objID < {}"
    with Mediator(settings_for(tmp_path, urls)) as mediator:
        first, second, again = (
            ask(mediator, template.format(n))[1].subqueries[0] for n in (500, 900, 500)
        )
    assert first.estimate > 3 * first.measured
    assert second.estimate == pytest.approx(second.measured, rel=0.05)
    assert again.estimate == again.measured
