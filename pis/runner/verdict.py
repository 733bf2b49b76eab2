"""A run on real data in three plain sentences: was the sampling accurate, does the model fit, and what next."""

from pis.contract.asking import offers
from pis.contract.protocols import StateSpace
from pis.core.summaries import rms
from pis.runner.job import Job
from pis.runner.tally import Tally
from pis.samplers.learning.learner import Learner

# Warnings that are about the model or its yardstick rather than the sampling.
_OF_THE_MODEL = {
    "misfit",
    "unchecked",
    "outlier",
    "flat",
    "no_reference",
    "reference_unmixed",
    "own_metric",
    "covariance",
    "unbuilt",
    "uncompared",
}


def doubts_sampling(tally: Tally) -> bool:
    return bool(tally.warnings.keys() - _OF_THE_MODEL or tally.failed or tally.disagreement())


def _sampling(job: Job, tally: Tally, unsettled: bool) -> tuple[bool, str]:
    spread = tally.spread()
    if unsettled or doubts_sampling(tally):
        return False, "not to be trusted; see the warnings"
    words = []
    if "distance_to_exact" in tally.metrics:
        words.append(f"it agrees with its yardstick, the {tally.reference.removeprefix('the ')}")
    if spread is not None and job.sampler.uses_particles:
        words.append(f"replications differ by {rms(spread):.1g} posterior standard deviations")
    elif isinstance(job.sampler, Learner) and "ess" in tally.metrics:
        words.append(f"the draws count as {tally.metrics['ess'][1]:.0f} independent ones")
    if words:
        return True, f"accurate: {', and '.join(words)}"
    if not job.sampler.uses_particles or isinstance(job.sampler, Learner) or job.settings.replications > 1:
        return True, "no sign of trouble"
    return True, "no sign of trouble, but one replication cannot measure its error"


def verdict(job: Job, tally: Tally, unsettled: bool) -> list[str]:
    accurate, sampling = _sampling(job, tally, unsettled)
    level, fault = tally.fit.get("level"), tally.fit.get("fault")
    fits = {
        "good": "fits: the data lie in its predictions as they should",
        "remark": f"fits well enough, though {fault}",
        "bad": f"does not fit: {fault}" + " (poor sampling can cause that too)" * (not accurate),
        None: "not checked, since this model or sampler gives no predictions of the data",
    }
    if level == "bad":
        step = job.remedy
    elif not accurate and job.sampler.uses_particles and not job.uses_particles:
        step = "Do as the warnings say, or try another of learn, mle and pmmh."
    elif not accurate:
        step = (
            "Use more particles, or another sampler."
            if job.automatic
            else "Run again with particles=auto, or with another sampler."
        )
    elif tally.warnings.keys() & {"covariance", "unbuilt", "uncompared"}:
        step = "Settle the warning about the model's code before you use the answer."
    elif tally.warnings or (job.read and job.read.warnings):
        step = "Read the warnings, and then use the answer."
    else:
        step = "Use the answer." + " forecast=10 predicts ten steps on." * (
            offers(job.model, StateSpace) and not job.settings.forecast and not job.model.given_type
        )
    return [f"Sampling: {sampling}.", f"Model: {fits[level]}.", f"Next: {step}"]
