"""A panel's job: one for each unit of data.group, and which of the learnt keys they share."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np

from pis.checks.backtest.held_out import held_out
from pis.config.backtest import untaught
from pis.config.data import suited_to_model
from pis.config.feasibility import check_memory
from pis.config.learning import with_priors
from pis.contract.asking import check_periods, offers
from pis.contract.model import Model
from pis.contract.protocols import StateSpace
from pis.core.errors import PisError
from pis.core.findings import About, Finding, Findings, Gravity
from pis.core.settings import suggest
from pis.core.types import Dataset, Groups
from pis.data.common_grid import share_grid
from pis.data.panels import without_failing
from pis.data.settings import DataSettings
from pis.own.keys_only import KeysOnly
from pis.runner.file_rows import FileRows
from pis.runner.job import Job, Panel, Untaught
from pis.samplers.base import Sampler
from pis.samplers.learning.entries import split_name
from pis.samplers.learning.family import Family
from pis.samplers.learning.learner import Learner
from pis.samplers.learning.panel import check_panel

Keys = dict[str, Any]

_ALL = ["all"]
_SEED_BYTES = 7  # of a unit's seed, which a float then holds exactly


class UnitData(NamedTuple):
    model: Model
    data: Dataset  # on the model's steps


@dataclass
class PanelData:
    read: Dataset
    groups: Groups
    units: dict[str, UnitData]

    @property
    def longest(self) -> UnitData:
        """It stands for all, wherever a choice needs a model that has met its data."""
        return max(self.units.values(), key=lambda unit: len(unit.data.values))


def read_panel(unread: Model, name: str, settings: DataSettings) -> PanelData | None:
    """None unless the units are to be jobs of their own."""
    has_file = settings.path is not None or settings.table is not None
    if not settings.group or not has_file or unread.joins_groups:
        return None
    refusal = PisError(
        f"data.group needs a model of a series, and model={name} is none. Choose a unit with data.where."
    )
    if unread.given_type:
        raise refusal
    read = unread.read(settings)
    groups = read.groups
    if groups is None:
        raise refusal
    if "time" not in unread.follows:
        share_grid(list(groups.units.values()))
    units = {}

    def suit(unit_name: str, unit_read: Dataset) -> None:
        units[unit_name] = UnitData(*suited_to_model(unread, name, unit_read, settings))

    without_failing(groups, suit)
    panel = PanelData(read, groups, units)
    if not offers(panel.longest.model, StateSpace) and not isinstance(unread, KeysOnly):
        raise refusal
    check_periods(panel.longest.model)
    return panel


def per_group_warning(job: Job) -> Finding | None:
    """Refuses it without a panel. A sweep may set it for samplers of which only some learn."""
    if not job.settings.per_group:
        return None
    if job.panel is None:
        if job.model.joins_groups:
            raise PisError("This model itself says what its groups share. Leave per_group out.")
        raise PisError("per_group needs units. Name their column with data.group.")
    if isinstance(job.sampler, Learner):
        return None
    return Finding(
        "idle per_group",
        About.SETTINGS,
        Gravity.CAUTION,
        message="per_group does nothing here: this sampler learns no parameters, so every unit has the same.",
        way_out="Use sampler=mle or sampler=learn.",
        once=True,
    )


def _seed_of(seed: int, unit: str) -> int:
    """By its name, so that a unit's draws do not depend on which others the file holds."""
    return int.from_bytes(hashlib.sha256(f"{seed} {unit}".encode()).digest()[:_SEED_BYTES])


def _shared_keys(family: Family[Any], per_group: list[str]) -> tuple[set[str], int]:
    """The keys of which any entry is shared, and the number of shared coordinates."""
    if per_group == _ALL:
        return set(), 0
    learnt = [*dict.fromkeys(block.key for block in family.blocks), *family.names]
    for name in per_group:
        if name not in learnt:
            hint = suggest(name, [*dict.fromkeys(learnt), *_ALL], "Learnt keys")
            raise PisError(f"per_group: {name} is not learnt here; only a key with a prior can be. {hint}")
    shared = [block for block in family.blocks if not {block.key, *block.names} & set(per_group)]
    return {block.key for block in shared}, sum(len(block.priors) for block in shared)


