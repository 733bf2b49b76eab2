"""Variables that an ensemble's readings hardly inform: they neither grow without end, nor collapse unsaid."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest

import pis
from pis.checks.twins import gaps_between, twins_warning
from pis.core.types import Estimate
from pis.samplers.ensemble.neighbourhoods import Layout


def test_gaps_are_in_the_sds_of_a_difference_over_the_later_steps():
    one = Estimate(np.array([[9.0, 0], [9, 0], [5, 1], [35, 1]]), np.full((4, 2), 3.0))
    other = Estimate(np.tile([0.0, 1], (4, 1)), np.full((4, 2), 4.0))
    assert gaps_between(one, other) == pytest.approx([5, 0])


@pytest.mark.parametrize(
    ("widest", "named"),
    [([1.01] * 2, None), ([1.01] * 3, "3 of 20"), ([0.99] * 20, None), ([2.99], None), ([3.01], "1 of 20")],
)
def test_many_wide_gaps_or_one_hopeless_are_warned_of(widest, named):
    warning = twins_warning(np.pad(widest, (0, 20 - len(widest))), [f"x{k}" for k in range(20)])
    assert warning is None if named is None else named in warning.message


@pytest.mark.parametrize(("scale", "is_stray"), [(1, False), (3.9, False), (4.1, True)])
def test_readings_in_other_units_are_named(scale, is_stray):
    places = np.arange(11.0)
    model = SimpleNamespace(
        variables=places, variable_positions=places, observation_positions=scale * places, position_periods=0
    )
    assert bool(Layout(model, 11).stray_readings_warning()) == is_stray


@dataclass
class Cells:
    """Thirty, of which the first eight are read. Each starts with an sd of 1, and the last `still` never move."""

    still: int
    persistence: float = 0.8
    steps: int = 200

    variable_positions = np.arange(30)
    observation_positions = np.arange(8)
    reading_sd = 0.5

    def sample_initial(self, n, rng):
        return rng.standard_normal((n, 30))

    def sample_transition(self, x, t, rng):
        kept = np.where(self.variable_positions < 30 - self.still, self.persistence, 1.0)
        return kept * x + np.sqrt(1 - kept**2) * rng.standard_normal(x.shape)

    def observation_mean(self, x, t):
        return x[:, :8]


@pytest.mark.slow
@pytest.mark.parametrize("still", [0, 22])
def test_a_collapsed_static_variable_is_named(still):
    results = pis.run(Cells(still), {"name": "enkf", "radius": 3}, replications=1, plots=False)
    sds = results.table("estimates").query("step == 200")["sd"].to_numpy()
    assert (sds[8] < 0.2) == bool(still)  # the exact one is 1
    assert any("A second ensemble" in warning for warning in results.warnings) == bool(still)


@pytest.mark.slow
def test_jitter_and_widening_leave_unread_variables_near_their_prior():
    rows = np.random.default_rng(0).normal(size=(200, 8))  # livelier than the model, so that it slips
    sampler = {"name": "local", "radius": 1, "jitter": 0.3}
    results = pis.run(Cells(22, persistence=0.95), sampler, data=rows, replications=1)
    assert results.table("tracking")["widened_share"].max() > 0
    sds = results.table("estimates").query("step == 200")["sd"].to_numpy()
    assert sds[10:].min() > 0.5
    assert sds[10:].max() < 2
