"""Runs in the peers' environment: prints one run's log-evidence, seconds and likelihood calls."""

import json
import signal
import sys
from time import process_time
from typing import Any

import numpy as np
from scipy import special

from experiments.evidence.problems import PROBLEMS, Array, Problem


def with_dynesty(problem: Problem, seed: int) -> tuple[float, int]:
    """Its static sampler, with the default bounds and moves."""
    import dynesty

    sampler = dynesty.NestedSampler(
        lambda x: problem.log_likelihood(None, x[None])[0],
        lambda u: problem.from_normals(special.ndtri(u)[None])[0],
        problem.size,
        rstate=np.random.default_rng(seed),
    )
    sampler.run_nested(print_progress=False)
    return sampler.results.logz[-1], int(sum(sampler.results.ncall))


def with_particles(problem: Problem, seed: int) -> tuple[float, int]:
    """Waste-free adaptive tempering, with 200 chains of 250 steps."""
    import particles
    from particles import smc_samplers

    rng = np.random.default_rng(seed)
    calls = []
    np.random.seed(seed)  # noqa: NPY002

    class Prior:
        def rvs(self, size: int) -> Array:
            theta = np.empty(size, [("x", float, problem.size)])
            theta["x"] = problem.sample_prior(size, rng)
            return theta

        def logpdf(self, theta: Array) -> Array:
            return problem.log_prior(theta["x"])

    class Model(smc_samplers.StaticModel):
        def loglik(self, theta: Array, t: Any = None) -> Array:
            calls.append(len(theta))
            return problem.log_likelihood(None, theta["x"])

    run = particles.SMC(fk=smc_samplers.AdaptiveTempering(Model(prior=Prior()), len_chain=250), N=200)
    run.run()
    return run.logLt, sum(calls)


if __name__ == "__main__":
    peer, name, seed, limit = sys.argv[1:]
    method = {"dynesty": with_dynesty, "particles": with_particles}[peer]
    if peer == "particles":
        method(PROBLEMS["eight schools"](), 0)  # compiles its resampler
    start = process_time()
    signal.setitimer(signal.ITIMER_PROF, float(limit))  # ends the process
    log_evidence, calls = method(PROBLEMS[name](), int(seed))
    print(json.dumps([log_evidence, process_time() - start, calls]))
