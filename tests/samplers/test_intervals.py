"""An end of mle's interval is where the profile has fallen, or is absent."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import optimize

from pis.samplers.learning.maximum import optimiser
from pis.samplers.learning.maximum.errors import Z_90
from pis.samplers.learning.maximum.interval_end import EndSearch, EndSearchFromEdge
from pis.samplers.learning.maximum.terrain import Point
from tests.samplers.test_maximum import CUT, NARROW, NOISE, Normal, fit

pytestmark = pytest.mark.usefixtures("quiet_numpy")

WIDE = ["normal", 0, 10]
X = np.arange(1.0, 9)
CENTRED = X - X.mean()
RESIDUALS = 0.9 * np.array([1, -1, -1, 1, 1, -1, -1, 1])


@dataclass
class Crossing:
    """A line, by where it crosses zero, beside some means that have nothing to do with it."""

    means: list
    zero: float = 4.0
    slope: float = 1.0

    def log_likelihood(self, y):
        return -0.5 * (np.sum((y[:, 0] - self.slope * (X - self.zero)) ** 2) + np.sum(np.square(self.means)))


@pytest.mark.parametrize(("slope", "means"), [(0.26, 0), (0.35, 0), (0.6, 0), (0.28, 4)])
def test_a_heavy_tailed_profile_has_fiellers_interval(slope, means):
    priors = {"zero": WIDE, "slope": WIDE} | ({"means": WIDE} if means else {})
    fitted = fit(Crossing([0.0] * max(means, 1)), priors, slope * CENTRED + RESIDUALS, starts=1)
    spread = CENTRED @ CENTRED
    half_width = math.sqrt(2 * CUT * spread / len(X) / (slope**2 * spread - 2 * CUT))
    np.testing.assert_allclose(fitted.interval["zero"] - X.mean(), [-half_width, half_width], rtol=0.05)
    assert fitted.warnings == ["one_start"]


def test_a_profile_that_levels_out_above_the_cut_has_no_ends():
    fitted = fit(Crossing([0.0]), {"zero": WIDE, "slope": WIDE}, 0.245 * CENTRED + RESIDUALS, starts=1)
    assert not np.isfinite(fitted.interval["zero"]).any()
    assert fitted.warnings == ["one_start", "unidentified"]


@dataclass
class Loaded:
    """Only the product of the variance and the loading's square matters."""

    loading: float = 1.0
    variance: float = 1.0

    def log_likelihood(self, y):
        total = 1 + self.loading**2 * self.variance
        return -0.5 * np.sum(y**2 / total + np.log(total))


def test_a_curved_level_ridge_has_no_ends():
    fitted = fit(Loaded(), {"loading": WIDE, "variance": ["half_normal", 1]}, 2 * NOISE, starts=1)
    assert not np.isfinite(fitted.interval["loading"]).any()
    assert fitted.warnings == ["one_start", "unidentified"]


DOSES = np.linspace(-2, 2, 20)


@dataclass
class Logistic:
    intercept: float = 0.0
    slope: float = 0.0

    def log_likelihood(self, y):
        return -np.logaddexp(0, (1 - 2 * y[:, 0]) * (self.intercept + self.slope * DOSES)).sum()


@pytest.mark.parametrize("start", [0.0, pytest.param(1e5, marks=pytest.mark.slow)])
def test_separated_classes_bound_the_slope_from_below(start):
    y = (DOSES > 0).astype(float)
    fitted = fit(Logistic(slope=start), {"intercept": WIDE, "slope": WIDE}, y, starts=1)
    least = optimize.brentq(lambda slope: Logistic(0, slope).log_likelihood(y[:, None]) + CUT, 0, 99)
    low, high = fitted.interval["slope"]
    assert low == pytest.approx(least, rel=0.01) and not np.isfinite(high)
    assert "unidentified" in fitted.warnings


def end_of(fall):
    """`fall` takes the distance, and that of the last point inside."""
    search = EndSearch(0, np.zeros(1), np.ones(1), distance=1.0, farthest=1000.0)
    while not search.is_done:
        reached = Point(search.next_starts[0], -fall(search.distance, search.inside.distance))
        search.record(reached, Point(np.zeros(1), 0.0))
    return search.end


def test_climbs_that_lose_their_way_on_long_steps_make_no_end():
    assert end_of(lambda distance, inside: 9.0 if distance > 2 * inside + 1 else 0.0) == math.inf


@pytest.mark.parametrize("depth", [9.0, math.inf])
def test_a_true_cliff_is_an_end(depth):
    assert end_of(lambda distance, inside: depth if distance > 7 else 0.0) == pytest.approx(7, rel=2e-3)


@pytest.mark.parametrize("power", [0.2, 1, 8])
def test_an_end_is_found_however_the_profile_bends(power):
    assert end_of(lambda distance, inside: Z_90**2 / 2 * (distance / 7) ** (2 * power)) == pytest.approx(
        7, rel=0.02
    )


def test_an_end_from_an_edge_takes_three_climbs():
    search = EndSearchFromEdge(0, np.zeros(1), np.ones(1), distance=2.0, farthest=10.0)
    while not search.is_done:
        search.record(
            Point(search.next_starts[0], -0.01 * math.exp(search.distance)), Point(np.zeros(1), 0.0)
        )
    assert search.tries <= 3 and search.end == pytest.approx(math.log(CUT / 0.01), abs=0.01)


def test_a_well_behaved_top_needs_no_profile_and_no_look_for_walls(monkeypatch):
    monkeypatch.delattr(EndSearch, "record")
    monkeypatch.delattr(optimiser, "with_walls")
    assert not fit(Normal(), NARROW, np.tile(NOISE, 4)).warnings
