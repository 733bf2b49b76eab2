"""What a job takes from the run that `start_from` names: its draws, a start for a search, or its parameters."""

from importlib.metadata import version
from typing import Any

import numpy as np

from pis.config.earlier_run import WAY_OUT, EarlierRun, check_out, family_of
from pis.config.learning import with_priors
from pis.config.parts import instantiate
from pis.contract.model import Model
from pis.core.errors import PisError
from pis.core.findings import About, Finding, Gravity
from pis.core.types import Dataset
from pis.runner.job import Job
from pis.runner.store import read_arrays
from pis.samplers.learning.family import Family
from pis.samplers.learning.learn import Learn
from pis.samplers.learning.learner import Learner, LikelihoodLearner
from pis.samplers.learning.updating import anchor as anchors
from pis.samplers.learning.updating.anchor import Anchor, Earlier
from pis.samplers.likelihood.base import Likelihood
from pis.samplers.likelihood.fingerprint import fingerprint

_ROUNDING = 1e-6  # of a fingerprint, which another processor may round otherwise


def start_from(job: Job, node: dict[str, Any]) -> None:
    """Changes the job's model or sampler. `node` is the model's."""
    earlier = EarlierRun(job.settings.start_from)
    check_out(job.settings.start_from, job.settings.out)
    family = None
    if isinstance(job.sampler, Learner):
        earlier.check_keys(node)
    else:
        family = earlier.family_under(job.model, node, job.data)
    earlier.check_files(job.inputs)
    job.inputs["start_from"] = earlier.digest  # so that a resumed run starts from the same
    _check_rows(job, earlier)

    note: str | None
    if family is not None:
        job.model = earlier.model_in(family)
        note = f"The parameters are those of {earlier.name}: {family.named(earlier.values_for(family))}."
        if earlier.results.warnings:
            note += f" That run had {len(earlier.results.warnings)} warning(s)."
    elif isinstance(job.sampler, Learn):
        note = _hand_on_draws(job, job.sampler, earlier, node)
    else:
        note = _start_the_search(job, earlier)
    if note:
        job.notes = [*job.notes, note]


def with_parameters_from_before(job: Job, model: Model, node: dict[str, Any], known: Dataset) -> Model:
    """For a backtest, whose model may have learnt from the known rows alone."""
    earlier = EarlierRun(job.settings.start_from)
    rows = earlier.dataset()
    if rows is None or _observations(rows) > _observations(known):
        raise PisError(
            f"{earlier.name} may have learnt from the rows that backtest={job.settings.backtest} holds out. "
            "Hold out only the rows that came after it, or use sampler=learn."
        )
    return earlier.model_in(earlier.family_under(model, node, known))


def _observations(data: Dataset) -> int:
    return int(np.count_nonzero(~np.isnan(data.values)))


def _check_rows(job: Job, earlier: EarlierRun) -> None:
    """Only a posterior belongs to its rows. Parameters may be tried on others, with a warning."""
    if job.data is None or job.read is None:
        return
    earlier.check_units(job.config["data"])
    difference = earlier.difference_in_rows(job.read, job.model)
    if difference and isinstance(job.sampler, Learn):
        raise PisError(f"{difference} {WAY_OUT}")
    if difference:
        way_out = "If these data should have continued those, restore them."
        job.warnings.add(Finding("other_rows", About.FILE, Gravity.CAUTION, difference, way_out, once=True))


def _start_the_search(job: Job, earlier: EarlierRun) -> str:
    if not isinstance(job.sampler, LikelihoodLearner):
        raise PisError(
            f"sampler={job.config['sampler']['name']} starts from the priors, and has no use for {earlier.name}. "
            "Use sampler=learn, which updates a posterior."
        )
    family = family_of(job.sampler, job.model)
    values = earlier.values_for(family)
    start = Family(earlier.model_in(family), job.sampler.priors, family.entries.covariances).start
    coordinate = 0
    for block in family.blocks:
        if block.entries == [None]:  # a common factor, which is one in the model that it has made
            start[coordinate] = block.priors[0].free(np.array(values[family.names.index(block.names[0])]))
        coordinate += len(block.priors)
    job.sampler = job.sampler.model_copy(update={"start": start})
    return f"It starts from the parameters of {earlier.name}, and learns from all the rows."


def _hand_on_draws(job: Job, learn: Learn, earlier: EarlierRun, node: dict[str, Any]) -> str | None:
    """Returns the note that says why it cannot."""
    afresh = f"It learns afresh, since {earlier.name}"
    if job.data is None or job.model.given_type:
        return f"{afresh} can be updated only with rows of a table."
    anchor: Anchor | None = read_arrays(earlier.folder / anchors.FILE_NAME, Anchor)
    if anchor is None:
        return f"{afresh} holds no {anchors.FILE_NAME}, in which learn now keeps its draws."
    if any(earlier.config["sampler"].get(key) != getattr(learn, key) for key in ("draws", "likelihood")):
        return f"{afresh} had another sampler.draws or sampler.likelihood."

    rows = anchor.rows(like=job.data)
    then, model = with_priors(learn, instantiate("model", node).given(rows), node, rows, {})
    model = model.given(rows)
    family = family_of(then, model)
    if not _has_same_coordinates(family, family_of(learn, job.model), anchor):
        return f"{afresh} had other parameters, which suited its rows."
    scores = fingerprint(Likelihood(family, then.inner, rows, job.context(0)), anchor.probes)
    if not np.allclose(scores, anchor.fingerprint, rtol=_ROUNDING, atol=_ROUNDING, equal_nan=True):
        if model.is_own and earlier.results.info["versions"]["pis"] == version("pis"):
            raise PisError(
                f"The model's code or constants have changed since {earlier.name} was run: it gives the earlier "
                f"rows another likelihood. {WAY_OUT}"
            )
        return f"{afresh} gave its rows other likelihoods than this model does."
    job.sampler = learn.model_copy(update={"earlier": Earlier(anchor, model, then.priors, rows)})
    return None


def _has_same_coordinates(then: Family[Any], now: Family[Any], anchor: Anchor) -> bool:
    if then.names != now.names or len(now.priors) != len(anchor.points):
        return False
    return np.array_equal(then.values(anchor.probes), now.values(anchor.probes))
