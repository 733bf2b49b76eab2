"""Mixing runs a block of rows at a time."""

import tracemalloc

import numpy as np

from pis.core.summaries import normal_quantiles
from pis.core.types import Estimate
from pis.samplers import row_blocks
from pis.samplers.learning.averaging import mix_estimates
from pis.samplers.monte_carlo_error import mixture_errors

LEVELS = np.array([0.05, 0.95])
RUNS = 40


def _mixed_with_peak_memory(estimates):
    tracemalloc.start()
    mixed = mix_estimates(estimates, LEVELS, np.zeros(3))
    errors = mixture_errors(estimates, mixed, LEVELS, None, np.full(RUNS, 1e-3))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return [mixed.mean, mixed.sd, mixed.quantiles, errors], peak


def test_blocks_change_the_memory_and_not_the_answer(monkeypatch):
    means, sds = np.random.default_rng(0).random((2, RUNS, 500, 3))
    estimates = [Estimate(*run, normal_quantiles(*run, LEVELS)) for run in zip(means, sds, strict=True)]
    _mixed_with_peak_memory(estimates[:1])  # for its imports
    whole, peak_of_whole = _mixed_with_peak_memory(estimates)
    monkeypatch.setattr(row_blocks, "_CELLS_A_BLOCK", 4000)
    in_blocks, peak = _mixed_with_peak_memory(estimates)
    for ours, expected in zip(in_blocks, whole, strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-12)
    assert peak < peak_of_whole / 4
