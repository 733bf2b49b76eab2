"""Checks a whole config before any work, and builds its job."""

import hashlib
import os
from pathlib import Path
from typing import Any

from pis.checks.predictions import with_future
from pis.config.catalogue import GROUPS, default_options, merged, option, options, top_level
from pis.config.data import data_settings, with_data
from pis.config.learning import with_priors
from pis.config.own_priors import find_covariances, try_priors, with_class_priors
from pis.config.parts import arguments_of, fitted_sampler, instantiate, node_of
from pis.contract.asking import offers, unmet
from pis.contract.model import Model
from pis.contract.protocols import Continuing, GaussianObservation, StateSpace
from pis.core.errors import PisError
from pis.core.linalg import has_full_rank, root
from pis.core.resampling import Resampler
from pis.core.settings import suggest, validate
from pis.own.files import imported_files
from pis.own.keys_only import KeysOnly
from pis.own.model import OwnModel
from pis.runner.execution import FREE_KEYS, IMPORTED
from pis.runner.job import Job, RunSettings
from pis.runner.store import flatten, read_json
from pis.samplers.learning.learner import Learner

MOST_BYTES = 8 * 2**30

_FIRST_PARTICLES = 250  # under particles=auto
_FALLBACK_SIZES = {"particles": 1000, "replications": 20}


def _digest(path: Path) -> str:
    digest = hashlib.sha256()
    for file in sorted(entry for entry in path.iterdir() if entry.is_file()) if path.is_dir() else [path]:
        with file.open("rb") as stream:
            digest.update(stream.read())
    return digest.hexdigest()


def _steps(job: Job) -> int:
    return len(job.data.values) if job.data else job.model.simulated_rows


def _check_memory(job: Job, particles: int, floats_each: float) -> float:
    """Refuse before anything large is allocated. Returns the most particles that would be allowed."""
    steps = _steps(job) + job.settings.forecast
    limit, results = (
        float(os.environ.get("PIS_MEMORY_GIB") or MOST_BYTES / 2**30),
        30 * steps * len(job.model.variables),
    )
    if (needed := 8 * (particles * floats_each + results) / 2**30) > limit:
        raise PisError(
            f"particles={job.settings.particles} over {steps} step(s) would need about {needed:.0f} GiB; the limit is "
            f"{limit:g}. Use fewer particles or steps{', or smoother=fixed_lag' if job.smoother else ''}, "
            "or raise the limit with the environment variable PIS_MEMORY_GIB."
        )
    return (limit * 2**27 - results) / max(floats_each, 1)


def _check_requests(job: Job) -> None:
    if job.automatic and isinstance(job.sampler, Learner) and not job.sampler.chooses_particles:
        raise PisError(
            "particles=auto does not apply to this sampler. Give a number, or use sampler=learn, which chooses."
        )
    if job.settings.forecast and not offers(job.model, Continuing):
        if not offers(job.model, StateSpace) or job.model.given_type:
            raise PisError("forecast needs a series whose next steps the model can simulate. Leave it out.")
        job.model.given(with_future(job.dataset(0), job.settings.forecast)[0])


def _stored_config(config: dict[str, Any]) -> dict[str, Any]:
    """Of the run being resumed. What was left to pis then stays as it was, whatever this release would choose."""
    path = Path(str(config["out"]), "run.json").expanduser()
    return dict(read_json(path)["config"]) if config["resume"] is True and path.exists() else {}


def _check_new_keys(config: dict[str, Any], stored: dict[str, Any]) -> None:
    """A key that the stored run lacks came with a later release. Only its default leaves that run as it was."""
    if not stored:
        return
    usual = top_level() | {
        group: option(group, name) for group in GROUPS if (name := config[group]["name"]) in options(group)
    }
    before, now, defaults = flatten(stored), flatten(config), flatten(usual)
    for key in sorted(now.keys() - before.keys() - FREE_KEYS):
        group = key.partition(".")[0]
        is_same_part = (
            group not in GROUPS or stored.get(group, {}).get("name", "none") == config[group]["name"]
        )
        if is_same_part and now[key] != defaults.get(key) and (group not in GROUPS or group in usual):
            raise PisError(
                f"{config['out']} was run without {key}={now[key]}. Leave it out to resume, or choose another out."
            )


def _check_smoother(job: Job, model: Model) -> None:
    filtering, name = getattr(job.sampler, "inner", job.sampler), job.config["smoother"]["name"]
    if not filtering.can_smooth or any(vars(filtering).get(key) for key in ("moves", "regularize")):
        raise PisError(
            f"smoother={name} needs sampler=kalman, or a particle filter such as bootstrap that is not "
            "Rao-Blackwellised and has no sampler.moves or sampler.regularize."
        )
    if filtering.uses_particles and (lacking := unmet(model, *job.smoother.needs)):
        raise PisError(
            f"smoother={name} needs {lacking}, which singular noise rules out. Use smoother=fixed_lag."
        )


def _check_density(job: Job, model: Model) -> None:
    weighs = getattr(job.sampler, "inner", job.sampler).uses_particles
    if weighs and offers(model, GaussianObservation) and not has_full_rank(root(model.observation_cov)):
        raise PisError(
            "The observation's covariance (model.R) is singular, so particles cannot be weighed. "
            "Use the Kalman filter (sampler=kalman, or sampler.likelihood=kalman), or add a small variance."
        )


