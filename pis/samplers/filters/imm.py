"""The interacting multiple model filter (Blom and Bar-Shalom 1988).

It keeps one Gaussian for each mode. Before each step they are merged into one for each next mode, which then takes
that mode's Kalman step.
"""

from collections import deque
from collections.abc import Iterator

import numpy as np

from pis.contract.protocols import SwitchingLinear
from pis.contract.steps import at
from pis.core.types import Array, Estimate, Rng
from pis.core.weights import normalise
from pis.reference.switching import MixtureRecord, ModeBank
from pis.samplers.predictive import ModeMoments, draw_from_mixture

_TINY = 1e-300  # so that a mode which cannot be reached still gets a finite Gaussian


def _merged(gaussians: Array, joint: Array, size: int) -> Array:
    """Each next mode's Gaussian, with the mixture's moments. joint is P(this mode, next mode)."""
    mixing = (joint + _TINY) / (joint + _TINY).sum(axis=0)
    merged = gaussians @ mixing
    gaps = gaussians[:size, :, None] - merged[:size, None, :]
    spread_of_means = np.einsum("aij,bij,ij->abj", gaps, gaps, mixing)
    merged[size:] += spread_of_means.reshape(-1, len(joint))
    return merged


def imm_step(bank: ModeBank, t: int, before: tuple[Array, Array] | None) -> tuple[Array, Array, float]:
    """The modes' Gaussians, their probabilities, and log p(y_t | past), from the first two after the row before."""
    model = bank.model
    modes = np.arange(len(model.modes))
    gaussians, probabilities = before or (bank.start(len(modes)), model.mode_start)
    joint = probabilities[:, None] * at(model.mode_transitions, t)
    children, log_densities = bank.expand(t, _merged(gaussians, joint, bank.size))
    gaussians = np.ascontiguousarray(children[modes, :, modes].T)  # each under its own mode
    log_weights = np.log(joint.sum(axis=0)) + np.diag(log_densities)
    probabilities, log_mean, _ = normalise(log_weights, f" at step {t}")
    return gaussians, probabilities, log_mean + np.log(len(modes))


def imm_steps(bank: ModeBank, rows: int) -> Iterator[tuple[Array, Array, float]]:
    """That step after each row."""
    before = None
    for t in range(1, rows + 1):
        gaussians, probabilities, log_increment = imm_step(bank, t, before)
        yield gaussians, probabilities, log_increment
        before = gaussians, probabilities


def imm_filter(model: SwitchingLinear, y: Array, levels: Array, predicts: bool) -> Estimate:
    bank = ModeBank(model, y)
    record = MixtureRecord(bank, len(y))
    moments = ModeMoments(model)
    increments = np.empty(len(y))
    modes = np.arange(len(model.modes))
    for t, (gaussians, probabilities, increment) in enumerate(imm_steps(bank, len(y)), 1):
        increments[t - 1] = increment
        record.add(t, gaussians, modes, probabilities)
        if predicts:
            moments.add(gaussians, modes, probabilities)
    estimate = record.estimate(float(increments.sum()))
    estimate.extra["log_increments"] = increments
    if predicts:
        estimate.predicted = moments.predictions(y, levels)
    return estimate


def imm_last_states(model: SwitchingLinear, y: Array, count: int, rng: Rng) -> Array:
    bank = ModeBank(model, y)
    gaussians, probabilities, _ = deque(imm_steps(bank, len(y)), maxlen=1).pop()
    return draw_from_mixture(bank, gaussians, np.arange(len(model.modes)), probabilities, count, rng)
