"""Measures the warnings: every listed sampler runs without its yardstick, and is then judged against it.

Thresholds are tuned on the seeds from 0 (`--tuning`), and the table reports the seeds from 1000.
"""

import argparse
from collections import Counter
from itertools import product
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from experiments.write_docs import ROOT
from pis.checks.agreement import in_sds
from pis.config.build import build_job
from pis.config.catalogue import option, options
from pis.config.parts import listed_samplers
from pis.contract.asking import periods_of
from pis.core.summaries import wrap
from pis.core.types import Array
from pis.reference.yardstick import yardstick
from pis.report.tables import Rows, as_markdown, as_terminal
from pis.runner.replication import replicate
from pis.runner.tally import Tally

# The largest error of a mean in posterior sds, and the error of the log-evidence.
WRONG, ACCURATE = (1.0, 3.0), (0.3, 1.0)
_REPLICATIONS, _FEW_PARTICLES = 5, 20
_LEARNERS = {"learn", "mle", "pmmh", "liu_west"}  # their answer is another posterior; see calibration.py
# Each model with an exact answer: its keys, then those that make its observations sharp, or its modes several.
_MODELS: dict[str, tuple[dict[str, Any], dict[str, Any], dict[str, Any] | None]] = {
    "linear_gaussian": ({"steps": 30}, {"R": 1e-4}, None),
    "radar_tracking": ({"steps": 20}, {"R": 1e-2}, None),
    "structural": ({"steps": 30}, {"noise_var": 1e-4}, None),
    "stochastic_volatility": ({"steps": 40}, {"sigma": 3.0}, None),
    "nonlinear_growth": ({"steps": 20}, {"R": 0.02}, {"Q": 1.0}),
    "maneuvering_target": ({"steps": 6}, {}, None),
    "temperature": ({}, {"noise_sd": 0.05}, {"mean": 0}),
    "one_sinusoid": ({}, {"snr_db": 40}, {"snr_db": -5}),
}
KINDS = ("easy", "wrong units", "outlier", "gaps", "sharp observations", "several modes", "too few particles")


def _problem(name: str, kind: str, seed: int) -> tuple[dict[str, Any], Array] | None:
    keys, sharp, several = _MODELS[name]
    change = {"sharp observations": sharp, "several modes": several}.get(kind, {})
    if not change and kind in ("sharp observations", "several modes"):
        return None
    model = {"name": name} | keys | (change or {})
    y, rng = build_job({"model": model, "seed": seed}).dataset(0).values.copy(), np.random.default_rng(seed)
    if kind == "wrong units":
        y *= 10.0 if seed % 2 else 0.01
    elif kind == "outlier":
        y.flat[rng.integers(y.size)] += 8 * y.std()
    elif kind == "gaps":
        lost = rng.random(y.shape if len(y) == 1 else len(y)) < 0.3
        y[lost] = np.nan
    return model, y


def doubts_sampling(tally: Tally) -> bool:
    return any(finding.doubts_sampling for finding in tally.findings())


def judge(name: str, kind: str, seed: int, samplers: list[str] | None = None) -> list[dict[str, Any]]:
    """One record for each sampler; none if the problem has no exact answer."""
    if not (problem := _problem(name, kind, seed)):
        return []
    common = {
        "model": problem[0],
        "data": {"table": problem[1]},
        "seed": seed,
        "reference": False,
        "replications": _REPLICATIONS,
    }
    job = build_job(common)
    data = job.dataset(0)
    model = job.model.given(data)
    with np.errstate(all="ignore"):
        found = yardstick(model, data, np.random.default_rng(seed))
    if not (exact := found.exact) or found.warnings:
        return []
    model.conclude(data, [exact])
    scored, records = np.isin(model.variables, model.scored), []
    for sampler in samplers or sorted(set(listed_samplers(option("model", name))) - _LEARNERS):
        job, tally = (
            build_job(
                common | {"sampler": sampler} | ({"particles": _FEW_PARTICLES} if kind == KINDS[-1] else {})
            ),
            Tally(),
        )
        first = replicate(job, 0)
        tally.add(first)
        # More replications can add a warning, but take none away.
        while tally.done < _REPLICATIONS and job.sampler.uses_particles and not doubts_sampling(tally):
            tally.add(replicate(job, tally.done))
        sds, nats = np.inf, 0.0
        if not first.error:
            gaps = wrap(
                np.reshape(first.tables["estimates"]["mean"], exact.mean.shape) - exact.mean,
                periods_of(model),
            )
            sds = in_sds(gaps, exact.sd, exact.mean)[:, scored].max()
            nats = (
                abs(first.metrics["log_evidence"] - exact.log_evidence)
                if "log_evidence" in first.metrics and exact.log_evidence
                else 0.0
            )
        records.append(
            {
                "model": name,
                "kind": kind,
                "seed": seed,
                "sampler": sampler,
                "sds": sds,
                "nats": nats,
                "wrong": sds > WRONG[0] or nats > WRONG[1],
                "accurate": sds < ACCURATE[0] and nats < ACCURATE[1],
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
        runs = [each for each in records if kind in ("all", each["kind"])]
        wrong, accurate = ([each for each in runs if each[key]] for key in ("wrong", "accurate"))
        silent, warned = sum(not each["doubted"] for each in wrong), sum(each["doubted"] for each in accurate)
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
    count = min(15 * job.settings.replications, 100 + 200 * (name == "temperature"))
    warned = sum(
        bool((outcome := replicate(job, number)).warnings or outcome.error) for number in range(count)
    )
    return [
        name,
        job.config["sampler"]["name"],
        str(job.settings.particles * job.sampler.uses_particles or ""),
        f"{warned} of {count}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", action="store_true", help="use the tuning seeds, and store nothing")
    parser.add_argument("--seeds", type=int, default=2)
    flags = parser.parse_args()
    seeds = np.arange(flags.seeds) + (0 if flags.tuning else 1000)
    work = (delayed(judge)(*each) for each in product(_MODELS, KINDS, seeds.tolist()))
    records = [record for part in Parallel(-1, batch_size=1)(work) for record in part]
    for title, key, doubted in (
        ("Wrong and silent", "wrong", False),
        ("Accurate but warned", "accurate", True),
    ):
        print(f"{title}:")
        errors = Counter(
            f"{each['model']} {each['sampler']}, {each['kind']} {each['warnings']}"
            for each in records
            if each[key] and each["doubted"] == doubted
        )
        print("\n".join(f"  {count} {name}" for name, count in errors.items()))
    print(as_terminal(rows := table(records)))
    if not flags.tuning:
        (ROOT / "outputs/tables/audit.md").write_text(as_markdown(rows))
        rows = [["Model", "Default sampler", "Particles", "Replications that warn"]]
        rows += Parallel(-1, batch_size=1)(delayed(default_warnings)(name, 1000) for name in options("model"))
        print(as_terminal(rows))
        (ROOT / "outputs/tables/audit_defaults.md").write_text(as_markdown(rows))


if __name__ == "__main__":
    main()
