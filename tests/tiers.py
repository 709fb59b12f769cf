"""Splitting a test's cases between the tiers."""

import pytest


def quick(cases, *chosen, exhaustive=()):
    """`cases` for `parametrize`: the `chosen` always run, and the others with --full.

    Those that are `exhaustive` wait for --exhaustive.
    """
    assert all(case in cases for case in (*chosen, *exhaustive))
    later = {False: pytest.mark.full, True: pytest.mark.exhaustive}
    return [
        pytest.param(
            *(case if isinstance(case, tuple) else [case]),
            marks=() if case in chosen else later[case in exhaustive],
        )
        for case in cases
    ]
