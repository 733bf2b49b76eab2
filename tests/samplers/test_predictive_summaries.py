"""Predictions from draws and from switching mixtures, and the blocks of rows in which runs are mixed."""

from itertools import product
from types import SimpleNamespace as Stub

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pis.contract.protocols import Mode
from pis.core.types import Estimate
from pis.reference.switching import ModeBank
from pis.samplers import predictive
from pis.samplers.row_blocks import row_blocks
from tests.helpers import assert_mean
from tests.stand_ins import BAND


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def covariance(rng, size=2):
    root = rng.standard_normal((size, size))
    return root @ root.T


def as_columns(means, covs):
    return np.array([np.append(mean, cov) for mean, cov in zip(means, covs, strict=True)]).T


@pytest.mark.parametrize("centre", [0, 50, 100, 170, 185, 270])
def test_angles_are_gathered_about_their_own_mean_on_the_observations_turn(centre):
    offsets = np.array([-170.0, -10, -5, 0, 5, 10, 170])
    draws = np.array([[(centre + offsets) % 360, 1000 + 9 * offsets]])
    y = np.array([[centre + 720 + 100.0, 0.0]])
    gathered = predictive._unwrapped(draws, y, np.array([360.0, 0.0]))
    assert_allclose(gathered[0], [centre + 720 + offsets, 1000 + 9 * offsets])


def test_the_highest_level_is_the_largest_draw_and_each_cell_has_its_own_rank():
    draws = np.array([[[3.0, 1, 2, 4]], [[40.0, 10, 30, 20]]])
    estimate = predictive.from_draws(draws, np.array([[9.0], [0.0]]), np.array([0.0, 0.5, 1.0]), None)
    assert estimate.quantiles[:, 0].tolist() == [[1, 3, 4], [10, 30, 40]]
    assert estimate.extra["below"].ravel().tolist() == [0.8, 0]
    assert estimate.extra["at_most"].ravel().tolist() == [1, 0.2]


def test_a_component_without_noise_predicts_a_point():
    one = np.ones((1, 1, 1))
    estimate = predictive.from_gaussians(one, 3 * one, 0 * one, np.array([[3.0]]), BAND, None)
    assert estimate.extra["below"].item() == 0.5
    assert_allclose(estimate.quantiles, 3)


def test_components_that_are_angles_are_mixed_on_the_observations_turn():
    weights, means, sds = np.array([[0.5, 0.5], [358, 6], [3, 3]]).reshape(3, 2, 1, 1)
    estimate = predictive.from_gaussians(weights, means, sds, np.array([[2.0]]), BAND, np.array([360.0]))
    assert_allclose([estimate.mean, estimate.sd, estimate.extra["at_most"]], [[[2]], [[5]], [[0.5]]])


def test_batches_are_joined_row_after_row():
    def batch(*rows):
        column = np.array(rows)[:, None]
        return Estimate(column, 10 * column, 100 * column[..., None], extra={"below": -column})

    whole = predictive.joined([batch(1, 2), batch(3)])
    fields = [whole.mean, whole.sd, whole.quantiles, whole.extra["below"]]
    assert [field.ravel().tolist() for field in fields] == np.outer([1, 10, 100, -1], [1, 2, 3]).tolist()


def test_draws_from_a_switching_mixture_have_each_gaussians_share_moments_and_mode(rng):
    bank = Stub(size=2)
    bank.split = lambda gaussians: ModeBank.split(bank, gaussians)
    means = np.array([[9.0, 9.0], [1.0, -2.0], [5.0, 0.5]])
    covs = np.array(
        [np.eye(2), [[0.5, 0.3], [0.3, 4.0]], [[0.04, 0.08], [0.08, 0.16]]]
    )  # the last is singular
    weights = np.array([0, 0.25, 0.75])
    draws = predictive.draw_from_mixture(
        bank, as_columns(means, covs), np.array([1, 2, 0]), weights, 4000, rng
    )
    for mode, k in [(3, 1), (1, 2)]:
        gaps = draws[draws[:, 2] == mode, :2] - means[k]
        assert len(gaps) == 4000 * weights[k]
        assert_mean(gaps, 0)
        assert_mean(gaps[:, :, None] * gaps[:, None, :], covs[k])


