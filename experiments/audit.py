"""Measures the warnings: every listed sampler runs without its yardstick, and is then judged against it.

Thresholds are tuned on the seeds from 0 (`--tuning`), and the table reports the seeds from 1000.
"""

import argparse
from collections import Counter
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed

from experiments.write_docs import ROOT
from pis.checks.agreement import in_sds
from pis.config.build import build_job
from pis.config.catalogue import option, options
from pis.config.parts import listed_samplers
from pis.contract.asking import periods_of
from pis.contract.model import Model
from pis.core.summaries import wrap
from pis.core.types import Array, Estimate
from pis.reference.yardstick import yardstick
from pis.report.tables import Rows, as_markdown, as_terminal
from pis.runner.replication import Outcome, replicate
from pis.runner.tally import Tally


class Miss(NamedTuple):
    """How far an answer is from the exact one."""

    sds: float  # the largest error of a mean, in posterior sds
    nats: float  # the error of the log-evidence


class Variants(NamedTuple):
    """A model's keys, and the changes that make it hard, where there are any."""

    easy: dict[str, Any]
    sharp_observations: dict[str, Any] | None = None
    several_modes: dict[str, Any] | None = None


WRONG = Miss(sds=1.0, nats=3.0)  # beyond either
ACCURATE = Miss(sds=0.3, nats=1.0)  # within both
KINDS = ("easy", "wrong units", "outlier", "gaps", "sharp observations", "several modes", "too few particles")
_REPLICATIONS = 5
_FEW_PARTICLES = 20
_OUTLIER_SDS = 8
_SHARE_LOST = 0.3
_FIRST_REPORTED_SEED = 1000
_LEARNERS = {"learn", "mle", "pmmh", "liu_west"}  # their answer is another posterior; see calibration.py
# Each model with an exact answer.
_MODELS = {
    "linear_gaussian": Variants({"steps": 30}, {"R": 1e-4}),
    "radar_tracking": Variants({"steps": 20}, {"R": 1e-2}),
    "structural": Variants({"steps": 30}, {"noise_var": 1e-4}),
    "stochastic_volatility": Variants({"steps": 40}, {"sigma": 3.0}),
    "nonlinear_growth": Variants({"steps": 20}, {"R": 0.02}, {"Q": 1.0}),
    "maneuvering_target": Variants({"steps": 6}),
    "temperature": Variants({}, {"noise_sd": 0.05}, {"mean": 0}),
    "one_sinusoid": Variants({}, {"snr_db": 40}, {"snr_db": -5}),
}


def _problem(name: str, kind: str, seed: int) -> tuple[dict[str, Any], Array] | None:
    """The model's keys and the data, or None if the model has no problem of that kind."""
    variants = _MODELS[name]
    changes = {"sharp observations": variants.sharp_observations, "several modes": variants.several_modes}
    change = changes.get(kind, {})
    if change is None:
        return None
    model = {"name": name} | variants.easy | change
    y = build_job({"model": model, "seed": seed}).dataset(0).values.copy()
    rng = np.random.default_rng(seed)
    if kind == "wrong units":
        y *= 10.0 if seed % 2 else 0.01
    elif kind == "outlier":
        y.flat[rng.integers(y.size)] += _OUTLIER_SDS * y.std()
    elif kind == "gaps":  # whole rows, unless there is only one
        lost = rng.random(y.shape if len(y) == 1 else len(y)) < _SHARE_LOST
        y[lost] = np.nan
    return model, y


def doubts_sampling(tally: Tally) -> bool:
    return any(finding.doubts_sampling for finding in tally.findings())


def _replicated(config: dict[str, Any]) -> tuple[Outcome, Tally]:
    """The first replication, and the tally of as many as can matter."""
    job = build_job(config)
    first = replicate(job, 0)
    tally = Tally()
    tally.add(first)
    # More replications can add a warning, but take none away.
    while tally.done < _REPLICATIONS and job.sampler.uses_particles and not doubts_sampling(tally):
        tally.add(replicate(job, tally.done))
    return first, tally


def _miss(outcome: Outcome, exact: Estimate, model: Model) -> Miss:
    if outcome.error:
        return Miss(sds=np.inf, nats=0.0)
    means = np.reshape(outcome.tables["estimates"]["mean"], exact.mean.shape)
    gaps = wrap(means - exact.mean, periods_of(model))
    scored = np.isin(model.variables, model.scored)
    sds = in_sds(gaps, exact.sd, exact.mean)[:, scored].max()
    if "log_evidence" in outcome.metrics and exact.log_evidence:
        return Miss(sds, nats=abs(outcome.metrics["log_evidence"] - exact.log_evidence))
    return Miss(sds, nats=0.0)


