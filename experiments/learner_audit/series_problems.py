"""Problems for state-space models."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.signal import lfilter
from scipy.special import gammaln

from experiments.learner_audit import models
from experiments.learner_audit.draw import Draw, Kind, own_model
from experiments.learner_audit.filters import grid_filter, kalman
from experiments.learner_audit.problem import HORIZON, Filtered, Parameter, Problem
from pis.core.types import Array

_VAGUE_START = 1e4  # a structural state's first variance, in squared units


def _series(
    model: dict[str, Any],
    y: Array,
    parameters: list[Parameter],
    exact_filter: Callable[[Sequence[Array], float], Filtered],
    **details: Any,
) -> Problem:
    def log_likelihood(values: Sequence[Array], fineness: float) -> Array:
        return exact_filter(values, fineness).log_likelihood

    return Problem(model, y, parameters, log_likelihood, exact_filter, **details)


def _autoregression(draw: Draw, persistence: float, start_sd: float, step_sd: float) -> Array:
    first = draw.rng.normal(0, start_sd)
    return lfilter([1], [1, -persistence], draw.noise(step_sd), zi=[persistence * first])[0]


def structural(draw: Draw, has_slope: bool) -> Problem:
    """A level that walks, or a level without noise whose slope walks."""
    states = ["level", "slope"] if has_slope else ["level"]
    step_size = draw.unit * (0.2 if has_slope else 0.7)
    step = draw.spread(f"{states[-1]}_var", step_size, power=2, can_vanish=True)
    noise = draw.spread("noise_var", draw.unit, power=2)
    walk = np.cumsum(draw.noise(np.sqrt(step.truth)))
    level = np.cumsum(walk) if has_slope else walk
    y = draw.observed(draw.unit * draw.rng.normal(0, 10) + level + draw.noise(np.sqrt(noise.truth)))
    start_var = _VAGUE_START * draw.unit**2
    transition = np.triu(np.ones((len(states), len(states))))

    def exact_filter(values: Sequence[Array], fineness: float) -> Filtered:
        steps, noises = values
        step_variances = np.outer(steps, np.eye(len(states))[-1])
        return kalman(y, transition, step_variances, noises, start_var, np.zeros((1, len(y) + HORIZON)))

    model = {"name": "structural", "slope": has_slope, "m0": 0.0, "P0": start_var, "level_var": 0.0}
    model |= {step.name: step.start, noise.name: noise.start}
    model["priors"] = {"level_var": None, step.name: step.prior, noise.name: noise.prior}
    return _series(model, y, [step, noise], exact_filter, states=states, unit=draw.unit)


def _signal(draw: Draw, model_class: type, parameters: list[Parameter], persistence: float) -> Problem:
    """For models.Linear and models.Simulator."""
    variance = draw.unit**2
    fixed = dict.fromkeys(("other_var", "mean", "drift", "amplitude", "frequency"), 0.0)
    fixed |= {"start_var": variance, "step_var": 0.3 * variance, "noise_var": variance}
    names = [parameter.name for parameter in parameters]
    t = np.arange(1, draw.rows + HORIZON + 1)[:, None]

    def offsets(keys: dict[str, Any]) -> Array:
        wave = keys["amplitude"] * np.cos(2 * np.pi * keys["frequency"] * t)
        return (keys["mean"] + keys["drift"] * t + wave).T

    truth = fixed | {parameter.name: parameter.truth for parameter in parameters}
    x = _autoregression(draw, persistence, draw.unit, np.sqrt(truth["step_var"]))
    noise = draw.noise(np.sqrt(truth["noise_var"] + truth["other_var"]))
    y = draw.observed(offsets(truth)[0, : draw.rows] + x + noise)

    def exact_filter(values: Sequence[Array], fineness: float) -> Filtered:
        keys: dict[str, Any] = fixed | dict(zip(names, values, strict=True))
        step_variances = np.broadcast_to(keys["step_var"], len(values[0]))[:, None]
        noises = keys["noise_var"] + keys["other_var"]
        return kalman(y, np.array([[persistence]]), step_variances, noises, variance, offsets(keys))

    model = own_model(model_class, parameters, persistence=persistence, **fixed)
    return _series(model, y, parameters, exact_filter, states=["x"], unit=draw.unit)


def reverting(draw: Draw, model_class: type) -> Problem:
    mean = draw.location("mean", draw.unit)
    step = draw.spread("step_var", draw.unit, power=2, can_vanish=True)
    return _signal(draw, model_class, [mean, step], persistence=draw.rng.uniform(0.4, 0.9))


def drifting(draw: Draw, model_class: type) -> Problem:
    drift = draw.location("drift", 0.3 * draw.unit)
    step = draw.spread("step_var", 0.7 * draw.unit, power=2, can_vanish=True)
    return _signal(draw, model_class, [drift, step], persistence=1.0)


def noisy_line(draw: Draw) -> Problem:
    drift = draw.location("drift", 0.1 * draw.unit)
    noise = draw.spread("noise_var", draw.unit, power=2, can_vanish=True)
    return _signal(draw, models.Linear, [drift, noise], persistence=draw.rng.uniform(0.4, 0.9))


def two_noises(draw: Draw, model_class: type) -> Problem:
    """The data tell only their sum."""
    noises = [draw.spread(name, draw.unit, power=2) for name in ("noise_var", "other_var")]
    return _signal(draw, model_class, noises, persistence=draw.rng.uniform(0.4, 0.9))


def cycle(draw: Draw, model_class: type) -> Problem:
    return _signal(draw, model_class, draw.wave(), persistence=draw.rng.uniform(0.3, 0.7))


def _latent(
    draw: Draw,
    model_class: type,
    level: Parameter,
    observe: Callable[[Array], Array],
    log_density: Callable[[float, Array], Array],
) -> Problem:
    """For models.Counts and models.Volatility."""
    sd = draw.spread("sd", 0.6, power=1, can_vanish=True)
    if draw.kind is Kind.FAR:  # the state is a log, so a thousand times the sd is no start that anyone makes
        sd = sd._replace(start=min(sd.start, 5.0))
    persistence = draw.rng.uniform(0.6, 0.9)
    x = level.truth + _autoregression(draw, persistence, sd.truth, sd.truth * np.sqrt(1 - persistence**2))
    y = draw.observed(observe(x))

    def exact_filter(values: Sequence[Array], fineness: float) -> Filtered:
        levels, sds = values
        return grid_filter(y, log_density, levels, sds, persistence, fineness)

    model = own_model(model_class, [level, sd], persistence=persistence)
    return _series(model, y, [level, sd], exact_filter, states=["x"], forecasts_state=True)


def counts(draw: Draw) -> Problem:
    level = draw.log_level("level", draw.rng.uniform(1, 2.2))

    def observe(x: Array) -> Array:
        y = draw.rng.poisson(np.exp(x)).astype(float)
        if draw.kind is Kind.CONSTANT:  # zeros alone would put the maximum at an infinite level
            return y + 1
        return y

    return _latent(draw, models.Counts, level, observe, lambda y, x: y * x - np.exp(x) - gammaln(y + 1))


def volatility(draw: Draw) -> Problem:
    level = draw.log_level("level", 2 * np.log(draw.unit) + draw.rng.normal())

    def log_density(y: float, x: Array) -> Array:
        return -0.5 * (np.log(2 * np.pi) + x + y**2 * np.exp(-x))

    return _latent(draw, models.Volatility, level, lambda x: draw.noise(np.exp(x / 2)), log_density)
