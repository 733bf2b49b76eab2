"""Checks a whole config before any work, and builds its job."""

from collections.abc import Callable
from typing import Any

from pis.config.backtest import untaught
from pis.config.catalogue import GROUPS, default_options, merged, options, top_level
from pis.config.data import data_settings, with_data
from pis.config.feasibility import check_density, check_memory, check_requests, check_smoother
from pis.config.idle import idle_warnings
from pis.config.inputs import input_digests
from pis.config.learning import suited_priors_notes, with_priors
from pis.config.own_priors import find_covariances, try_priors, with_class_priors
from pis.config.panel import add_panel, per_group_warning, read_panel
from pis.config.parts import advice_of, advised_sampler, arguments_of, fitted_sampler, instantiate, node_of
from pis.config.resumed import check_new_keys, keep_absent_rows, stored_config
from pis.config.start_from import start_from
from pis.contract.asking import offers
from pis.contract.model import Model
from pis.contract.protocols import StateSpace
from pis.core.errors import PisError
from pis.core.resampling import Policy, Resampler
from pis.core.settings import suggest, validate
from pis.core.types import Dataset
from pis.own.keys_only import KeysOnly
from pis.own.model import OwnModel
from pis.own.rebuilding import check_rebuilds
from pis.runner.file_rows import FileRows
from pis.runner.job import Job, RunSettings
from pis.samplers.base import Sampler
from pis.samplers.learning.learner import Learner

Keys = dict[str, Any]

_FIRST_PARTICLES = 250  # under particles=auto
_FALLBACK_SIZES = {"particles": 1000, "replications": 20}
_VAGUE_START_NOTE = (
    "The likelihood and the evidence depend on an arbitrary vague start, so they cannot compare models with "
    "different states. backtest=N can."
)


def build_job(choices: Keys) -> Job:
    """`choices` holds any of the keys of conf/config.yaml; the rest take their defaults."""
    config = top_level_keys(choices)
    nodes = {group: node_of(group, choices.get(group) or name) for group, name in default_options().items()}
    model_name = nodes["model"]["name"]

    unread = instantiate("model", nodes["model"])
    stored = stored_config(config)
    keep_absent_rows(config, stored)
    reading = data_settings(config)
    data: Dataset | None
    read: Dataset | None
    if panel := read_panel(unread, model_name, reading):
        model, data = panel.longest
        read = panel.read
    else:
        model, data, read = with_data(unread, model_name, reading)
    if isinstance(model, KeysOnly):
        nodes["model"]["priors"] = with_class_priors(model, nodes["model"].get("priors") or {})

    sampler_choice = choices.get("sampler") or _usual_sampler(model, nodes["model"], stored)
    nodes["sampler"] = node_of("sampler", sampler_choice)
    sampler = configured_sampler = fitted_sampler(nodes["sampler"], model, model_name)
    if isinstance(sampler, Learner):
        sampler, model = with_priors(sampler, model, nodes["model"], data, stored)

    sizes = _usual_sizes(model, sampler, nodes, stored, is_given_data=data is not None)
    if panel and not sampler.uses_particles:
        sizes["replications"] = 1  # the others would only repeat every unit's run
    for key in _FALLBACK_SIZES:
        if config[key] is None:
            config[key] = sizes[key]
    settings = _run_settings(config)
    own_resampler = instantiate("resampler", nodes["resampler"])
    for group in GROUPS:
        config[group] = {"name": nodes[group]["name"], **arguments_of(nodes[group])}
    if isinstance(sampler, Learner):
        config["model"]["priors"] = nodes["model"]["priors"]

    job = Job(
        config=config,
        settings=settings,
        model=model,
        sampler=sampler,
        policy=_policy(nodes["resampler"], is_own=own_resampler is not None),
        smoother=instantiate("smoother", nodes["smoother"]),
        data=data,
        read=read,
        automatic=config["particles"] == "auto",
        own_resampler=own_resampler,
        metric=instantiate("metric", nodes["metric"]),
        second_opinion=_second_opinion(sampler, nodes),
        can_learn=any((nodes["model"].get("priors") or {}).values()),
    )
    check_new_keys(config, stored)
    job.inputs = input_digests(job, nodes, reading)
    if panel:
        _check_rebuilding(job, nodes["model"]["_target_"])
        model_with_data = add_panel(
            job, panel, (unread, configured_sampler), nodes["model"], stored, _try_out
        )
    else:
        model_with_data = _make_ready(job, unread, nodes["model"], stored)
    job.warnings.add(per_group_warning(job), *idle_warnings(job, model_with_data, nodes, choices))
    return job


def _make_ready(job: Job, unread: Model, model_node: Keys, stored: Keys) -> Model:
    """For one series. Returns the model tried."""
    if job.settings.start_from is not None:
        start_from(job, model_node)
    _check_rebuilding(job, model_node["_target_"])
    with FileRows(job.data).in_errors():
        model = _try_out(job)
        if job.settings.backtest:
            job.untaught = untaught(job, unread, model_node, stored)
    return model


