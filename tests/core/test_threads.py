"""Rounds of jobs on threads: order within a key, freedom between keys, bounded memory, and failures."""

import threading
from contextlib import closing
from functools import partial

import pytest

from streamfilter.core.threads import Rounds

PATIENCE = 30


def test_a_slow_job_holds_up_only_its_own_key():
    overtaken, ran = threading.Event(), []

    def slow():
        assert overtaken.wait(PATIENCE)
        ran.append("a1")

    def overtaking():
        ran.append("b2")
        overtaken.set()

    with closing(Rounds(2)) as rounds:
        assert not list(rounds.add([("a", slow), ("b", partial(ran.append, "b1"))], 0))
        assert not list(rounds.add([("a", partial(ran.append, "a2")), ("b", overtaking)], 0))
        assert len(list(rounds.finish())) == 2
    assert ran == ["b1", "b2", "a1", "a2"]


@pytest.mark.parametrize(("threads", "share", "held"), [(1, 0, 0), (3, 0, 3), (3, 0.5, 2), (3, 1.5, 0)])
def test_results_come_in_order_and_few_rounds_are_held(threads, share, held):
    found = []
    with closing(Rounds(threads)) as rounds:
        for number in range(50):
            found += rounds.add([(key, partial(str, (number, key))) for key in "abcd"], share)
        assert len(found) == 50 - held
        found += rounds.finish()
    assert found == [[str((number, key)) for key in "abcd"] for number in range(50)]


def test_a_failure_reaches_the_caller_and_nothing_more_of_its_key_runs():
    ran = []
    with closing(Rounds(2)) as rounds, pytest.raises(ValueError, match="not a number"):
        for job in (partial(int, "not a number"), partial(ran.append, "later")):
            list(rounds.add([("a", job)], 0))
        list(rounds.finish())
    assert not ran