def judge(name: str, kind: str, seed: int, samplers: list[str] | None = None) -> list[dict[str, Any]]:
    """One record for each sampler; none if the problem has no exact answer."""
    if not (problem := _problem(name, kind, seed)):
        return []
    keys, y = problem
    config = {
        "model": keys,
        "data": {"table": y},
        "seed": seed,
        "reference": False,
        "replications": _REPLICATIONS,
    }
    job = build_job(config)
    data = job.dataset(0)
    model = job.model.given(data)
    with np.errstate(all="ignore"):
        reference = yardstick(model, data, np.random.default_rng(seed))
    exact = reference.exact
    if not exact or reference.warnings:
        return []
    model.conclude(data, [exact])
    if kind == "too few particles":
        config["particles"] = _FEW_PARTICLES
    records = []
    for sampler in samplers or sorted(set(listed_samplers(option("model", name))) - _LEARNERS):
        first, tally = _replicated(config | {"sampler": sampler})
        miss = _miss(first, exact, model)
        records.append(
            {
                "model": name,
                "kind": kind,
                "seed": seed,
                "sampler": sampler,
                "sds": miss.sds,
                "nats": miss.nats,
                "wrong": miss.sds > WRONG.sds or miss.nats > WRONG.nats,
                "accurate": miss.sds < ACCURATE.sds and miss.nats < ACCURATE.nats,
                "doubted": doubts_sampling(tally),
                "warnings": [finding.kind for finding in tally.findings()],
            }
        )
    return records


def _share(part: int, whole: int) -> str:
    return f"{part} ({part / whole:.1%})" if whole else ""


def table(records: list[dict[str, Any]]) -> Rows:
    rows = [["Problems", "Runs", "Wrong", "Wrong and silent", "Accurate", "Accurate but warned"]]
    for kind in (*KINDS, "all"):
        runs = [run for run in records if kind in ("all", run["kind"])]
        wrong = [run for run in runs if run["wrong"]]
        accurate = [run for run in runs if run["accurate"]]
        silent = sum(not run["doubted"] for run in wrong)
        warned = sum(run["doubted"] for run in accurate)
        rows.append(
            [
                kind,
                str(len(runs)),
                str(len(wrong)),
                _share(silent, len(wrong)),
                str(len(accurate)),
                _share(warned, len(accurate)),
            ]
        )
    return rows


def default_warnings(name: str, seed: int) -> list[str]:
    job = build_job({"model": name, "seed": seed})
    most = 300 if name == "temperature" else 100
    count = min(15 * job.settings.replications, most)
    outcomes = (replicate(job, number) for number in range(count))
    warned = sum(bool(outcome.warnings or outcome.error) for outcome in outcomes)
    particles = str(job.settings.particles) if job.sampler.uses_particles else ""
    return [name, job.config["sampler"]["name"], particles, f"{warned} of {count}"]


def _print_runs(title: str, runs: list[dict[str, Any]]) -> None:
    counts = Counter(f"{run['model']} {run['sampler']}, {run['kind']} {run['warnings']}" for run in runs)
    print(f"{title}:")
    print("\n".join(f"  {count} {name}" for name, count in counts.items()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", action="store_true", help="use the tuning seeds, and store nothing")
    parser.add_argument("--seeds", type=int, default=2)
    flags = parser.parse_args()
    first_seed = 0 if flags.tuning else _FIRST_REPORTED_SEED
    seeds = range(first_seed, first_seed + flags.seeds)
    work = (delayed(judge)(name, kind, seed) for name, kind, seed in product(_MODELS, KINDS, seeds))
    records = [record for batch in Parallel(-1, batch_size=1)(work) for record in batch]
    _print_runs("Wrong and silent", [run for run in records if run["wrong"] and not run["doubted"]])
    _print_runs("Accurate but warned", [run for run in records if run["accurate"] and run["doubted"]])
    rows = table(records)
    print(as_terminal(rows))
    if not flags.tuning:
        (ROOT / "outputs/tables/audit.md").write_text(as_markdown(rows))
        rows = [["Model", "Default sampler", "Particles", "Replications that warn"]]
        work = (delayed(default_warnings)(name, _FIRST_REPORTED_SEED) for name in options("model"))
        rows += Parallel(-1, batch_size=1)(work)
        print(as_terminal(rows))
        (ROOT / "outputs/tables/audit_defaults.md").write_text(as_markdown(rows))


if __name__ == "__main__":
    main()
