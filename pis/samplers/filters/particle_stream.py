"""A particle filter one row at a time: the one loop, on a copy of the cloud that the last row left."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from pis.contract.asking import observed_periods, offers, periods_of
from pis.contract.model import Model
from pis.contract.protocols import Expecting, Observing, Reacting, StateSpace, SwitchingLinear
from pis.core.errors import NumericalError
from pis.core.random import seed_lanes
from pis.core.resampling import draw_ancestors
from pis.core.summaries import describe
from pis.core.types import Array, Dataset, Estimate, Rng
from pis.reference.switching import ModeBank
from pis.samplers.base import Context
from pis.samplers.filters.cloud import Cloud, Past, Trace, new_cloud, new_trace
from pis.samplers.filters.collectors import Collector
from pis.samplers.filters.loop import Proposal, filter_rows
from pis.samplers.filters.particle_filter import ParticleFilter, PlainFilter, use_own_resampler
from pis.samplers.filters.streams import Stepped, Stream, concluded
from pis.samplers.filters.window import Moment
from pis.samplers.predictive import draw_from_mixture

_LEAST_PATHS = 4000  # of a forecast, which place a 5% quantile to a thirtieth of an sd


class _Memory(NamedTuple):
    state: Array
    log_weights: Array
    weights: Array
    lanes: Array
    total: float
    ess: float
    last_step: Any  # the proposal's


class ParticleStream(Stream):
    """Its draws come from the context's stream, which the caller must rewind if a step fails."""

    def __init__(self, sampler: ParticleFilter[Any], context: Context) -> None:
        self.sampler = sampler
        self.context = replace(context.bare(), predictive_draws=0)
        self.policy = sampler.policy(context)
        self.reusable: tuple[Model, Proposal] | None = None
        self.sizes: tuple[int, int, int] | None = None  # of the arrays that follow
        self.clouds: list[Cloud] = []  # one holds the memory, and the other is worked in
        self.trace: Trace

    def step(self, memory: _Memory | None, moment: Moment) -> Stepped:
        proposal, collectors = self._assembled(moment)
        proposal.reseed()
        memory = memory or self._start(proposal)
        proposal.last_step = memory.last_step
        cloud = self._copy_of(memory, proposal)
        trace = self.trace
        row = moment.rows[-1]
        past = Past(row.step - 1, moment.t - 1, memory.total, memory.ess)
        state, total = filter_rows(proposal, row.y, self.policy, cloud, trace, past)

        ess = trace.ess.item()
        later = _Memory(state, cloud.log_weights, cloud.weights, cloud.lanes, total, ess, proposal.last_step)
        mean = trace.mean[0].copy()
        sd = np.sqrt(trace.variance[0])
        if collectors:
            mean, sd = _collected(collectors, moment, later, Estimate(mean[None], sd[None], trace.quantiles))
        return Stepped(later, mean, sd, trace.log_increments.item(), ess)

    def _assembled(self, moment: Moment) -> tuple[Proposal, list[Collector]]:
        """It leaves the random stream alone, so that no answer depends on when a proposal was reused."""
        if self.reusable and self.reusable[0] is moment.model:
            return self.reusable[1], []
        generator = self.context.rng.bit_generator
        place = generator.state
        proposal, collectors = self.sampler.assemble(moment.model, Dataset(moment.values, []), self.context)
        generator.state = place
        use_own_resampler(proposal, self.context)
        self.reusable = None if collectors else (moment.model, proposal)
        return proposal, collectors

    def _start(self, proposal: Proposal) -> _Memory:
        count = self.context.particles
        state = proposal.start(count)
        lanes = seed_lanes(self.context.rng)
        return _Memory(state, np.zeros(count), np.ones(count), lanes, float(count), float(count), None)

    def _copy_of(self, memory: _Memory, proposal: Proposal) -> Cloud:
        rows = len(memory.state)
        if self.sizes != (sizes := (rows, proposal.noise_size, proposal.reported)):
            spare_rng = np.random.default_rng(0)
            count = self.context.particles
            self.clouds = [new_cloud(rows, proposal.noise_size, count, False, spare_rng) for _ in range(2)]
            self.trace = new_trace(1, proposal.reported, self.context.levels)
            self.sizes = sizes
        first, second = self.clouds
        cloud = second if first.weights is memory.weights else first
        cloud.state[...] = memory.state
        cloud.log_weights[...] = memory.log_weights
        cloud.weights[...] = memory.weights
        cloud.lanes[...] = memory.lanes
        return cloud

    def ahead(self, memory: _Memory | None, moments: Sequence[Moment], levels: Array, rng: Rng) -> Estimate:
        """From paths that are drawn onwards."""
        model = cast(StateSpace, moments[0].model)
        x = self._drawn(memory, moments[0], rng)
        weights = np.full(len(x), 1 / len(x))
        y = None
        states = []
        observations = []
        expectations = []
        for moment in moments:
            if y is not None and offers(model, Reacting):
                x = model.sample_transition_after(x, y, moment.t, rng)
            else:
                x = model.sample_transition(x, moment.t, rng)
            if not np.isfinite(np.square(x).sum()):
                raise NumericalError(f"Step {moment.t}: the forecast overflowed. Forecast fewer steps.")
            states.append(describe(x, weights, levels, periods_of(model)))
            if offers(model, Expecting):
                expectations.append(model.expectations(moment.rows[-1].y[0], x, weights))
            if offers(model, Observing):
                y = np.asarray(model.sample_observation(x, moment.t, rng), float)
                observations.append(describe(y, weights, levels, observed_periods(model)))
        estimate = _stacked(states)
        estimate.predicted = _stacked(observations) if observations else None
        if expectations:
            estimate.extra = {name: np.array([row[name] for row in expectations]) for name in expectations[0]}
        return estimate

    def _drawn(self, memory: _Memory | None, moment: Moment, rng: Rng) -> Array:
        """Equally weighted states (paths, variables)."""
        model = cast(StateSpace, moment.model)
        count = max(self.context.particles, _LEAST_PATHS)
        if memory is None:
            return model.sample_initial(count, rng)
        state = memory.state
        if offers(model, SwitchingLinear) and not isinstance(self.sampler, PlainFilter):
            bank = ModeBank(model, moment.values)
            return draw_from_mixture(bank, state[:-1], state[-1], memory.weights, count, rng)
        return state.take(draw_ancestors(memory.weights, rng, count), axis=1).T


def _collected(
    collectors: list[Collector], moment: Moment, memory: _Memory, plain: Estimate
) -> tuple[Array, Array]:
    """They were made for the window, and see its last row alone."""
    for collector in collectors:
        collector.record(len(moment.rows), memory.state, memory.weights / memory.total, None)
        collector.finish(plain)
    return concluded(moment, plain)


def _stacked(summaries: list[tuple[Array, Array, Array]]) -> Estimate:
    means, variances, quantiles = map(np.array, zip(*summaries, strict=True))
    return Estimate(means, np.sqrt(variances), quantiles)
