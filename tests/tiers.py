"""Splitting a test's cases between the tiers."""

import pytest


def quick(cases, *chosen):
    """`cases` for `parametrize`, of which only the `chosen` run without --full."""
    assert all(case in cases for case in chosen)
    return [
        pytest.param(
            *(case if isinstance(case, tuple) else [case]),
            marks=() if case in chosen else pytest.mark.full,
        )
        for case in cases
    ]
