"""Whether a user's object is the same model when its class is called again with its keys.

Learners and changed keys rely on that. It fails if the constructor transforms a key and keeps the result under the
key's name, or if something was set on the object afterwards.
"""

from typing import Any

import numpy as np

from pis.core.errors import PisError
from pis.core.types import Array, Dataset
from pis.own.files import keys_of
from pis.own.keys_only import KeysOnly
from pis.own.model import OwnModel, adopt

_PARTICLES = 16
_ROUNDING = 1e-9  # a constructor that normalises its keys changes their last digits each time


def check_rebuilds(instance: Any, data: Dataset) -> None:
    """Attributes may differ harmlessly, as caches and counters do, so it is the models' results that decide."""
    model = adopt(instance, keys_of(instance))
    try:
        rebuilt = model.rebuilt({})
    except PisError as error:
        raise _refusal(instance, f"that fails. {error}") from None
    changed = _changed_attributes(instance, rebuilt.original)
    if not changed:
        return
    results = _results(model, data)
    is_repeatable = results is not None and _agree(results, _results(model, data))
    if is_repeatable:
        is_same_model = _agree(results, _results(rebuilt, data))
    else:
        is_same_model = not any(name in model.arguments for name in changed)
    if not is_same_model:
        raise _refusal(instance, f"that gives another model: its {', '.join(changed)} would change.")


def _refusal(instance: Any, what_happens: str) -> PisError:
    name = type(instance).__name__
    return PisError(
        f"To learn or change a key, pis calls {name}(...) again with the attributes that its constructor names, but "
        f"{what_happens}\nPass everything to the constructor, and keep each argument unchanged under its own name. "
        "Keep what is derived from it under another name."
    )


def _attributes(instance: Any) -> dict[str, Any]:
    names = [*getattr(instance, "__dict__", ()), *getattr(instance, "__slots__", ()), *keys_of(instance)]
    return {name: getattr(instance, name, None) for name in names if name != "priors"}


def _changed_attributes(instance: Any, rebuilt: Any) -> list[str]:
    before = _attributes(instance)
    after = _attributes(rebuilt)
    return [name for name in before | after if not _is_equal(before.get(name), after.get(name))]


def _is_equal(first: Any, second: Any) -> bool:
    if first is second:
        return True
    try:
        np.testing.assert_equal(first, second)
    except Exception:  # a user's type can compare in any way
        return False
    return True


def _agree(first: Array | None, second: Array | None) -> bool:
    if first is None or second is None or first.shape != second.shape:
        return False
    return np.allclose(first, second, rtol=_ROUNDING, atol=0, equal_nan=True)


def _results(model: OwnModel, data: Dataset) -> Array | None:
    """Seeded draws, and their scores on every row. None if the model fails, which the run itself will explain."""
    try:
        with np.errstate(all="ignore"):
            return np.concatenate([np.ravel(result) for result in _draw_and_score(model.given(data), data)])
    except PisError:
        return None


def _draw_and_score(model: Any, data: Dataset) -> list[Any]:
    if isinstance(model, KeysOnly):
        return [model.whole_log_likelihood(data.values)]
    rng = np.random.default_rng(0)
    if model.is_static:
        x = model.sample_prior(_PARTICLES, rng)
        return [x, model.log_likelihood(data.values, x)]
    x = model.sample_initial(_PARTICLES, rng)
    results = [x]
    for t, y in enumerate(data.values, 1):
        x = model.sample_transition(x, t, rng)
        results.append(x[0].copy())
        if not np.isnan(y).all():
            results.append(model.log_likelihood(y, x, t))
    return results
