"""What the metrics mean, for the page."""

import re
from collections.abc import Iterable, Mapping

from pis.report.habits import model_habits
from pis.report.tables import Rows

_LONGEST_CELL = 80
_MEANINGS = {
    "rmse": "Root mean square error of the posterior mean against the truth.",
    "nrmse": "rmse over the truth's own root mean square.",
    "mse": "The square of rmse.",
    r"mse_\w+": "Mean square error of that variable.",
    r"\w+_rmse": "The same kind of error, for that quantity or that other estimator.",
    "coverage": "Share of true values inside the 90% interval.",
    "(naive_)?log_score": "In the backtest, the mean log-density of a row, predicted one step ahead. Higher is better.",
    "(naive_)?crps": "In the backtest, the mean absolute error one step ahead, extended to a whole law. Lower is better.",
    "backtest_coverage": "Share of the backtest's observations inside their 90% band, one step ahead.",
    "distance_to_exact": "Root mean square distance from the yardstick's mean: the sampler's own error.",
    "log_evidence": "Log-probability of the data under the model. Of two models on the same data, the higher is better.",
    "log_mean_evidence": "Log of the replications' mean evidence, which unlike the mean of logs is not biased low.",
    "evidence_ratio": "The sampler's evidence over the exact one. It checks the sampler, and says "
    "nothing of the model's fit.",
    "log_evidence_mse": "Mean square error of the log-evidence.",
    r"\w+_error": "Monte Carlo standard error, from within one replication.",
    "log_likelihood": "The highest log-likelihood that was found.",
    "log_likelihood_sd": "Noise of one estimate of the log-likelihood. About 1 or less is enough.",
    r"(\w+_)?ess": "Effective sample size: how many independent draws the particles are worth.",
    "reading_score": "Mean log-density of a reading, predicted alone from the rows before. It is no log-evidence.",
    "lost_share": "Share of steps and variables at which the readings showed that the filter had lost the track.",
    "radius|inflation|jitter": "The ensemble filter's setting, as given or as chosen from the data.",
    "resampling_rate": "Share of steps at which the particles were resampled.",
    "pareto_k": "Shape of the weights' tail. Above 0.7, rare draws may decide the estimate.",
    "r_hat": "Disagreement between chains; under 1.05 is good.",
    "acceptance_rate": "Share of a chain's proposals that it took.",
    r"mean_\w+": "The learnt value of that parameter.",
    r"(advised_)?particles": "Particles that were chosen, or are advised.",
    "stages": "Rounds of adaptation, or stages of tempering.",
    "likelihood_calls": "Times that the likelihood was evaluated.",
    "misclassification": "Share of steps whose likeliest mode is wrong.",
    "unimodal_rate_.*": "How often one mode was left, given the sampled directions.",
    "filtered_error": "How far the filtered means and sds are from a twisted filter's at a few rows, in sds.",
    "twisted": "1 if the twisted filter ran, 0 if an ordinary one took over.",
    r"smoothed_\w+": "The same for the smoother, which uses later data too.",
    "seconds": "The sampler's time for one replication, without start-up, checks or files.",
}
ABOUT_FIT = (
    "Each observation's place in its predicted law (the PIT) should be uniform and independent of the others. As a normal "
    "score z it then has mean 0 and sd 1. misfit is what correcting the predictions would gain, in nats an observation: "
    "above 0.04 is clear. The p-values are Kolmogorov and Smirnov's, and Box and Pierce's on three partial correlations."
)


def meanings(metrics: Iterable[str]) -> Rows:
    """A row for each pattern that some metrics match. What a model says of its own overrules the general."""
    general = [name for name in metrics if not name.startswith("exact_")]
    models_own = model_habits().meanings
    special = [name for name in general if any(re.fullmatch(pattern, name) for pattern in models_own)]
    general = [name for name in general if name not in special]
    return [["metric", "meaning"], *_explained(special, models_own), *_explained(general, _MEANINGS)]


def _explained(metrics: list[str], texts: Mapping[str, str]) -> Rows:
    by_names = {
        ", ".join(name for name in metrics if re.fullmatch(pattern, name)): text
        for pattern, text in texts.items()
    }
    return [[names[:_LONGEST_CELL], text] for names, text in by_names.items() if names]