def job_without_data(
    choices: Keys,
    nodes: dict[str, Keys],
    model: Model,
    check_sampler: Callable[[Sampler[Any], str, Model], None],
) -> Job:
    """For a filter that is given its rows later. `check_sampler` may refuse the sampler, whose name it is told."""
    config = top_level_keys(choices)
    sampler_choice = choices.get("sampler") or _usual_sampler(model, nodes["model"], {})
    nodes = nodes | {"sampler": node_of("sampler", sampler_choice)}
    sampler = fitted_sampler(nodes["sampler"], model, nodes["model"]["name"])
    check_sampler(sampler, nodes["sampler"]["name"], model)
    config["replications"] = 1
    if config["particles"] is None:
        config["particles"] = _usual_sizes(model, sampler, nodes, {}, is_given_data=True)["particles"]
    own_resampler = instantiate("resampler", nodes["resampler"])
    policy = _policy(nodes["resampler"], is_own=own_resampler is not None)
    job = Job(config, _run_settings(config), model, sampler, policy, own_resampler=own_resampler)
    if sampler.uses_particles:  # it keeps a second cloud, for a row that fails
        check_memory(job, job.settings.particles, 2 * sampler.floats_a_particle(model, 1))
    sampler.check(model, job.context(0))
    check_density(job, model)
    return job


def top_level_keys(choices: Keys) -> Keys:
    defaults = top_level()
    for key in choices:
        if key not in defaults and key not in GROUPS:
            raise PisError(f"There is no key {key}. {suggest(key, [*defaults, *GROUPS], 'Keys')}")
    return merged(defaults, {key: value for key, value in choices.items() if key not in GROUPS})


def _usual_sampler(model: Model, model_node: Keys, stored: Keys) -> str:
    resumed = stored.get("sampler", {}).get("name")
    if resumed in options("sampler"):
        return str(resumed)
    if recommended := advised_sampler(model_node, "sampler", model):
        return str(recommended)
    if isinstance(model, KeysOnly):
        return "learn"
    return "bootstrap" if offers(model, StateSpace) else "tempered"


def _usual_sizes(
    model: Model, sampler: Sampler[Any], nodes: dict[str, Keys], stored: Keys, is_given_data: bool
) -> Keys:
    """The particles and replications, where the user names none."""
    advice = advice_of(nodes["model"])
    sizes = _FALLBACK_SIZES | advice | advice_of(nodes["sampler"]) | sampler.sizes(model)
    # The recommended sampler gets enough particles that it seldom warns.
    if "its_particles" in advice and nodes["sampler"]["name"] == advice["sampler"]:
        sizes["particles"] = advice["its_particles"]
    if stored:
        sizes["particles"] = stored["particles"]
    if model.holds_data and not is_given_data:
        sizes["replications"] = stored.get("replications") or advice.get("replications", 1)
    return sizes


def _run_settings(config: Keys) -> RunSettings:
    keys = {key: config[key] for key in RunSettings.model_fields}
    if keys["particles"] == "auto":
        keys["particles"] = _FIRST_PARTICLES
    return validate(RunSettings, keys)


def _policy(node: Keys, is_own: bool) -> Policy:
    """A user's own resampler is told when to act by the usual keys, and takes the scheme's place."""
    keys = arguments_of(node)
    if is_own:
        keys = {"scheme": "systematic", "trigger": keys.get("trigger"), "threshold": keys.get("threshold")}
    return validate(Resampler, keys, "resampler.").policy


def _second_opinion(sampler: Sampler[Any], nodes: dict[str, Keys]) -> Sampler[Any] | None:
    name = advice_of(nodes["model"]).get("second_opinion")
    if name in (None, nodes["sampler"]["name"]) or isinstance(sampler, Learner):
        return None
    return instantiate("sampler", node_of("sampler", name))


def _check_rebuilding(job: Job, target: Any) -> None:
    """A model that came as an object is built again if it is learnt, or if a key was changed."""
    if isinstance(target, str) or not isinstance(job.model, OwnModel):
        return
    if isinstance(job.sampler, Learner) or job.model.original is not target:
        check_rebuilds(target, job.dataset(0))


def _try_out(job: Job, with_remarks: bool = True) -> Model:
    """Raises whatever would stop the run, and notes what the user should know of it. Returns the model tried."""
    check_memory(job, 0, 0)  # simulating a data set must itself be affordable
    model = job.model
    if job.data or model.given_type:
        model = model.given(job.dataset(0))
    floats_a_particle = job.sampler.floats_a_particle(model, job.rows)
    if job.smoother:
        check_smoother(job, model)
        floats_a_particle += job.smoother.floats_a_particle(model, job.rows)
    particles = job.settings.particles if job.sampler.uses_particles else 0
    job.most_particles = check_memory(job, particles, floats_a_particle)
    if with_remarks:
        _add_remarks(job, model)
    job.sampler.check(model, job.context(0))
    check_density(job, model)
    check_requests(job)
    return model


def _add_remarks(job: Job, model: Model) -> None:
    _try_own_priors(job, model)
    if isinstance(job.sampler, Learner) and job.sampler.priors:
        job.notes = job.notes + job.sampler.family(model).factor_notes() + suited_priors_notes(job)
    _add_compiler_remarks(job, model)
    if job.vague_states:
        job.notes = [*job.notes, _VAGUE_START_NOTE]


def _try_own_priors(job: Job, model: Model) -> None:
    if not isinstance(job.sampler, Learner) or not isinstance(model, OwnModel):
        return
    covariances, doubt = find_covariances(model, job.sampler.priors)
    learner = job.sampler.model_copy(update={"covariances": covariances})
    job.sampler = learner
    notes, failures = try_priors(learner.family(model))
    job.notes = job.notes + notes
    job.warnings.add(doubt, *failures)


def _add_compiler_remarks(job: Job, model: Model) -> None:
    if isinstance(model, OwnModel) and model.is_per_particle:
        notes, warnings = model.inner.compiler_remarks()
        job.notes = job.notes + notes
        job.warnings.add(*warnings)
