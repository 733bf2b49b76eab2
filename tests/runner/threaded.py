"""A script: uses pis from several threads of a fresh process, and prints what differs from before or from alone."""

import json
import os
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import joblib  # noqa: F401  (importing it sets a variable of Intel's OpenMP)
import matplotlib
import numpy as np
import scipy.linalg  # noqa: F401  (it brings a BLAS of its own)
from hydra.core.global_hydra import GlobalHydra
from threadpoolctl import threadpool_info, threadpool_limits

import pis

OWN = Path(__file__).parents[2] / "experiments/own_model"
Y = np.cumsum(np.random.default_rng(0).normal(size=60))


def state():
    return {
        "blas": {library["filepath"]: library["num_threads"] for library in threadpool_info()},
        "matplotlib": repr(dict.items(matplotlib.rcParams)),
        "warnings": repr((warnings.filters, warnings.showwarning)),
        "environment": dict(os.environ),
        "hydra": GlobalHydra.instance().is_initialized(),
        "numpy": repr((np.geterr(), np.get_printoptions())),
        "streams": repr((sys.stdout, sys.stderr, os.getcwd())),
    }


def estimates(*choices, **keys):
    results = pis.run(*choices, out=False, **keys)
    return results.table("estimates").to_csv() + results.summary.drop("seconds").to_csv()


def plots():
    results = pis.run("linear_gaussian", "bootstrap", data=Y, particles=100, replications=1)
    figure = next(iter(pis.load(results.folder).plots().values()))
    return figure._repr_png_()


def live():
    tracker = pis.Filter("linear_gaussian", "bootstrap", particles=100)
    return [tracker.update(y).log_evidence for y in Y]


USES = [
    plots,
    partial(estimates, "linear_gaussian", "bootstrap", particles=200, replications=12, workers=2),
    partial(estimates, "linear_gaussian", "bootstrap", particles=300, replications=12, workers=2, seed=1),
    partial(estimates, "structural", "mle", data=Y),
    plots,
    live,
    partial(estimates, str(OWN / "epidemic.yaml"), "bootstrap", particles=100, replications=2),
    partial(estimates, str(OWN / "epidemic.yaml"), "bootstrap", particles=100, replications=2, seed=1),
]

if __name__ == "__main__":
    threadpool_limits(2)
    pis.run  # noqa: B018  (importing is no use)
    before = state()
    with ThreadPoolExecutor(4) as threads:
        together = list(threads.map(lambda use: use(), USES))
    changes = [name for name, value in state().items() if value != before[name]]
    changes += [f"result {k}" for k, use in enumerate(USES) if use() != together[k]]
    print(json.dumps(changes))
