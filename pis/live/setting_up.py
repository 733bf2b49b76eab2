"""From the arguments of `pis.Filter` to a model and a stream, or to the reason why rows cannot be taken singly."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from pis.config.build import job_without_data, top_level_keys
from pis.config.catalogue import default_options, top_level
from pis.config.data import data_settings, with_data
from pis.config.earlier_run import EarlierRun
from pis.config.inputs import source_digests
from pis.config.parts import fitting_samplers, instantiate, node_of
from pis.contract.asking import check_periods, offers
from pis.contract.model import Model
from pis.contract.protocols import CollapsedModel, StateSpace
from pis.contract.steps import Steps
from pis.core.errors import PisError
from pis.core.types import Dataset
from pis.data.times import usual_gap
from pis.own.model import OwnModel
from pis.runner.job import Job
from pis.samplers.base import Context, Sampler
from pis.samplers.filters.gaussian import InteractingModes, Kalman, NonlinearKalman
from pis.samplers.filters.particle_filter import PlainFilter
from pis.samplers.filters.particle_stream import ParticleStream
from pis.samplers.filters.rao_blackwell import RaoBlackwell
from pis.samplers.filters.streams import KalmanStream, ModesStream, NonlinearKalmanStream, Stream
from pis.samplers.learning.learner import Learner

Keys = dict[str, Any]

_STREAMING = (Kalman, NonlinearKalman, InteractingModes, PlainFilter, RaoBlackwell)
# Keys of pis.run that ask for something which it cannot give, with what to do instead.
_REFUSED = {
    "smoother": "a smoother needs the later rows. Use pis.run",
    "metric": "metrics score a whole run. Use pis.run",
    "backtest": "use pis.run",
    "forecast": "call its forecast(steps)",
    "out": "it writes no files. Pickle it to keep it",
    "resume": "it writes no files. Pickle it to keep it",
    "scheduler": "it runs in your own process",
}
_EARLIER_ROWS = "Or pass earlier rows as data=, or a run that learnt the model as start_from=."


class Setting(NamedTuple):
    choices: Keys
    nodes: dict[str, Keys]
    model: Model
    history: Dataset | None  # rows to be filtered first
    usual_gap: float
    columns: list[str] | None  # the names that those rows have, or else the earlier run's
    input_names: list[str] | None
    missing_codes: list[float]


def setting_of(choices: Keys, gap: float | None) -> Setting:
    config = _checked_keys(choices)
    nodes = {group: node_of(group, choices.get(group) or name) for group, name in default_options().items()}
    name = nodes["model"]["name"]
    model = instantiate("model", nodes["model"])
    if model.given_type or (not offers(model, StateSpace) and not _lacks_steps(model)):
        kind = "reads a whole record at once" if model.given_type else "has no state that evolves row by row"
        raise PisError(f"model={name} {kind}, so it needs all its data beforehand. Use pis.run.")
    check_periods(model)

    history = None
    if any(value is not None for key, value in choices["data"].items() if key != "missing"):
        model, history, _ = with_data(model, name, data_settings(config))
    sample = history
    if config["start_from"] is not None:
        model, sample = _with_learnt_parameters(model, EarlierRun(config["start_from"]), nodes, history)
    if gap is None:
        gap = model.step_length if sample is None or sample.times is None else usual_gap(sample.times)
    return Setting(
        choices | {"data": {}},
        nodes,
        model,
        history,
        gap,
        columns=sample.columns if sample else None,
        input_names=sample.input_names if sample else None,
        missing_codes=[code for code in data_settings(config).missing if not isinstance(code, str)],
    )


def _lacks_steps(model: Model) -> bool:
    """Such a model shows what it offers only once it is given rows."""
    return isinstance(model, OwnModel) and model.needs_steps and not model.is_static


def _checked_keys(choices: Keys) -> Keys:
    config = top_level_keys(choices)
    usual = top_level()
    for key, way_out in _REFUSED.items():
        if choices.get(key) and choices[key] not in ("none", usual.get(key)):
            raise PisError(f"pis.Filter takes no {key}: {way_out}.")
    if config["particles"] == "auto":
        raise PisError(
            "particles=auto tries the filter on all the data beforehand. Give pis.Filter a number."
        )
    if config["data"]["transform"]:
        raise PisError(
            "pis.Filter takes no data.transform, since a transform may need all the rows beforehand. "
            "Transform each row before you pass it."
        )
    return config


def _with_learnt_parameters(
    model: Model, earlier: EarlierRun, nodes: dict[str, Keys], history: Dataset | None
) -> tuple[Model, Dataset | None]:
    """Also the rows that have settled its start: the user's, or else that run's."""
    sample = history or earlier.dataset()
    if earlier.config["model"]["name"] == nodes["model"]["name"] and sample and not history:
        model = model.given(sample)
    family = earlier.family_under(model, nodes["model"], sample)
    earlier.check_files(source_digests(nodes))
    if transform := earlier.config["data"].get("transform"):
        message = f"{earlier.name} was learnt after data.transform={transform}. Pass rows in those units."
        warnings.warn(message, stacklevel=4)
    return earlier.model_in(family), sample


def settled(model: Model, window: Dataset, name: str) -> Model:
    """On its first rows, unless it would take from them what only a whole file can tell."""
    given = model.given(window)
    before = model.parameter_values()
    taken = [
        key
        for key, value in given.parameter_values().items()
        if before.get(key) is None and value is not None and not isinstance(value, Steps | np.ndarray)
    ]
    if keys := [f"model.{key}" for key in taken if isinstance(given.parameter_values()[key], float)]:
        raise PisError(
            f"model={name} takes {' and '.join(keys)} from all its data beforehand. Give each a value. {_EARLIER_ROWS}"
        )
    if taken:
        raise PisError(
            f"model={name} takes the scale of its {taken[0]} from all its data beforehand. Use pis.run. {_EARLIER_ROWS}"
        )
    return given


def job_for(setting: Setting, model: Model) -> Job:
    """The model has been given rows."""
    job = job_without_data(setting.choices, setting.nodes, model, _check_streams)
    if isinstance(model, OwnModel) and model.is_per_particle:
        for finding in model.inner.compiler_remarks()[1]:
            warnings.warn(finding.text, stacklevel=4)
    return job


def _streams(sampler: Sampler[Any], model: Model) -> bool:
    if isinstance(sampler, RaoBlackwell) and offers(model, CollapsedModel):
        return False
    return isinstance(sampler, _STREAMING)


def _check_streams(sampler: Sampler[Any], name: str, model: Model) -> None:
    if _streams(sampler, model):
        return
    others = [
        other
        for other in fitting_samplers(model)
        if _streams(instantiate("sampler", node_of("sampler", other)), model)
    ]
    way_out = f"Use one of {', '.join(others)}." if others else "Use pis.run."
    if isinstance(sampler, Learner):
        way_out = f"Learn with pis.run(..., out=DIR), and pass start_from=DIR. {way_out}"
    raise PisError(f"sampler={name} needs all the data beforehand, so pis.Filter cannot use it. {way_out}")


def stream_of(sampler: Sampler[Any], context: Context) -> Stream:
    if isinstance(sampler, Kalman):
        return KalmanStream()
    if isinstance(sampler, NonlinearKalman):
        return NonlinearKalmanStream(sampler.transform)
    if isinstance(sampler, InteractingModes):
        return ModesStream()
    assert isinstance(sampler, PlainFilter | RaoBlackwell)
    return ParticleStream(sampler, context)
