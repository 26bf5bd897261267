"""The cache never serves rows that it has been told, or can tell, are out of date."""

import threading
from contextlib import suppress

from federation.errors import BypassYieldError
from tests.same_answer.differential import ask, mediator_over
from tests.servers import execute


def release(url, value):
    execute(url, "CREATE TABLE t (id int PRIMARY KEY, v int)", f"INSERT INTO t VALUES (1, {value})")
    return url


def value_and_decision(mediator):
    answer, (outcome,) = ask(mediator, "SELECT v FROM t")
    return answer.rows[0][0], outcome.decision


def test_a_load_in_flight_does_not_commit_after_a_notice(new_database, monkeypatch):
    url = release(new_database(), 1)
    fetched, noticed = threading.Event(), threading.Event()
    with mediator_over({"site": url}) as mediator:
        site = mediator.registry.sites["site"]
        load = site.load

        def held_up(*args):
            batches = list(load(*args))
            fetched.set()
            noticed.wait(30)
            yield from batches

        def load_by_hand():
            with suppress(BypassYieldError):
                mediator.load("t")

        monkeypatch.setattr(site, "load", held_up)
        loading = threading.Thread(target=load_by_hand)
        loading.start()
        assert fetched.wait(30)
        execute(url, "UPDATE t SET v = 2")
        mediator.invalidate("site.t")
        noticed.set()
        loading.join()
        assert value_and_decision(mediator)[0] == 2


def test_a_restart_reuses_the_file_only_for_the_same_site_and_schema(new_database, tmp_path):
    def after_restart(url):
        with mediator_over({"site": url}, folder=tmp_path) as mediator:
            seen = value_and_decision(mediator)
            mediator.load("t")
        return seen

    first, second = release(new_database(), 1), release(new_database(), 2)
    assert after_restart(first) == (1, "bypass")
    assert after_restart(first) == (1, "cache")
    assert after_restart(second) == (2, "bypass")
    execute(second, "DROP TABLE t", "CREATE TABLE t (id int PRIMARY KEY, v text)")
    execute(second, "INSERT INTO t VALUES (1, 'three')")
    assert after_restart(second) == ("three", "bypass")
