"""Which states count as having no noise, and when their collapse is told."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pis.samplers.filters import noiseless
from tests.stand_ins import Keys


def relay(size, **changes):
    """Noise enters the first variable, and each step hands it on to the next. The last variable never moves."""

    def sample_transition(x, t, rng):
        return np.column_stack([rng.standard_normal(len(x)), x[:, :-2], x[:, -1]])

    members = {"sample_initial": lambda count, rng: rng.standard_normal((count, size)), **changes}
    return Keys(
        variables=[f"x{k}" for k in range(size)], **{"sample_transition": sample_transition} | members
    )


@pytest.mark.parametrize(("steps", "rows"), [(99, [5]), (3, [3, 4, 5]), (1, [1, 2, 3, 4, 5])])
def test_a_variable_has_no_noise_if_none_reaches_it_within_the_data(steps, rows):
    assert noiseless._noiseless_rows(relay(6), steps).tolist() == rows


@pytest.mark.parametrize(
    ("first_noisy_step", "sd", "rows"), [(3, 1, []), (4, 1, [0]), (1, 1e-9, []), (1, 0, [0])]
)
def test_noise_counts_however_faint_if_it_comes_within_three_steps(first_noisy_step, sd, rows):
    def sample_transition(x, t, rng):
        return x + (t >= first_noisy_step) * sd * rng.standard_normal(x.shape)

    assert noiseless._noiseless_rows(relay(1, sample_transition=sample_transition), 99).tolist() == rows


def test_a_discrete_variable_is_not_one_without_noise():
    coin = relay(2, sample_initial=lambda count, rng: rng.integers(2, size=(count, 2)) * 1.0)
    assert not len(noiseless._noiseless_rows(coin, 9))


def test_equal_values_are_merged_before_their_weights_are_counted():
    state = np.array([np.arange(256) // 64, np.arange(256), np.arange(256) >= 64], float)
    assert_allclose(noiseless._effective_values(state, np.ones(256)), [4, np.inf, 16 / 10])


def test_only_states_without_noise_are_named_with_the_fewest_values_among_them():
    state = np.array([np.zeros(256), np.arange(256) // 32, np.arange(256) // 64, np.arange(256)])
    message = noiseless.thinned_warning(relay(4), state, np.ones(256), 1).message
    assert "(x1, x2): resampling has left the worth of 4 " in message
    assert noiseless.thinned_warning(relay(4), state, np.ones(256), 9) is None


@pytest.mark.parametrize(("ess", "steps", "is_warned"), [(29.0, 1, True), (31.0, 1, False), (11.0, 9, False)])
def test_jitter_needs_ten_particles_for_each_state_without_noise(ess, steps, is_warned):
    warning = noiseless.starved_warning(relay(4), np.full(steps, ess), np.zeros(steps, bool))
    assert bool(warning) == is_warned


def test_drift_adds_up_over_resamplings_and_harms_only_states_without_noise():
    ess = np.full(11, 100.0)
    assert "about 0.3 " in noiseless.starved_warning(relay(2), ess, np.ones(11, bool)).message
    assert noiseless.starved_warning(relay(2), ess, np.arange(11) < 9) is None
    noisy = relay(1, sample_transition=lambda x, t, rng: rng.standard_normal(x.shape))
    assert noiseless.starved_warning(noisy, np.ones(11), np.ones(11, bool)) is None
