"""Which kind of plug-in a user's class is, by its methods."""

from typing import Any

from pis.core.errors import PisError
from pis.own.files import build_own
from pis.own.metric import OwnMetric
from pis.own.samplers import OwnFilter, OwnImportance, OwnResampler, OwnSampler

_WHEN_TO_RESAMPLE = ("trigger", "threshold")  # keys of the filter's loop, which the plug-in never sees
_PLAIN_FILTER = {"moves": 0, "regularize": 0.0, "qmc": False}
_KINDS: dict[str, dict[str, Any]] = {
    "sampler": {"propose": OwnFilter, "sample": OwnImportance, "run": OwnSampler},
    "resampler": {"resample": OwnResampler},
    "metric": {"score": OwnMetric},
}


def build_plugin(group: str, node: dict[str, Any], arguments: dict[str, Any]) -> Any:
    if group not in _KINDS:
        raise PisError(
            f"{group}={node['name']}: a {group} cannot be a class of your own. Choose a built-in one."
        )
    if group == "resampler":
        arguments = {key: value for key, value in arguments.items() if key not in _WHEN_TO_RESAMPLE}
    plugin = build_own(node, arguments)
    for method, kind in _KINDS[group].items():
        if callable(getattr(plugin, method, None)):
            settings = _PLAIN_FILTER if kind is OwnFilter else {}
            return kind(name=node["name"], plugin=plugin, **settings)
    raise PisError(f"{group}={node['name']}: its class needs a method {' or '.join(_KINDS[group])}.")