def _usual_sampler(model: Model) -> str:
    if isinstance(model, KeysOnly):
        return "learn"
    return "bootstrap" if offers(model, StateSpace) else "tempered"


def _try_own_priors(job: Job, model: Model) -> None:
    if not isinstance(job.sampler, Learner) or not isinstance(model, OwnModel):
        return
    covariances, doubt = find_covariances(model, job.sampler.priors)
    job.sampler = learner = job.sampler.model_copy(update={"covariances": covariances})
    job.notes, failures = try_priors(learner.family(model))
    job.warnings.add(doubt, *failures)


def _add_compiler_remarks(job: Job, model: Model) -> None:
    if isinstance(model, OwnModel) and model.is_per_particle:
        notes, warnings = model.inner.compiler_remarks()
        job.notes = job.notes + notes
        job.warnings.add(*warnings)


def build_job(choices: dict[str, Any]) -> Job:
    """`choices` holds any of the keys of conf/config.yaml; the rest take their defaults."""
    defaults = top_level()
    for key in choices.keys() - defaults.keys() - set(GROUPS):
        raise PisError(f"There is no key {key}. {suggest(key, [*defaults, *GROUPS], 'Keys')}")
    config = merged(defaults, {key: value for key, value in choices.items() if key not in GROUPS})
    nodes = {group: node_of(group, choices.get(group) or name) for group, name in default_options().items()}
    model, advice = instantiate("model", nodes["model"]), nodes["model"].get("recommended") or {}
    reading = data_settings(config)
    model, data, read = with_data(model, nodes["model"]["name"], reading)
    if isinstance(model, KeysOnly):
        nodes["model"]["priors"] = with_class_priors(model, nodes["model"].get("priors") or {})
    stored = _stored_config(config)
    earlier = stored.get("sampler", {}).get("name")
    usual = earlier if earlier in options("sampler") else advice.get("sampler") or _usual_sampler(model)
    nodes["sampler"] = node_of("sampler", choices.get("sampler") or usual)
    sampler = fitted_sampler(nodes["sampler"], model, nodes["model"]["name"])
    if isinstance(sampler, Learner):
        sampler, model = with_priors(sampler, model, nodes["model"], data, stored)
    sizes = _FALLBACK_SIZES | advice | (nodes["sampler"].get("recommended") or {}) | sampler.sizes(model)
    # The recommended sampler gets enough particles that it seldom warns.
    if "its_particles" in advice and nodes["sampler"]["name"] == advice["sampler"]:
        sizes["particles"] = advice["its_particles"]
    sizes |= {"particles": stored["particles"]} if stored else {}
    if data is None and model.holds_data:
        sizes["replications"] = stored.get("replications") or advice.get("replications", 1)
    for key in _FALLBACK_SIZES:
        config[key] = sizes[key] if config[key] is None else config[key]
    automatic = config["particles"] == "auto"
    settings = validate(
        RunSettings,
        {key: config[key] for key in RunSettings.model_fields}
        | ({"particles": _FIRST_PARTICLES} if automatic else {}),
    )
    resampling = arguments_of(nodes["resampler"])
    if own_resampler := instantiate("resampler", nodes["resampler"]):
        resampling = {"scheme": "systematic"} | {key: resampling.get(key) for key in ("trigger", "threshold")}
    policy = validate(Resampler, resampling, "resampler.").policy
    smoother = instantiate("smoother", nodes["smoother"])
    config |= {group: {"name": nodes[group]["name"], **arguments_of(nodes[group])} for group in GROUPS}
    if isinstance(sampler, Learner):
        config["model"]["priors"] = nodes["model"]["priors"]
    job = Job(config, settings, model, sampler, policy, smoother, data, read)
    job.automatic, job.can_learn = automatic, any((nodes["model"].get("priors") or {}).values())
    if (other := advice.get("second_opinion")) not in (None, nodes["sampler"]["name"]) and not isinstance(
        sampler, Learner
    ):
        job.second_opinion = instantiate("sampler", node_of("sampler", other))
    job.own_resampler, job.metric = own_resampler, instantiate("metric", nodes["metric"])
    files = {"data.path": reading.path} | {
        f"{group}._target_": nodes[group].get("source") for group in GROUPS
    }
    for source in filter(None, (nodes[group].get("source") for group in GROUPS)):
        files |= {
            f"{IMPORTED}{path.relative_to(Path(source).parent).as_posix()}": str(path)
            for path in imported_files(Path(source)).values()
        }
    files |= model.files
    _check_new_keys(config, stored)
    job.inputs = {key: _digest(Path(path).expanduser()) for key, path in files.items() if path}
    if read and reading.table is not None:
        job.inputs["data.path"] = read.digest()
    _check_memory(job, 0, 0)  # simulating a data set must itself be affordable
    bound = model.given(job.dataset(0)) if job.data or model.given_type else model
    if smoother:
        _check_smoother(job, bound)
    floats_each = sum(part.floats_a_particle(bound, _steps(job)) for part in (sampler, smoother) if part)
    job.most_particles = _check_memory(job, settings.particles * sampler.uses_particles, floats_each)
    _try_own_priors(job, bound)
    _add_compiler_remarks(job, bound)
    job.sampler.check(bound, job.context(0))
    _check_density(job, bound)
    _check_requests(job)
    return job
