"""Jitted JAX filters in float64: smcjax's, and a lax.scan written for this model, alone or over replications."""

from time import perf_counter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import smcjax

from experiments.bench.serve import Run

jax.config.update("jax_enable_x64", True)


def _score(y: Any, x: Any) -> Any:
    return -0.5 * (jnp.log(2 * jnp.pi) + x + y**2 * jnp.exp(-x))


def _stationary(key: Any, shape: tuple[int, ...]) -> Any:
    return 1 + jax.random.normal(key, shape) / jnp.sqrt(0.19)


def smcjax_filter(data: str, particles: int) -> Run:
    y = jnp.asarray(np.load(data))

    @jax.jit
    def run(seed: int) -> Any:
        filtered = smcjax.bootstrap_filter(
            jax.random.key(seed),
            lambda key, count: _stationary(key, (count, 1)),
            lambda key, x: 0.1 + 0.9 * x + jax.random.normal(key, (1,)),
            lambda datum, x: _score(datum[0], x[0]),
            y,
            particles,
        )
        weights = jnp.exp(filtered.filtered_log_weights)
        x = filtered.filtered_particles[..., 0]
        mean = (weights * x).sum(axis=1)
        return jnp.array(
            [filtered.marginal_loglik, mean.mean(), (weights * (x - mean[:, None]) ** 2).sum(axis=1).mean()]
        )

    return lambda seed: np.asarray(run(seed))


def _scan_filter(y: Any, count: int, key: Any) -> Any:
    def resample(key: Any, x: Any, weights: Any, log_weights: Any) -> tuple[Any, Any]:
        """Systematic, in O(N): mark where each particle's children end, and add up the marks."""
        ends = jnp.ceil(count * jnp.cumsum(weights) - jax.random.uniform(key)).astype(jnp.int32)
        ancestors = jnp.cumsum(jnp.zeros(count, jnp.int32).at[ends].add(1, mode="drop"))
        return x[jnp.minimum(ancestors, count - 1)], jnp.full(count, -jnp.log(count))

    def step(carry: Any, inputs: Any) -> tuple[Any, Any]:
        x, weights, log_weights = carry
        datum, keys = inputs
        due = 1 / (weights @ weights) < count / 2
        x, log_weights = jax.lax.cond(
            due, resample, lambda _, x, w, lw: (x, lw), keys[0], x, weights, log_weights
        )
        x = 0.1 + 0.9 * x + jax.random.normal(keys[1], (count,))
        log_weights += _score(datum, x)
        peak = log_weights.max()
        weights = jnp.exp(log_weights - peak)
        increment = peak + jnp.log(weights.sum())
        weights = weights / weights.sum()
        mean = weights @ x
        return (x, weights, log_weights - increment), (increment, mean, weights @ (x - mean) ** 2)

    first, rest = jax.random.split(key)
    start = _stationary(first, (count,)), jnp.full(count, 1 / count), jnp.full(count, -jnp.log(count))
    increments, means, variances = jax.lax.scan(step, start, (y, jax.random.split(rest, (len(y), 2))))[1]
    return jnp.array([increments.sum(), means.mean(), variances.mean()])


def scan(data: str, particles: int, batch: int = 1) -> Run:
    y = jnp.asarray(np.load(data)[:, 0])

    @jax.jit
    def filters(seed: int) -> Any:
        keys = jax.random.split(jax.random.key(seed), batch)
        if batch == 1:
            return _scan_filter(y, particles, keys[0])[None]
        return jax.vmap(lambda key: _scan_filter(y, particles, key))(keys)

    def run(seed: int) -> tuple[Any, float]:
        start = perf_counter()
        return np.asarray(filters(seed))[0], (perf_counter() - start) / batch

    return run


def scan_vmapped(data: str, particles: int) -> Run:
    return scan(data, particles, batch=max(2, 10_000 // particles))


def cuthbert(data: str, particles: int) -> Run:
    import cuthbert as library
    from cuthbert.smc.particle_filter import build_filter
    from cuthbertlib.resampling import adaptive, systematic

    y = jnp.asarray(np.load(data)[:, 0])
    method = build_filter(
        lambda key: _stationary(key, ()),
        lambda key, x, _: 0.1 + 0.9 * x + jax.random.normal(key),
        lambda _, x, datum: _score(datum, x),
        particles,
        adaptive.ess_decorator(systematic.resampling, 0.5),
    )

    @jax.jit
    def run(seed: int) -> Any:
        first, rest = jax.random.split(jax.random.key(seed))
        filtered = library.filter(method, y, method.init_prepare(key=first), key=rest)
        weights = jax.nn.softmax(filtered.log_weights[1:])
        x = filtered.particles[1:]
        mean = (weights * x).sum(axis=1)
        return jnp.array(
            [
                filtered.log_normalizing_constant[-1],
                mean.mean(),
                (weights * (x - mean[:, None]) ** 2).sum(axis=1).mean(),
            ]
        )

    return lambda seed: np.asarray(run(seed))
