"""``python -m benchmarks.savings`` can still reach each saving that it switches off."""

import numpy as np
import pytest

import kfjax as kf
from benchmarks import savings


@pytest.mark.full
@pytest.mark.parametrize("name", savings.SAVINGS)
def test_each_switch_finds_what_it_patches(name):
    with savings.SAVINGS[name].switched_off():
        assert kf.plan(kf.gains, savings.track(), 3).verb == "gains"


@pytest.mark.cpu
@pytest.mark.full
def test_a_row_compares_both_ways(capsys):
    with savings.SAVINGS["direct kernel"].switched_off():
        assert kf.plan(kf.filter, savings.track(), np.ones((3, 2))).direct is None
    savings.main(["direct"])
    assert "| direct kernel | a filter of 64 × 100 |" in capsys.readouterr().out
