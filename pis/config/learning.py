"""Giving a sampler that learns parameters the model's priors, and PMMH its likelihood."""

from typing import Any

from pis.config.catalogue import option, options
from pis.config.parts import fitted_sampler
from pis.contract.asking import offers
from pis.contract.model import Model
from pis.contract.protocols import StateSpace
from pis.core.errors import PisError

_NO_UNBIASED_EVIDENCE = {"pmmh", "liu_west", "eis_mt", "multi_pmc", "multi_mpmc"}


def _is_fixed(spec: Any) -> bool:
    return isinstance(spec, list) and len(spec) == 2 and spec[0] == "fixed"


def _fix_parameters(node: dict[str, Any]) -> None:
    """A prior [fixed, v] replaces the model's default, but never a value that the user chose."""
    defaults = option("model", node["name"]) if node["name"] in options("model") else node
    for key, spec in node["priors"].items():
        if _is_fixed(spec):
            if node.get(key) not in (spec[1], defaults.get(key)):
                raise PisError(
                    f"model.priors.{key} fixes {key} at {spec[1]}, but model.{key}={node.get(key)}. "
                    f"Add model.priors.{key}=null to keep yours."
                )
            node[key] = spec[1]


def with_priors(sampler: Any, model: Model, node: dict[str, Any]) -> tuple[Any, Any]:
    """The sampler and the model, ready to learn."""
    if not isinstance(node.setdefault("priors", {}), dict):
        raise PisError("model.priors should map parameters to priors, as in model.priors.phi=[uniform,0,1].")
    if any(map(_is_fixed, node["priors"].values())):
        _fix_parameters(node)
        model = model.rebuilt({key: node[key] for key, spec in node["priors"].items() if _is_fixed(spec)})
    changes: dict[str, Any] = {
        "priors": {
            key: spec
            for key, spec in node["priors"].items()
            if spec and not _is_fixed(spec) and key not in model.idle_parameters
        }
    }
    if hasattr(sampler, "likelihood"):
        usual = "bootstrap" if offers(model, StateSpace) else "is_prior"
        name = sampler.likelihood or (node.get("recommended") or {}).get("likelihood") or usual
        if name in _NO_UNBIASED_EVIDENCE:
            raise PisError(f"sampler.likelihood={name} gives no estimate of the evidence. Use {usual}.")
        changes["inner"] = fitted_sampler(option("sampler", name), model, node["name"], "sampler.likelihood")
    return sampler.model_copy(update=changes), model
