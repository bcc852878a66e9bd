"""Comparing whole fields, which `approx` does a point at a time, in Python."""

from helpers import host


def assert_within(found, expected, tolerance):
    found, expected = host(found), host(expected)
    assert found.shape == expected.shape
    assert abs(found - expected).max() <= tolerance
