"""How far apart two answers to one problem are, in posterior standard deviations."""

import numpy as np

from pis.contract.asking import periods_of
from pis.contract.model import Model
from pis.core.findings import About, Finding, Gravity
from pis.core.summaries import wrap
from pis.core.types import Array, Estimate, Yardstick

FAR_SDS, FAR_NATS = 1.0, 3.0
_DISAGREEING_SDS = 0.4
_DISAGREEING_NATS = 1.5
_NARROW = 3.0  # times


def in_sds(gaps: Array, sds: Array, means: Array) -> Array:
    """Zero where there is no spread to judge by."""
    return np.nan_to_num(np.abs(gaps) / np.where(sds > 1e-12 * np.abs(means), sds, np.nan))


def place_of(model: Model, shape: tuple[int, ...], flat: int) -> str:
    step, variable = np.unravel_index(flat, shape)
    return model.variables[int(variable)] + f" at step {step + 1}" * (shape[0] > 1)


def distance(model: Model, estimate: Estimate, other: Estimate) -> str:
    """In words; empty unless they are far apart."""
    scored = (
        np.array([name in set(model.scored) for name in model.variables])
        if model.scored != model.variables
        else True
    )
    gaps = in_sds(wrap(estimate.mean - other.mean, periods_of(model)), other.sd, other.mean) * scored
    if gaps.max() > FAR_SDS:
        return f"{place_of(model, gaps.shape, int(gaps.argmax()))} is off by {gaps.max():.3g} posterior standard deviations"
    if (
        estimate.log_evidence is not None
        and other.log_evidence is not None
        and abs(gap := estimate.log_evidence - other.log_evidence) > FAR_NATS
    ):
        return f"the log-evidence is off by {gap:.3g}"
    narrow = (_NARROW * estimate.sd < other.sd) & (other.sd > 1e-9 * np.abs(other.mean)) & scored
    if (shares := narrow.mean(axis=0)).max() > 0.5:
        return f"the spread of {model.variables[int(shares.argmax())]} is over {_NARROW:g} times too small"
    return ""


def yardstick_warning(model: Model, estimate: Estimate, found: Yardstick) -> Finding | None:
    pairs = [
        ("estimate", estimate, found.exact),
        ("smoothed estimate", estimate.smoothed, found.exact and found.exact.smoothed),
    ]
    for name, ours, theirs in pairs:
        if ours and theirs and (words := distance(model, ours, theirs)):
            return Finding(
                "far",
                About.SAMPLING,
                Gravity.GRAVE,
                message=f"The {name} is far from its yardstick, the "
                f"{found.label.removeprefix('the ')}: {words}.",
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


def truth_warning(model: Model, estimate: Estimate) -> Finding | None:
    """On simulated data the parameters are known."""
    table, true = estimate.tables.get("parameters"), model.parameter_values()
    for name, mean, sd, high in (
        zip(table["parameter"], table["mean"], table["sd"], table["q95"], strict=True) if table else ()
    ):
        # A variance's posterior is skewed, so a true value above it is judged on the scale of logs too.
        if (
            isinstance(value := true.get(name), int | float)
            and abs(mean - value) > 4 * sd
            and not 0 < high < value < high**3 / mean**2
        ):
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
