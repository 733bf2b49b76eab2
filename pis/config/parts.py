"""From a group's choice to its node of keys, and from the node to an object."""

from importlib import import_module
from os import PathLike
from typing import Any

from pis.config.catalogue import DESCRIPTIVE_KEYS, merged, option, options
from pis.config.own_yaml import find_yaml, object_node, own_node
from pis.contract.model import Model
from pis.core.errors import PisError
from pis.core.settings import suggest, validate
from pis.own.files import build_own
from pis.own.keys_only import KeysOnly
from pis.samplers.learning.learner import Learner, LikelihoodLearner


def node_of(group: str, choice: Any) -> dict[str, Any]:
    """A choice is a name, a name with changes, or a whole node; or else a user's YAML file or object."""
    if isinstance(choice, str | PathLike):
        path = find_yaml(group, str(choice))
        return own_node(group, path) if path else option(group, str(choice))
    if isinstance(choice, dict) and ("_target_" in choice or "scheme" in choice):
        return {"name": group} | choice
    if isinstance(choice, dict) and "name" in choice:
        return merged(node_of(group, choice["name"]), {key: choice[key] for key in choice if key != "name"})
    if not isinstance(choice, dict | list | int | float):
        return object_node(group, choice)
    raise PisError(f"{group} must be a name, or a mapping with a name. {suggest('', options(group))}")


def arguments_of(node: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in node.items() if key not in DESCRIPTIVE_KEYS}


def advice_of(node: dict[str, Any]) -> dict[str, Any]:
    return node.get("recommended") or {}


def _build_users(group: str, node: dict[str, Any]) -> Any:
    from pis.own.model import adopt
    from pis.own.plugins import build_plugin

    arguments = arguments_of(node)
    if group == "model":
        return adopt(build_own(node, arguments), arguments)
    return build_plugin(group, node, arguments)


def instantiate(group: str, node: dict[str, Any]) -> Any:
    target = node.get("_target_")
    if target is None:
        return None
    is_built_in = isinstance(target, str) and target.startswith(("pis.models.", "pis.samplers."))
    if not is_built_in:
        return _build_users(group, node)
    module, _, name = target.rpartition(".")
    return validate(getattr(import_module(module), name), arguments_of(node), f"{group}.")


def advised_sampler(node: dict[str, Any], role: str, model: Model) -> str | None:
    """The one that the model's file recommends in this role, or its `otherwise` where keys have ruled that out."""
    advice = advice_of(node)
    name = advice.get(role)
    if name and "otherwise" in advice and instantiate("sampler", node_of("sampler", name)).objection(model):
        return str(advice["otherwise"])
    return name


def fitting_samplers(model: Model) -> list[str]:
    return [
        name
        for name in options("sampler")
        if not instantiate("sampler", option("sampler", name)).objection(model)
    ]


def fitted_sampler(node: dict[str, Any], model: Model, model_name: str, key: str = "sampler") -> Any:
    sampler = instantiate("sampler", node)
    if isinstance(model, KeysOnly) and not isinstance(sampler, LikelihoodLearner):
        raise PisError(
            f"{key}={node['name']} does not fit model={model_name}, which has keys with priors and no variables "
            "to sample. Use sampler=learn, mle or pmmh."
        )
    if lacking := sampler.objection(model):
        raise PisError(
            f"{key}={node['name']} does not fit model={model_name}: it needs {lacking}.\n"
            f"Samplers that fit: {', '.join(fitting_samplers(model)) or 'none'}."
        )
    return sampler.fitted_to(model)


def listed_samplers(node: dict[str, Any]) -> list[str]:
    """Those that fit and run as they stand: a learner needs priors, and one that must shrink its run is slow."""
    model = instantiate("model", node)
    has_priors = any((node.get("priors") or {}).values())
    listed = []
    for name in fitting_samplers(model):
        sampler = instantiate("sampler", option("sampler", name)).fitted_to(model)
        is_slow = not sampler.chooses_particles and sampler.sizes(model)
        if not isinstance(sampler, Learner) or (has_priors and not is_slow):
            listed.append(name)
    return listed
