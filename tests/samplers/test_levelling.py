import numpy as np

from pis.samplers.static.mixture_proposal import levelled


def test_levelling_keeps_the_few_draws_that_are_possible():
    log_weights = np.full(10_000, -np.inf)
    log_weights[:2] = 0.0, -3.0
    weights, ess = levelled(log_weights)
    assert weights[:2].tolist() == [0.5, 0.5] and ess == 2
