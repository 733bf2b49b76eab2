"""The run that `start_from` names: whether it had this model and these rows, and the parameters that it learnt."""

import hashlib
import json
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from pis.config.catalogue import option, options
from pis.config.learning import with_priors
from pis.config.own_priors import find_covariances
from pis.config.parts import arguments_of
from pis.contract.model import Model
from pis.core.errors import PisError
from pis.core.types import Dataset
from pis.own.model import OwnModel
from pis.runner import stored_rows
from pis.runner.resuming import IMPORTED
from pis.runner.store import Results, flatten, plain, read_arrays
from pis.runner.stored_rows import Rows, first_difference, rows_of, rows_until_last_observed
from pis.samplers.learning.family import Family
from pis.samplers.learning.learner import Learner

Keys = dict[str, Any]

_FREE_KEYS = ("model.steps",)  # they change no likelihood
_UNIT_KEYS = ("transform", "time_unit")  # of `data`: the parameters are in their units
_ROUNDING = 1e-9  # of a column's size, in values that have had another mean taken off
WAY_OUT = "Restore that, or leave out start_from."


class EarlierRun:
    """Its folder is only ever read."""

    def __init__(self, folder: Any) -> None:
        self.name = f"start_from={folder}"
        self.folder = Path(str(folder)).expanduser()
        if not (self.folder / "run.json").is_file():
            raise PisError(f"{self.name} holds no run. Name the folder of one that learnt parameters.")
        self.results = Results(self.folder)
        self.config: Keys = self.results.info["config"]
        if not self.results.has("parameters"):
            raise PisError(
                f"{self.name} was run with sampler={self.config['sampler']['name']}, which learnt no parameters. "
                "Name a run of learn, mle or pmmh."
            )

    @property
    def digest(self) -> str:
        return hashlib.sha256((self.folder / "parameters.csv").read_bytes()).hexdigest()

    def check_keys(self, node: Keys) -> None:
        """A key that the run lacks was added by a later release, and must have its default."""
        before = flatten({"model": self.config["model"]})
        now = _model_keys(node)
        usual = _model_keys(option("model", node["name"])) if node["name"] in options("model") else {}
        keys = sorted(before.keys() | now.keys(), key=lambda key: (key != "model.name", key))
        for key in keys:
            if key not in _FREE_KEYS and before.get(key, usual.get(key)) != now.get(key):
                self._refuse(key, before.get(key), now.get(key))

    def check_units(self, data_keys: Keys) -> None:
        for key in _UNIT_KEYS:
            before = self.config["data"].get(key)
            if (before or None) != _as_stored(data_keys[key] or None):
                self._refuse(f"data.{key}", before, data_keys[key])

    def _refuse(self, key: str, before: Any, now: Any) -> None:
        raise PisError(f"{self.name} was run with {key}={before}, not {now}. {WAY_OUT}")

    def check_files(self, digests: dict[str, str]) -> None:
        """Those of the model."""
        for key, digest in self.results.info["inputs"].items():
            if key.startswith(("model.", IMPORTED)) and digests.get(key, digest) != digest:
                name = key.removeprefix(IMPORTED) if key.startswith(IMPORTED) else f"at {key}"
                raise PisError(f"The file {name} has changed since {self.name} was run. {WAY_OUT}")

    @cached_property
    def rows(self) -> Rows | None:
        """None if it was run on no file, or by a release that kept none."""
        rows: Rows | None = read_arrays(self.folder / stored_rows.FILE_NAME, Rows)
        return rows

    def difference_in_rows(self, read: Dataset, model: Model) -> str | None:
        if self.rows is None:
            difference = self._difference_from_predictions(read)
        else:
            difference = first_difference(self.rows, rows_of(read), "time" in model.follows)
        return difference and f"{self.name} was run on other rows: {difference}."

    def dataset(self) -> Dataset | None:
        """Its rows in the model's units. Where none were kept, the table of predictions may have their values."""
        if self.rows is not None:
            return self.rows.dataset()
        if not self.results.has("predictions"):
            return None
        table = self.results.table("predictions")
        columns = table["column"].unique().tolist()
        return Dataset(table["observed"].to_numpy(float).reshape(-1, len(columns)), columns)

    def _difference_from_predictions(self, read: Dataset) -> str | None:
        data = self.dataset()
        if data is None:
            return None
        before = data.values[: rows_until_last_observed(data.values)]
        now = read.values[: len(before)]
        if now.shape != before.shape:
            return f"it had {len(before)} rows of {before.shape[1]} column(s), which these data lack"
        gaps = now - before
        if "demean" in self.config["data"]["transform"]:
            gaps -= np.nanmedian(gaps, axis=0)
        differs = (np.abs(gaps) > _ROUNDING * np.nanmax(np.abs(before))) | (np.isnan(now) != np.isnan(before))
        for row, column in np.argwhere(differs)[:1]:
            return f"at step {row + 1}, {read.columns[column]} has changed"
        return None

    def values_for(self, family: Family[Any]) -> list[float]:
        """Its posterior means, or its maximum."""
        means = self.results.table("parameters").set_index("parameter")["mean"]
        if sorted(means.index) != sorted(family.names):
            raise PisError(
                f"{self.name} learnt {', '.join(means.index)}, but this model has {', '.join(family.names)}. "
                "Give it the same keys and columns, or leave out start_from."
            )
        return [float(means[name]) for name in family.names]

    def family_under(self, model: Model, node: Keys, data: Dataset | None) -> Family[Model]:
        """For a sampler that has no use for priors, and so need not be told them again."""
        node = node | {"priors": dict(self.config["model"].get("priors") or {})}
        if node["name"] != self.config["model"]["name"]:
            self._refuse("model.name", self.config["model"]["name"], node["name"])
        learner, model = with_priors(Learner(), model, node, data, self.config)
        self.check_keys(node)
        return family_of(learner, model)

    def model_in(self, family: Family[Model]) -> Model:
        values = self.values_for(family)
        model = family.built(values)
        if isinstance(model, Exception):
            raise PisError(f"The model refuses {family.named(values)}, from {self.name}: {model}")
        return model


def check_out(start_from: Any, out: str | None) -> None:
    folder = Path(str(start_from)).expanduser().resolve()
    if Path(out or "outputs").expanduser().resolve().is_relative_to(folder):
        raise PisError(
            f"out={out or 'outputs/'} would write into start_from={start_from}, which is never changed. "
            "Name a new folder beside it."
        )


def family_of(learner: Learner[Any], model: Model) -> Family[Model]:
    covariances = find_covariances(model, learner.priors)[0] if isinstance(model, OwnModel) else []
    return Family(model, learner.priors, covariances)


def _as_stored(value: Any) -> Any:
    return json.loads(json.dumps(value, default=plain))


def _model_keys(node: Keys) -> Keys:
    keys = {"name": node["name"], **arguments_of(node), "priors": node.get("priors") or {}}
    return flatten({"model": _as_stored(keys)})
