"""Marks for the cases of a test that is too long to run whole before each commit."""

import pytest


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


def slow_except(names, *quick):
    assert set(quick) <= set(names)
    return [name if name in quick else slow(name) for name in names]
