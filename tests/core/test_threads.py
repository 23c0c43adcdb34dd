"""Items that are made ahead on a thread: their order, their bound, and failures."""

from contextlib import closing

import pytest

from streamfilter.core.threads import ahead


@pytest.mark.parametrize("depth", [0, 1, 3])
def test_items_keep_their_order_and_only_so_many_are_made_ahead(depth):
    made = []
    with closing(ahead((made.append(n) or n for n in range(1, 100)), depth)) as items:
        assert [next(items) for _ in range(10)] == list(range(1, 11))
    assert 10 <= len(made) <= 10 + depth


def test_a_failure_is_raised_after_the_items_before_it():
    items = ahead((1 / n for n in (1, 2, 0, 4)), 3)
    assert [next(items), next(items)] == [1, 0.5]
    with pytest.raises(ZeroDivisionError):
        next(items)
