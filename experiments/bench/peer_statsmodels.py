"""statsmodels' Kalman likelihood, called on its low-level filter, which skips the model's bookkeeping; and its fits."""

from functools import partial
from typing import Any

import numpy as np

from experiments.bench.serve import Run

_MOST_ITERATIONS = 1000  # its default of 50 can stop short of the maximum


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


def _fit(model: Any, univariate: bool) -> Run:
    """From its own least-squares start, with its cheapest standard errors: by the outer product of gradients."""
    model.ssm.filter_univariate = univariate

    def run(seed: int) -> list[float]:
        fit = model.fit(disp=False, maxiter=_MOST_ITERATIONS, cov_type="opg")
        assert np.isfinite(fit.bse).all()
        return [fit.llf]

    return run


def var(data: str, univariate: bool = False) -> Run:
    from statsmodels.tsa.statespace.varmax import VARMAX

    return _fit(VARMAX(np.load(data), order=(2, 0), trend="n"), univariate)


def factor(data: str, univariate: bool = False) -> Run:
    from statsmodels.tsa.statespace.dynamic_factor import DynamicFactor

    model = DynamicFactor(np.load(data), k_factors=1, factor_order=2)
    return _fit(model, univariate)


var_univariate = partial(var, univariate=True)
factor_univariate = partial(factor, univariate=True)
