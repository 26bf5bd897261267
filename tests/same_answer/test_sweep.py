from tests.same_answer.sweep import sweep


def test_a_sample_of_the_built_ins_and_every_special_form(kind, new_database):
    tally = sweep(kind, new_database(), step=25)
    assert tally.differences == []
    assert len(tally.refused) < 0.02 * tally.answered, tally.refused
    assert tally.answered > 80 and tally.cached > 20