@dataclass
class _Builder:
    """What is needed to suit a learner to one unit's rows, or to all the units' together."""

    job: Job
    unread: Model
    sampler: Sampler[Any]  # as configured, without priors
    node: Keys  # the model's
    stored: Keys

    def learner_for(self, model: Model, data: Dataset) -> Untaught:
        if not isinstance(self.sampler, Learner):
            return Untaught(model, self.sampler)
        sampler, model = with_priors(self.sampler, model, self.node, data, self.stored)
        return Untaught(model, sampler)

    def sharing(self, own: dict[str, Untaught], data: list[Dataset], keys: set[str]) -> dict[str, Untaught]:
        """A shared key gets one prior and one start, which suit all the rows."""
        if not keys:
            return own
        pooled = Dataset(np.vstack([unit.values for unit in data]), data[0].columns)
        common = self.learner_for(self.unread.given(max(data, key=lambda unit: len(unit.values))), pooled)
        values = common.model.parameter_values()
        all_priors = cast(Learner[Any], common.sampler).priors
        priors = {name: spec for name, spec in all_priors.items() if split_name(name, values)[0] in keys}
        return {
            name: _with_shared(unit, priors, {key: values[key] for key in keys}) for name, unit in own.items()
        }


def _with_shared(unit: Untaught, priors: Keys, starts: Keys) -> Untaught:
    learner = cast(Learner[Any], unit.sampler)
    values = unit.model.parameter_values()
    changes = {key: start for key, start in starts.items() if not np.array_equal(values[key], start)}
    model = unit.model.rebuilt(changes) if changes else unit.model
    return Untaught(model, learner.model_copy(update={"priors": learner.priors | priors}))


def add_panel(
    job: Job,
    panel: PanelData,
    configured: tuple[Model, Sampler[Any]],
    node: Keys,
    stored: Keys,
    try_out: Callable[[Job, bool], Model],
) -> Model:
    """`configured` are the model and the sampler before they met any data. Returns one unit's model, as tried."""
    if job.settings.start_from is not None:
        raise PisError("start_from cannot take a panel. Leave it out, or choose one unit with data.where.")
    builder = _Builder(job, *configured, node, stored)
    shared_keys: set[str] = set()
    shared = 0
    learnt_names = []
    if isinstance(job.sampler, Learner):
        family = job.sampler.family(job.model)
        learnt_names = family.names
        shared_keys, shared = _shared_keys(family, job.settings.per_group)
        if shared:
            check_panel(job.sampler, job.settings.per_group)
    units, tried = _unit_jobs(builder, panel, shared_keys, try_out)
    job.panel = Panel(panel.groups, units, shared, learnt_names)
    if job.settings.backtest:
        _add_backtests(builder, units, shared_keys)
    check_memory(job, 0, 0)
    job.most_particles = min(unit.most_particles for unit in units.values())
    return tried


def _unit_jobs(
    builder: _Builder, panel: PanelData, shared_keys: set[str], try_out: Callable[[Job, bool], Model]
) -> tuple[dict[str, Job], Model]:
    """A user's code and priors are tried once, on the first unit that runs, and the panel's job hears of them."""
    job = builder.job
    own = {name: builder.learner_for(*unit) for name, unit in panel.units.items()}
    own = builder.sharing(own, [unit.data for unit in panel.units.values()], shared_keys)
    units: dict[str, Job] = {}
    tried: list[Model] = []

    def add_unit(name: str, read: Dataset) -> None:
        model, sampler = own[name]
        is_first = not units
        if not is_first and isinstance(job.sampler, Learner):
            sampler = sampler.model_copy(update={"covariances": job.sampler.covariances})
        unit = replace(job, model=model, sampler=sampler, data=panel.units[name].data, read=read)
        unit.settings = job.settings.model_copy(update={"seed": _seed_of(job.settings.seed, name)})
        unit.siblings = len(own)
        unit.notes = []
        unit.warnings = Findings()
        with FileRows(unit.data).in_errors():
            model_with_data = try_out(unit, is_first)
        if is_first:
            tried.append(model_with_data)
            job.sampler = unit.sampler
            job.warnings.add(*unit.warnings)
            job.notes = unit.notes
            unit.warnings = Findings()
            unit.notes = []
        units[name] = unit

    without_failing(panel.groups, add_unit)
    return units, tried[0]


def _add_backtests(builder: _Builder, units: dict[str, Job], shared_keys: set[str]) -> None:
    """A unit that is too short keeps its other results."""
    settings = builder.job.settings
    own = {}
    for name, unit in units.items():
        with suppress(PisError):
            own[name] = untaught(unit, builder.unread, builder.node, builder.stored)
    if not own:
        longest = max(units.values(), key=lambda unit: unit.rows)
        untaught(longest, builder.unread, builder.node, builder.stored)  # raises the reason
    known = [held_out(units[name].dataset(0), settings.backtest, settings.forecast).known for name in own]
    for name, learner in builder.sharing(own, known, shared_keys).items():
        units[name].untaught = learner
