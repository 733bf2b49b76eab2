"""Options that were changed and yet do nothing in this run.

Each sampler says which keys it ignores, in `idle_options`. All such keys were once accepted in silence, so they earn a
warning and not a refusal.
"""

from typing import Any

import numpy as np

from pis.config.catalogue import option, options, top_level
from pis.config.parts import arguments_of
from pis.contract.model import Model
from pis.core.findings import About, Finding, Gravity
from pis.core.resampling import NEVER
from pis.runner.job import Job
from pis.samplers.learning.learner import Learner
from pis.samplers.learning.mle import MaximumLikelihood

Nodes = dict[str, dict[str, Any]]  # each group's keys, as chosen

_KIND = "idle "  # and then the key


def _built_in_kin(group: str, node: dict[str, Any]) -> list[dict[str, Any]]:
    """The option of this name, or else all those of its class. A plug-in has none."""
    if node["name"] in options(group):
        return [option(group, node["name"])]
    built_in = [option(group, name) for name in options(group)]
    return [other for other in built_in if other.get("_target_") == node.get("_target_")]


def _changed_keys(group: str, node: dict[str, Any]) -> dict[str, Any]:
    kin = _built_in_kin(group, node)
    return {
        f"{group}.{key}": value
        for key, value in arguments_of(node).items()
        if kin and all(value != other.get(key) for other in kin)
    }


def _changed_options(choices: dict[str, Any], nodes: Nodes) -> dict[str, Any]:
    """By key, as typed. A default asks for nothing, and neither does quantiles=[]."""
    usual = top_level()
    changed: dict[str, Any] = {
        key: choices[key]
        for key in ("particles", "tolerance", "quantiles")
        if key in choices and np.size(choices[key]) and not np.array_equal(choices[key], usual[key])
    }
    if nodes["resampler"]["name"] != "systematic":
        changed["resampler"] = nodes["resampler"]["name"]
    for group in ("sampler", "resampler", "smoother"):
        changed |= _changed_keys(group, nodes[group])
    return changed


def _changed_priors(node: dict[str, Any]) -> dict[str, Any]:
    """Of a built-in model. A user's own model declares its priors whether or not this run learns."""
    if node["name"] not in options("model") or not isinstance(node.get("priors"), dict):
        return {}
    usual = option("model", node["name"]).get("priors") or {}
    return {
        f"model.priors.{name}": prior
        for name, prior in node["priors"].items()
        if prior and prior != usual.get(name)
    }


def _why_tolerance_is_idle(job: Job, model: Model) -> str | None:
    if job.settings.backtest and getattr(job.sampler, "inner", job.sampler).uses_particles:
        return None
    has_exact_states = isinstance(job.sampler, MaximumLikelihood) and not job.sampler.inner.uses_particles
    if isinstance(job.sampler, Learner) and model.variables and not has_exact_states:
        return None
    if not job.uses_particles or job.sampler.chooses_particles:
        return "this sampler does not choose its particles by it"
    if job.automatic or job.settings.forecast:
        return None
    return "it serves particles=auto, forecasts and the learners"


def _reasons(job: Job, model: Model, nodes: Nodes) -> dict[str, str]:
    """Why each idle key is so."""
    context = job.context(0)
    reasons = job.sampler.idle_options(model, context)
    for key in arguments_of(nodes["sampler"]).keys() - type(job.sampler).model_fields.keys():
        reasons[f"sampler.{key}"] = "this sampler's name stands for another method on this model"
    if not isinstance(job.sampler, Learner):
        reasons["model.priors"] = "this sampler learns no parameters, as sampler=learn does"
    if reason := _why_tolerance_is_idle(job, model):
        reasons["tolerance"] = reason
    if nodes["resampler"].get("scheme") == "none" and context.policy == NEVER:
        reasons["resampler.trigger"] = reasons["resampler.threshold"] = "resampler=none never resamples"
    return reasons


def _reason_for(key: str, reasons: dict[str, str]) -> str | None:
    """A reason given for `resampler` holds for `resampler.trigger` too."""
    while key and key not in reasons:
        key = key.rpartition(".")[0]
    return reasons.get(key)


def idle_warnings(job: Job, model: Model, nodes: Nodes, choices: dict[str, Any]) -> list[Finding]:
    reasons = _reasons(job, model, nodes)
    changed = _changed_options(choices, nodes) | _changed_priors(nodes["model"])
    pair = f"sampler={nodes['sampler']['name']} on model={nodes['model']['name']}"
    return [
        Finding(
            _KIND + key,
            About.SETTINGS,
            Gravity.CAUTION,
            message=f"{key}={value} does nothing for {pair}: {reason}.",
            way_out="Leave it out.",
            once=True,
        )
        for key, value in changed.items()
        if (reason := _reason_for(key, reasons))
    ]


def idle_keys(job: Job) -> dict[str, Finding]:
    """Those that the job was warned of."""
    warnings = [finding for finding in job.warnings if finding.kind.startswith(_KIND)]
    return {finding.kind.removeprefix(_KIND): finding for finding in warnings}
