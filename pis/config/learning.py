"""Giving a sampler that learns parameters the model's priors, and its likelihood."""

from typing import Any, cast

from pis.config.catalogue import option, options
from pis.config.parts import advice_of, advised_sampler, fitted_sampler, instantiate, node_of
from pis.contract.asking import offers
from pis.contract.model import Model
from pis.contract.protocols import StateSpace
from pis.core.errors import PisError
from pis.core.types import Dataset
from pis.own.keys_only import KeysOnly
from pis.runner.job import Job
from pis.samplers.base import Sampler
from pis.samplers.learning.entries import split_name
from pis.samplers.learning.learner import Learner, LikelihoodLearner
from pis.samplers.learning.mle import MaximumLikelihood
from pis.samplers.likelihood.whole import Exact

_NO_UNBIASED_EVIDENCE = {
    "pmmh",
    "liu_west",
    "learn",
    "mle",
    "eis_mt",
    "multi_pmc",
    "multi_mpmc",
    "enkf",
    "local",
}


def _is_fixed(spec: Any) -> bool:
    return isinstance(spec, list) and len(spec) == 2 and spec[0] == "fixed"


def _fixed(model: Model, node: dict[str, Any], defaults: dict[str, Any]) -> Model:
    """A prior [fixed, v] replaces the model's default, but never a value that the user chose."""
    specs = {name: spec for name, spec in node["priors"].items() if _is_fixed(spec)}
    whole = {key: spec[1] for key, spec in specs.items() if key in model.parameter_values()}
    for key, value in whole.items():
        if node.get(key) not in (value, defaults.get(key)):
            raise PisError(
                f"model.priors.{key} fixes {key} at {value}, but model.{key}={node.get(key)}. "
                f"Add model.priors.{key}=null to keep yours."
            )
    for name in specs.keys() - whole.keys():
        split_name(name, model.parameter_values())
        raise PisError(
            f"model.priors.{name}: to hold an entry, set it in the model's key and give the others priors of their own."
        )
    node |= whole
    return model.rebuilt(whole) if whole else model


def _learnt(model: Model, specs: dict[str, Any], usual: dict[str, Any]) -> dict[str, Any]:
    """A built-in prior gives way to the user's on entries of its key, and to whatever has replaced that key."""
    specs = {name: spec for name, spec in specs.items() if spec and not _is_fixed(spec)}
    keys = {name: split_name(name, model.parameter_values())[0] for name in specs}
    for name, key in keys.items():
        idle = key in model.idle_parameters
        by_entries = name == key and list(keys.values()).count(key) > 1
        if (idle or by_entries) and specs[name] == usual.get(name):
            del specs[name]
        elif idle:
            raise PisError(
                f"model.priors.{name}: model.{key} has no effect here, so it cannot be learnt. Set that prior to null."
            )
    return specs


def _best_filter(model: Model) -> str | None:
    for name in ("kalman", "twisted"):
        if not instantiate("sampler", option("sampler", name)).objection(model):
            return name
    return None


def _likelihood(sampler: LikelihoodLearner, model: Model, node: dict[str, Any]) -> Sampler[Any]:
    if isinstance(model, KeysOnly):
        if sampler.likelihood:
            raise PisError(
                f"model={node['name']} gives its likelihood exactly. Leave out sampler.likelihood."
            )
        return Exact()
    usual = "bootstrap" if offers(model, StateSpace) else "is_prior"
    name = sampler.likelihood or advised_sampler(node, "likelihood", model) or usual
    if sampler.prefers_exact and not sampler.likelihood:
        name = _best_filter(model) or name
    if name in _NO_UNBIASED_EVIDENCE:
        raise PisError(f"sampler.likelihood={name} gives no estimate of the evidence. Use {usual}.")
    return fitted_sampler(node_of("sampler", name), model, node["name"], "sampler.likelihood")


def _built_in_kin(node: dict[str, Any]) -> dict[str, Any]:
    """The built-in model of this name, else one of the same class; empty for a user's own."""
    built_in = [option("model", name) for name in options("model")]
    for key in ("name", "_target_"):
        for kin in built_in:
            if kin[key] == node[key]:
                return kin
    return {}


def _use_simulated_priors(node: dict[str, Any], usual: dict[str, Any], stored: dict[str, Any]) -> None:
    """They replace the usual ones, unless the user chose others, or a resumed run used the usual ones."""
    resumed = stored.get("model", {}).get("priors", {})
    for key, spec in (advice_of(node).get("simulated_priors") or {}).items():
        if node["priors"].get(key) == usual.get(key) != resumed.get(key):
            node["priors"][key] = spec


def _suited(
    model: Model, priors: dict[str, Any], kin: dict[str, Any], data: Dataset | None
) -> tuple[Model, dict[str, Any]]:
    """The model may replace the built-in priors that the user left alone, and their keys' default values."""
    usual = {name: spec for name, spec in priors.items() if spec == kin.get("priors", {}).get(name)}
    suited = model.suited_priors(data, usual)
    values = model.parameter_values()
    keys = {name: split_name(name, values)[0] for name in suited}
    result: dict[str, Any] = {}
    for key, spec in priors.items():
        result |= {name: suited[name].spec for name in suited if keys[name] == key} or {key: spec}
    starts = {
        key: suited[name].start
        for name, key in keys.items()
        if suited[name].start is not None and values[key] == kin[key]
    }
    return (model.rebuilt(starts) if starts else model), result


def suited_priors_notes(job: Job) -> list[str]:
    """The stored config has the priors as they were typed, so these are stated."""
    if isinstance(job.sampler, MaximumLikelihood):  # only their ranges count
        return []
    typed = job.config["model"]["priors"]
    changed = [
        f"{name}=[{','.join(map(str, spec))}]"
        for name, spec in cast(Learner[Any], job.sampler).priors.items()
        if spec not in typed.values()
    ]
    return [f"Priors that suit these data: {', '.join(changed)}."] if changed else []


def with_priors(
    sampler: Learner[Any], model: Model, node: dict[str, Any], data: Dataset | None, stored: dict[str, Any]
) -> tuple[Any, Model]:
    """The sampler and the model, ready to learn."""
    if not isinstance(node.setdefault("priors", {}), dict):
        raise PisError("model.priors should map parameters to priors, as in model.priors.phi=[uniform,0,1].")
    kin = _built_in_kin(node)
    defaults = kin if kin.get("name") == node["name"] else node
    model = _fixed(model, node, defaults)
    usual = kin.get("priors", {})
    if data is None:
        _use_simulated_priors(node, usual, stored)
    model, priors = _suited(model, _learnt(model, node["priors"], usual), kin, data)
    changes: dict[str, Any] = {"priors": priors}
    if data and (suited := model.suited_to(data)):
        model = model.rebuilt(suited)
        data.notes += [f"model.{key}={value:g} to suit the data's scale" for key, value in suited.items()]
    if isinstance(sampler, LikelihoodLearner):
        changes["inner"] = _likelihood(sampler, model, node)
    return sampler.model_copy(update=changes), model
