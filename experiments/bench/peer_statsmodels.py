"""statsmodels' Kalman likelihood, called on its low-level filter, which skips the model's bookkeeping."""

import numpy as np

from experiments.bench.serve import Run


def kalman(data: str, univariate: bool = False) -> Run:
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    model = UnobservedComponents(np.load(data)[:, 0], "local linear trend", seasonal=12)
    model.update([1.0, 1.0, 0.01, 0.1])
    peer = model.ssm
    A = peer["transition"]
    loading = peer["selection"]
    peer.initialize_known(np.zeros(13), 10 * A @ A.T + loading @ peer["state_cov"] @ loading.T)
    peer.loglikelihood_burn = 0
    peer.filter_univariate = univariate
    return lambda seed: [round(peer.loglike(), 5)]


def kalman_univariate(data: str) -> Run:
    return kalman(data, univariate=True)
