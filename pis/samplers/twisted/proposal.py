"""A model and its twist, in the form that the filters' loop takes."""

import numpy as np

from pis.contract.asking import offers
from pis.contract.protocols import GaussianStart, NoiseDriven, StateSpace
from pis.core.errors import NumericalError
from pis.core.linalg import root
from pis.core.types import Array, Rng
from pis.samplers.filters.bootstrap import BootstrapProposal
from pis.samplers.filters.cloud import Trace
from pis.samplers.twisted.path_mode import GaussianLaw, SearchPlan, find_twist
from pis.samplers.twisted.twist import add_promise, twisted_start

_START_DRAWS = 200  # their moments only shape the twist, so rough ones will do


def law_of_start(model: StateSpace) -> GaussianLaw:
    """That of x_0 or, if it is not Gaussian, one with the moments of draws from it."""
    if offers(model, GaussianStart):
        return gaussian_start(model)
    draws = model.sample_initial(_START_DRAWS, np.random.default_rng(0))
    return GaussianLaw(draws.mean(axis=0), root(np.atleast_2d(np.cov(draws.T))))


def gaussian_start(model: GaussianStart) -> GaussianLaw:
    cov = model.initial_cov
    return GaussianLaw(model.initial_mean, np.sqrt(cov) if len(cov) == 1 else root(cov))


class TwistedProposal(BootstrapProposal):
    """The model's own step. The loop steers its noise by `twist`, which `twisted_proposal` finds."""

    log_determinant = 0.0  # the sum of log det R_z, which the loop's weights leave out

    def __init__(self, model: NoiseDriven, rng: Rng) -> None:
        super().__init__(model, rng)
        self.reported = 0  # its particles do not describe the filtered states
        self.start_law = law_of_start(model)

    def start(self, count: int) -> Array:
        if not offers(self.model, GaussianStart):
            return super().start(count)
        mean, start_root = self.start_law
        normals = self.rng.standard_normal((start_root.shape[1], count))
        self.first_weights = np.empty(count)
        return twisted_start(self.twist, mean, start_root, normals, self.first_weights)

    def log_evidence(self, trace: Trace) -> float:
        return float(trace.log_increments.sum()) - self.log_determinant

    def log_promise(self, t: int, state: Array) -> Array:
        """log h of states (d, n) after t rows."""
        log_promises = np.zeros(state.shape[1])
        add_promise(self.twist, t, 1.0, state, log_promises)
        return log_promises


def twisted_proposal(
    model: NoiseDriven, data: Array, guess: Array, plan: SearchPlan, rng: Rng
) -> TwistedProposal | None:
    """None if no twist is found. The search starts at the guess (steps, m), and overwrites it."""
    proposal = TwistedProposal(model, rng)
    if proposal.noise_size + len(proposal.start_law.mean) != guess.shape[1]:
        return None  # at these parameters the noise has another rank
    try:
        twist_and_determinant = find_twist(proposal, data, proposal.start_law, guess, plan)
    except NumericalError:
        return None
    if twist_and_determinant is None:
        return None
    proposal.twist, proposal.log_determinant = twist_and_determinant
    return proposal
