from random import Random

from mediator.policies.ranking import Ranking, Tournament, prune


def test_the_tournament_follows_an_order_that_changes_with_time():
    random, tournament, lines = Random(0), Tournament(), {}
    for time in range(1, 1500):
        key = str(random.randrange(70))
        if random.random() < 0.2:
            tournament.remove(key)
            lines.pop(key, None)
        elif random.random() < 0.3:
            lines[key] = random.uniform(0.1, 10), random.randint(0, time)
            tournament.set(key, *lines[key])
        expected = sorted(lines, key=lambda key: (lines[key][0] * (lines[key][1] - time), key))
        assert list(tournament.descending(time)) == expected


def test_the_ranking_takes_the_latest_rank_and_breaks_ties_by_age():
    ranking = Ranking()
    ranking.changed.update(a=(1, 1), b=(1, 0), c=(0.5, 2))
    assert list(ranking.ascending()) == ["c", "b", "a"]
    ranking.changed["c"] = (2, 3)
    ranking.remove("b")
    assert list(ranking.ascending()) == ["a", "c"]


def test_pruning_keeps_the_better_half():
    records = {str(n): n for n in range(11)}
    prune(records, 11, float)
    assert len(records) == 11
    prune(records, 10, float)
    assert sorted(records.values()) == [6, 7, 8, 9, 10]
