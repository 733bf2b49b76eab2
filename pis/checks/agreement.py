"""How far apart two answers to one problem are, in posterior standard deviations."""

import numpy as np

from pis.contract.asking import periods_of
from pis.contract.model import Model
from pis.core.findings import About, Finding, Gravity
from pis.core.summaries import rms, wrap
from pis.core.types import Array, Estimate, Yardstick

FAR_SDS = 1.0
FAR_NATS = 3.0
_DISAGREEING_SDS = 0.4
_DISAGREEING_NATS = 1.5
_SCATTERED_SDS = 0.7  # an ensemble that errs so much is a fifth too sure of itself
_NARROW = 3.0  # times
_MISSED_SDS = 4  # between a learnt parameter and its true value

# An sd below these shares of its mean is rounding error.
_ROUNDING = 1e-12
_SUMMED_ROUNDING = 1e-9


def in_sds(gaps: Array, sds: Array, means: Array) -> Array:
    """Zero where there is no spread to judge by."""
    real_sds = np.where(sds > _ROUNDING * np.abs(means), sds, np.nan)
    return np.nan_to_num(np.abs(gaps) / real_sds)


def place_of(model: Model, shape: tuple[int, ...], flat: int) -> str:
    step, variable = np.unravel_index(flat, shape)
    name = model.variables[int(variable)]
    if shape[0] > 1:
        return f"{name} at step {step + 1}"
    return name


def distance(model: Model, estimate: Estimate, other: Estimate) -> str:
    """In words; empty unless they are far apart."""
    scored = set(model.scored)
    is_scored = np.array([name in scored for name in model.variables])
    gaps = in_sds(wrap(estimate.mean - other.mean, periods_of(model)), other.sd, other.mean)
    gaps = np.where(is_scored, gaps, 0.0)
    if gaps.max() > FAR_SDS:
        place = place_of(model, gaps.shape, int(gaps.argmax()))
        return f"{place} is off by {gaps.max():.3g} posterior standard deviations"
    if estimate.log_evidence is not None and other.log_evidence is not None:
        gap = estimate.log_evidence - other.log_evidence
        if abs(gap) > FAR_NATS:
            return f"the log-evidence is off by {gap:.3g}"
    has_spread = other.sd > _SUMMED_ROUNDING * np.abs(other.mean)
    is_narrow = (_NARROW * estimate.sd < other.sd) & has_spread & is_scored
    share_of_steps = is_narrow.mean(axis=0)
    if share_of_steps.max() > 0.5:
        name = model.variables[int(share_of_steps.argmax())]
        return f"the spread of {name} is over {_NARROW:g} times too small"
    return ""


def yardstick_warning(model: Model, estimate: Estimate, yardstick: Yardstick) -> Finding | None:
    pairs = [
        ("estimate", estimate, yardstick.exact),
        ("smoothed estimate", estimate.smoothed, yardstick.exact and yardstick.exact.smoothed),
    ]
    for name, ours, theirs in pairs:
        if ours and theirs and (words := distance(model, ours, theirs)):
            return Finding(
                "far",
                About.SAMPLING,
                Gravity.GRAVE,
                message=f"The {name} is far from its yardstick, the "
                f"{yardstick.label.removeprefix('the ')}: {words}.",
                way_out="Use more particles or another sampler.",
            )
    return None


def second_opinion_warning(model: Model, estimate: Estimate, opinions: list[Estimate]) -> Finding | None:
    faults = [distance(model, estimate, opinion) for opinion in opinions]
    if not all(faults):
        return None
    if distance(model, *opinions):
        return Finding(
            "unconfirmed",
            About.SAMPLING,
            Gravity.GRAVE,
            message="Two runs of a more general sampler agree neither with this answer nor with each "
            "other, so the problem is hard.",
            way_out="Compare samplers with many particles.",
            once=True,
        )
    return Finding(
        "second_opinion",
        About.SAMPLING,
        Gravity.GRAVE,
        message=f"Two runs of a more general sampler agree on another answer: here {faults[0]}. This "
        "sampler's approximation does not suit the problem.",
        once=True,
    )


def _misses(true: float, mean: float, sd: float, q95: float) -> bool:
    """A variance's posterior is skewed, so a true value above it is judged on the scale of logs too."""
    if not abs(mean - true) > _MISSED_SDS * sd:
        return False
    is_near_in_logs = 0 < q95 < true < mean * (q95 / mean) ** 3
    return not is_near_in_logs


def truth_warning(model: Model, estimate: Estimate) -> Finding | None:
    """On simulated data the parameters are known."""
    table = estimate.tables.get("parameters")
    if not table:
        return None
    true_values = model.parameter_values()
    for name, mean, sd, q95 in zip(table["parameter"], table["mean"], table["sd"], table["q95"], strict=True):
        value = true_values.get(name)
        if isinstance(value, int | float) and _misses(value, mean, sd, q95):
            return Finding(
                "missed_truth",
                About.PARAMETERS,
                Gravity.GRAVE,
                message=f"{name} was learnt as {mean:.4g} +- {sd:.2g}, but the data were simulated "
                f"with {value:.4g}. Its prior contradicts that, or the sampler failed.",
            )
    return None


def disagreement_warning(spread: Array, evidence_sd: float, replications: int) -> Finding | None:
    """spread is that of the replications' means, in posterior standard deviations."""
    # The largest of many noisy spreads overstates, so few replications get more room.
    widest_allowed = _DISAGREEING_SDS * (1 + 1 / replications)
    if evidence_sd > _DISAGREEING_NATS:
        fault = f"the log-evidence varies by {evidence_sd:.3g}"
    elif spread.max() > widest_allowed:
        fault = f"a mean varies by {spread.max():.2g} posterior standard deviations"
    else:
        return None
    return Finding(
        "disagreement",
        About.SAMPLING,
        Gravity.GRAVE,
        message=f"The replications disagree: from one to the next, {fault}.",
        way_out="Use particles=auto, or another sampler.",
    )


def scattered_ensembles_warning(spread: Array) -> Finding | None:
    """A small ensemble's mean always varies by a good share of an sd, so the usual variation counts, not the worst."""
    if rms(spread) <= _SCATTERED_SDS:
        return None
    return Finding(
        "disagreement",
        About.SAMPLING,
        Gravity.GRAVE,
        message=f"The replications disagree: from one to the next, a typical mean varies by {rms(spread):.2g} "
        "posterior standard deviations.",
        way_out="Use more particles.",
    )
