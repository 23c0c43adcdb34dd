"""Which cases of a check run by default, and which only in `make test-slow`."""

import pytest


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def slow_for(names, *costly):
    assert set(costly) <= set(names)
    return [slow(name) if name in costly else name for name in names]


def quick_for(names, *quick):
    assert set(quick) <= set(names)
    return slow_for(names, *set(names) - set(quick))