def three_modes(rng):
    modes = [
        Mode(
            rng.normal(size=(2, 2)),
            rng.normal(size=2),
            covariance(rng),
            rng.normal(size=(3, 2)),
            covariance(rng, 3),
        )
        for _ in range(3)
    ]
    return Stub(
        modes=modes,
        mode_start=np.array([0.2, 0.3, 0.5]),
        mode_transitions=rng.dirichlet(np.ones(3), 3),
        state_mean=np.array([1.0, -2.0]),
        state_cov=covariance(rng),
    )


def test_the_gaussians_in_a_mode_are_merged_by_their_moments(rng):
    moments = predictive.ModeMoments(three_modes(rng))
    means = rng.normal(size=(4, 2))
    covs = np.array([covariance(rng) for _ in range(4)])
    moments.add(as_columns(means, covs), np.array([2, 0, 2, 2]), np.array([0.1, 0.2, 0.3, 0.4]))
    assert_allclose(moments.shares[-1], [0.2, 0, 0.8])
    within = [1, 0, 3, 4]
    assert_allclose(moments.means[-1], [means[1], [0, 0], np.average(means, 0, within)])
    merged = np.average(covs, 0, within) + np.cov(means.T, aweights=within, bias=True)
    assert_allclose(moments.covs[-1], [covs[1], np.zeros((2, 2)), merged])


def test_each_row_is_predicted_from_the_step_before_under_every_pair_of_modes(rng):
    model = three_modes(rng)
    moments = predictive.ModeMoments(model)
    before = [(model.mode_start, [model.state_mean] * 3, [model.state_cov] * 3)]
    for _ in range(2):
        shares = rng.dirichlet(np.ones(3))
        means = rng.normal(size=(3, 2))
        covs = [covariance(rng) for _ in range(3)]
        moments.add(as_columns(means, covs), np.arange(3), shares)
        before.append((shares, means, covs))
    y = rng.normal(size=(2, 3))
    predicted = moments.predictions(y, BAND)
    for row, (shares, means, covs) in enumerate(before[:2]):
        mean = below = 0
        for old, new in product(range(3), repeat=2):
            A, B, Q, C, R = model.modes[new]
            chance = shares[old] * model.mode_transitions[old, new]
            centre = C @ (A @ means[old] + B)
            sd = np.sqrt(np.diag(C @ (A @ covs[old] @ A.T + Q) @ C.T + R))
            mean += chance * centre
            below += chance * stats.norm.cdf(y[row], centre, sd)
        assert_allclose([predicted.mean[row], predicted.extra["below"][row]], [mean, below])


@pytest.mark.parametrize(
    ("runs", "steps", "variables", "lengths"),
    [
        (10, 45, 1000, [20, 20, 5]),
        (10, 40, 1000, [20, 20]),
        (3, 2, 100_000, [1, 1]),
        (2, 0, 3, [0]),
        (2, 5, 0, [5]),
        (1, 200_001, 1, [200_000, 1]),
    ],
)
def test_a_block_holds_two_hundred_thousand_cells_and_at_least_a_row(runs, steps, variables, lengths):
    cells = np.broadcast_to(0.0, (steps, variables))
    blocks = list(row_blocks([Estimate(cells, cells)] * runs))
    assert [len(block[0].mean) for block in blocks] == lengths
    assert {len(block) for block in blocks} == {runs}
    assert blocks[0][0].quantiles is None


def test_blocks_hold_each_row_once_and_in_order():
    rows = np.broadcast_to(np.arange(5.0)[:, None], (5, 100_000))
    blocks = [block for (block,) in row_blocks([Estimate(rows, rows[::-1], rows[..., None])])]
    assert_array_equal(np.concatenate([block.mean[:, 0] for block in blocks]), range(5))
    assert_array_equal(np.concatenate([block.sd[:, 0] for block in blocks]), range(4, -1, -1))
    assert_array_equal(np.concatenate([block.quantiles[:, 0, 0] for block in blocks]), range(5))
