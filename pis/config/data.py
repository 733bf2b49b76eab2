"""Reading a run's data, and checking that the model can use them as they are."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from pis.config.calendar import guessed_inputs_warning, on_models_steps
from pis.contract.asking import check_periods, offers
from pis.contract.model import Model
from pis.contract.protocols import Simulator, StateSpace
from pis.core.errors import PisError
from pis.core.settings import suggest, validate
from pis.core.types import Dataset
from pis.data.settings import DataSettings
from pis.own.keys_only import KeysOnly
from pis.own.model import OwnModel

_MOST_SUGGESTED = 30


def data_keys(data: Any) -> dict[str, Any]:
    """From what Python's callers may pass as `data`."""
    if isinstance(data, dict):
        return data
    if isinstance(data, str | os.PathLike):
        return {"path": data}
    return {"table": data}


def data_settings(config: dict[str, Any]) -> DataSettings:
    """Data in memory stay out of the stored config."""
    keys = config["data"]
    if not isinstance(keys, dict):
        raise PisError(f"data={keys}: name the file with data.path.")
    if isinstance(keys.get("path"), os.PathLike | int):
        keys["path"] = str(keys["path"])
    if isinstance(keys.get("where"), dict):  # a position too is stored as text
        keys["where"] = {str(column): value for column, value in keys["where"].items()}
    table = keys.pop("table", None)
    if table is not None and keys["path"]:
        raise PisError("Give data a table or a path, not both.")
    return validate(DataSettings, keys | {"table": table}, "data.")


def _place_truth(model: Model, data: Dataset, names: Iterable[str]) -> None:
    """From the file's columns to the model's variables."""
    if not (offers(model, StateSpace) or model.row_by_row) or data.truth is None:
        raise PisError("data.truth needs a model that has an estimate for each row. Leave it out.")
    given = data.truth
    data.truth = np.full((len(data.values), len(model.variables)), np.nan)
    for name, values in zip(names, given.T, strict=True):
        if name not in model.variables:
            hint = suggest(name, model.variables[:_MOST_SUGGESTED], "Variables")
            raise PisError(f"data.truth: the model has no variable {name}. {hint}")
        data.truth[:, model.variables.index(name)] = values


def _check_use(model: Model, data: Dataset, name: str) -> None:
    if isinstance(model, KeysOnly) and data.columns and not model.takes_data:
        raise PisError(
            f"model={name} would ignore the data. Write log_likelihood(y), or leave out data.path."
        )
    ways = {
        "inputs": "In linear_gaussian give model.B or model.D, and in your own model name `inputs` in a method.",
        "errors": "They suit models such as linear_gaussian and structural, or a method of your own that names `errors`.",
    }
    for key, given in (("inputs", data.inputs), ("errors", data.errors)):
        if given is not None and key not in model.follows:
            raise PisError(f"model={name} would ignore data.{key}. {ways[key]}")
    if "time" in model.follows and data.times is None and not (data.time_problem or data.groups):
        data.notes.append("no times, so the rows are one unit apart")
    data.warnings.add(guessed_inputs_warning(model, data))


def suited_to_model(model: Model, name: str, read: Dataset, settings: DataSettings) -> tuple[Model, Dataset]:
    """The model and the data, each on the other's steps."""
    data = on_models_steps(model, name, read, settings)
    if model.joins_groups and read.groups:
        for unit in read.groups.units.values():
            suited_to_model(model, name, unit, settings)
    if not model.given_type:
        model = model.given(data)
    _check_use(model, data, name)
    if settings.truth:
        _place_truth(model, data, settings.truth)
    return model, data


def with_data(
    model: Model, name: str, settings: DataSettings
) -> tuple[Model, Dataset | None, Dataset | None]:
    """The model on its steps; the data, or None to simulate them; and what was read, which may be inputs alone."""
    read = None
    data = None
    if settings.path is not None or settings.table is not None:
        read = model.read(settings)
        model, data = suited_to_model(model, name, read, settings)
    elif changed := [key for key, value in settings if value != DataSettings.model_fields[key].default]:
        raise PisError(f"data.{changed[0]} applies to a file. Name one with data.path.")
    elif isinstance(model, OwnModel):
        model = model.given(Dataset(np.empty((model.simulated_rows, 0)), []))
    check_periods(model)
    data = data if data and data.columns else None
    if data is None and not offers(model, Simulator):
        raise PisError(
            "This model cannot simulate data: it has no sample_observation. Give a file with data.path."
        )
    if read and not data:
        read.notes.append("no observations, so each replication simulates its own on these steps")
    return model, data, read
