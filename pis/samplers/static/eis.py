"""Efficient importance sampling with mode tracking (Das and Vaswani 2009, algorithms 1 and 2).

The prior's coordinates split into X_s, drawn from the prior; X_rs, drawn from a Gaussian about the
conditional mode; and X_rr, set to its conditional mode. IS-Gaussian and EIS are other splits.
"""

from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from pis.core.errors import PisError
from pis.core.linalg import spread_by_precision
from pis.core.settings import Whole
from pis.core.types import Array
from pis.models.protocols import GaussianPrior, Static
from pis.samplers.base import Context
from pis.samplers.conditional import Likelihood, LinearMap, draw_about_modes, tracked_variance
from pis.samplers.static.importance import Posterior, StaticSampler, weigh


def block_sizes(split: list[int], rank: int) -> tuple[int, int, int]:
    """The first block that the split leaves out takes the remaining coordinates."""
    if len(split) == 3 and sum(split) != rank:
        raise PisError(
            f"sampler.split={split} adds up to {sum(split)}, but the prior has {rank} coordinates. "
            "Leave out the last size and it takes the rest."
        )
    prior = min(split[0], rank)
    drawn = min(split[1], rank - prior) if len(split) > 1 else rank - prior
    return prior, drawn, rank - prior - drawn


class Eis(StaticSampler):
    split: Annotated[list[Whole], Field(min_length=1, max_length=3)]

    needs: ClassVar[tuple[Any, ...]] = (Static, GaussianPrior)

    def check(self, model: Any, context: Context) -> None:
        block_sizes(self.split, model.prior_root.shape[1])

    def floats_a_particle(self, model: Any, steps: int) -> float:
        size, rank = model.prior_root.shape
        return 8 * size + 3 * rank**2

    def solve(self, model: Any, y: Array, context: Context) -> Posterior:
        root, likelihood = model.prior_root, Likelihood(model, y)
        prior, drawn, tracked = block_sizes(self.split, root.shape[1])
        draws = context.rng.standard_normal((context.particles, prior + drawn))
        centres = model.prior_mean + draws[:, :prior] @ root[:, :prior].T
        # With X_rr first, zero draws leave it at its mode given X_rs (equation 21).
        space = LinearMap(
            likelihood, centres, np.hstack([root[:, prior + drawn :], root[:, prior : prior + drawn]])
        )
        standard = np.hstack([np.zeros((len(draws), tracked)), draws[:, prior:]])
        z, log_ratios, factors = draw_about_modes(space, len(draws) if prior else 1, standard)
        x = space.point(z)
        found = weigh(x, likelihood(x) + log_ratios)
        if tracked:
            found.log_evidence = None  # the weights ignore X_rr's spread
            weights = found.weights if prior else np.ones(1)
            found.hidden_variance = tracked_variance(factors, space.root[:, :tracked].T.copy(), weights)

            def scattered() -> Array:
                standard[:, :tracked] = context.summary_rng.standard_normal((len(x), tracked))
                standard[:, tracked:] = 0.0
                return x + spread_by_precision(factors, standard)[0] @ space.root.T

            found.scattered = scattered
        return found
