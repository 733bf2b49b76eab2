"""What a plot leaves out, it says."""

import numpy as np
import pytest

import pis
from pis.report.canvas import folded, shortened
from tests.helpers import named

LONG = "the very long name of a region in the far north of the whole country, shop number"


def test_a_name_that_fits_stays_whole():
    assert shortened("abcdefg", 7) == "abcdefg"
    assert shortened("abcdefgh", 7) == "abc…fgh"
    assert folded("flow of the river at the gauge") == "flow of the river at\nthe gauge"


@pytest.mark.parametrize("cut", [folded, lambda name: shortened(name, 30)])
def test_long_names_that_differ_at_either_end_stay_apart(cut):
    labels = {cut(name) for name in (f"{LONG} 1", f"{LONG} 2", f"1 {LONG} 2")}
    assert len(labels) == 3
    assert all("…" in label and label.count("\n") < 3 for label in labels)


@pytest.mark.slow
def test_titles_count_the_columns_that_are_drawn():
    model = named("linear_gaussian", A=1, Q=1, R=1, P0=1, m0=[0] * 6)
    table = np.random.default_rng(0).standard_normal((20, 6))
    plots = pis.run(model, "kalman", data=table, forecast=2, plots=False).plots()
    for name in ("forecast", "predictions", "state_forecast"):
        assert ": 4 of 6 " in plots[name].get_suptitle()
