"""What the sources report, and how each claim is judged from an experiment's results.

A selector such as "sampler=mpmc" picks jobs by their swept values. Two selectors are compared job by job, on
paired replications; a difference counts when it exceeds two standard errors.
"""

import math
from collections.abc import Callable

from pis.report.plots_common import curve
from pis.runner.sweeps import Sweep, SweptJob

Verdict = tuple[str, str]  # and the evidence for it
Judge = Callable[[Sweep], Verdict]
YES, PARTLY, NO = "reproduces", "in part", "does not reproduce"


def select(sweep: Sweep, selector: str) -> list[SweptJob]:
    wanted = dict(part.split("=") for part in selector.split())
    jobs = [
        job
        for job in sweep.jobs
        if all(job.values[key].lower() in values.split(",") for key, values in wanted.items())
    ]
    if not jobs:  # a claim about no jobs would hold vacuously
        raise ValueError(f"No job has {selector}")
    return jobs


def _verdict(held: int, total: int) -> str:
    return YES if held == total else PARTLY if held else NO


def lower(metric: str, first: str, second: str) -> Judge:
    def judge(sweep: Sweep) -> Verdict:
        gaps = [
            a.difference(b, metric) for a, b in zip(select(sweep, first), select(sweep, second), strict=True)
        ]
        below, above = (sum(sign * gap > 2 * error for gap, error in gaps) for sign in (-1, 1))
        return (
            _verdict(below, len(gaps)),
            f"of {len(gaps)} pair(s), {below} as claimed, {above} reversed, {len(gaps) - below - above} "
            "within error",
        )

    return judge


def near_bound(metric: str, selector: str) -> Judge:
    """Within 1 dB above the CRLB, or below it."""

    def judge(sweep: Sweep) -> Verdict:
        ratios = [
            job.metric(metric)[0] / job.metric(metric.replace("mse", "crlb"))[0]
            for job in select(sweep, selector)
        ]
        decibels = [10 * math.log10(ratio) for ratio in ratios]
        return _verdict(
            sum(gap <= 1 for gap in decibels), len(ratios)
        ), f"{min(decibels):+.1f} to {max(decibels):+.1f} dB from the CRLB"

    return judge


def grows(metric: str, selector: str, key: str, least: float, most: float) -> Judge:
    """The metric grows as a power of the key that lies in this range, from the first job to the last."""

    def judge(sweep: Sweep) -> Verdict:
        first, *_, last = select(sweep, selector)
        sizes = [float(job.values[key].rpartition("_")[2]) for job in (first, last)]
        power = math.log(last.metric(metric)[0] / first.metric(metric)[0]) / math.log(sizes[1] / sizes[0])
        return _verdict(least <= power <= most, 1), f"grows as the power {power:.1f}"

    return judge


def collapses(selector: str) -> Judge:
    def judge(sweep: Sweep) -> Verdict:
        ends = [curve(job.results, "ess_by_step")["value"].iloc[-1] for job in select(sweep, selector)]
        return _verdict(sum(end < 5 for end in ends), len(ends)), f"mean final ESS at most {max(ends):.1f}"

    return judge


def at_equal_time(metric: str, plain: str, quasi: str) -> Judge:
    """Plain Monte Carlo's error is scaled to the other's time by the square-root law."""

    def judge(sweep: Sweep) -> Verdict:
        ratios = [
            b.metric(metric)[0]
            / a.metric(metric)[0]
            * math.sqrt(b.metric("seconds")[0] / a.metric("seconds")[0])
            for a, b in zip(select(sweep, plain), select(sweep, quasi), strict=True)
        ]
        return _verdict(sum(ratio < 1 for ratio in ratios), len(ratios)), "error ratios " + ", ".join(
            f"{r:.2f}" for r in ratios
        )

    return judge


_ABOVE_THRESHOLD = "model.snr_db=-1,0,2,6,10"
_GIBBS_WINS = [
    ("Gibbs MPMC is more accurate than MPMC", lower("mse_sum", "sampler=gibbs_mpmc", "sampler=mpmc"))
]
_TEMPERATURE = [
    (
        "EIS-MT beats EIS with 30 particles",
        lower("rmse", "case=eis_mt_1_2_4 particles=30", "case=eis particles=30"),
    ),
    (
        "EIS beats EIS-MT with 100 particles",
        lower("rmse", "case=eis particles=100", "case=eis_mt_1_2_4 particles=100"),
    ),
    ("EIS-MT beats IS-Gaussian", lower("rmse", "case=eis_mt_1_2_4", "case=is_gaussian")),
    ("EIS-MT beats IS-prior", lower("rmse", "case=eis_mt_1_2_4", "case=is_prior")),
    ("The split 1/2/4 beats 2/2/3", lower("rmse", "case=eis_mt_1_2_4", "case=eis_mt_2_2_3")),
]
_RANKING = [
    ("MPMC is more accurate than PMC", lower("mse_f3", "sampler=mpmc", "sampler=pmc")),
    ("Multiple PMC is more accurate than PMC", lower("mse_f3", "sampler=multi_pmc", "sampler=pmc")),
    ("Multiple MPMC is more accurate than MPMC", lower("mse_f3", "sampler=multi_mpmc", "sampler=mpmc")),
]
CLAIMS: dict[str, list[tuple[str, Judge]]] = {
    "temperature_table": _TEMPERATURE,
    "temperature_multimodal": _TEMPERATURE,
    "temperature_auto": [
        (
            f"The automatic split beats {name}",
            lower("rmse", "case=auto particles=30", f"case={name} particles=30"),
        )
        for name in ("eis_mt_1_2_4", "eis_mt_2_2_3", "eis", "is_gaussian", "is_prior")
    ],
    "qmc_filter": [
        (
            "Sobol points have less error at equal time",
            at_equal_time("distance_to_exact", "sampler.qmc=false", "sampler.qmc=true"),
        )
    ],
    "qmc_static": [
        (
            f"Sobol points have less error at equal time for {name}",
            at_equal_time(
                "distance_to_exact", *(f"sampler={name} sampler.qmc={flag}" for flag in ("false", "true"))
            ),
        )
        for name in ("eis", "is_gaussian")
    ],
    "shen_3_1": [
        (
            "Five kernels reach the target sooner than one",
            lower("mse_f1", "case=five_kernels", "case=one_kernel"),
        )
    ],
    "shen_8_5": [
        ("MPMC is more accurate than PMC from 2 to 10 dB", lower("mse_sum", "sampler=mpmc", "sampler=pmc")),
        (
            "MPMC at 4 dB beats PMC at 10 dB",
            lower("mse_sum", "sampler=mpmc model.snr_db=4", "sampler=pmc model.snr_db=10"),
        ),
    ],
    "shen_8_7": [("PMC reaches the CRLB from -1 dB", near_bound("mse_f1", _ABOVE_THRESHOLD))],
    "shen_8_8": [("PMC reaches the CRLB from -1 dB", near_bound("mse_f1", _ABOVE_THRESHOLD))],
    "shen_8_9": [
        (
            f"{name.upper()} reaches the CRLB from -1 dB",
            near_bound("mse_f1", f"sampler={name} {_ABOVE_THRESHOLD}"),
        )
        for name in ("pmc", "mpmc")
    ],
    "shen_8_10": [
        ("MPMC reaches the CRLB in 5 iterations", near_bound("mse_f1", "sampler=mpmc sampler.iterations=5")),
        ("PMC reaches it in 20", near_bound("mse_f1", "sampler=pmc sampler.iterations=20")),
        (
            "After 5 iterations MPMC is ahead",
            lower("mse_f1", "sampler=mpmc sampler.iterations=5", "sampler=pmc sampler.iterations=5"),
        ),
    ],
    "shen_8_11": [
        ("MPMC reaches the CRLB with 200 particles", near_bound("mse_f1", "sampler=mpmc particles=200")),
        ("PMC reaches it with 300", near_bound("mse_f1", "sampler=pmc particles=300")),
    ],
    "shen_8_12": [("MPMC reaches the CRLB from 0 to 10 dB", near_bound("mse_sum", "case=mpmc"))],
    "shen_8_14": _RANKING,
    "shen_8_15": _RANKING,
    "shen_8_16": [],
    "shen_8_17": [
        ("MPMC is more accurate than MUSIC", lower("mse_sum", "sampler=mpmc", "sampler=music")),
        (
            "MUSIC does not improve with the SNR",
            lower("mse_sum", "sampler=music model.snr_db=10", "sampler=music model.snr_db=20"),
        ),
        ("MPMC approaches the CRLB as the SNR rises", near_bound("mse_sum", "sampler=mpmc model.snr_db=20")),
    ],
    "shen_8_18": [
        ("Marginalising raises the ESS", lower("ess", "sampler=pmc,multi_pmc", "sampler=mpmc,multi_mpmc")),
        ("Partitioning raises the ESS", lower("ess", "sampler=pmc,mpmc", "sampler=multi_pmc,multi_mpmc")),
    ],
    "shen_8_20": [
        ("Multiple MPMC has fewer outliers", lower("outlier_rate", "sampler=multi_mpmc", "sampler=mpmc"))
    ],
    "shen_8_21": [
        (
            "Multiple MPMC is more accurate without them",
            lower("inlier_mse_sum", "sampler=multi_mpmc", "sampler=mpmc"),
        )
    ],
    "shen_8_22": _GIBBS_WINS,
    "shen_8_23": _GIBBS_WINS,
    "shen_8_24": _GIBBS_WINS,
    "shen_table_8_1": [
        (
            "MPMC has fewer outliers than MUSIC and Yule-Walker",
            lower("outlier_rate", "case=mpmc_10,mpmc_20", "case=music,yule_walker"),
        ),
        (
            "Gibbs MPMC has fewer than MPMC",
            lower("outlier_rate", "case=gibbs_mpmc_10,gibbs_mpmc_20", "case=mpmc_10,mpmc_20"),
        ),
    ],
    "shen_7_1": [
        ("MPMC costs less than PMC", lower("seconds", "sampler=mpmc", "sampler=pmc")),
        ("Multiple MPMC costs less than MPMC", lower("seconds", "sampler=multi_mpmc", "sampler=mpmc")),
        (
            "Multiple MPMC's cost is about linear in the sinusoids",
            grows("seconds", "sampler=multi_mpmc", "case", 0.7, 1.3),
        ),
    ],
    "shen_7_2": [
        ("Cost is linear in the particles", grows("seconds", "sampler=mpmc", "particles", 0.7, 1.3))
    ],
    "resampling": [
        ("Resampling lowers the error", lower("rmse", "resampler=systematic", "resampler=none")),
        ("Without it the weights collapse", collapses("resampler=none")),
    ],
    "proposals_linear": [
        (
            "The optimal proposal beats the prior",
            lower("distance_to_exact", "sampler=optimal", "sampler=bootstrap"),
        )
    ],
    "proposals_growth": [
        ("Linearising raises the ESS", lower("ess", "case=bootstrap", "case=linearized_textbook")),
        (
            "Linearising lowers the error",
            lower("distance_to_exact", "case=linearized_textbook", "case=bootstrap"),
        ),
        ("The particle filter beats the EKF", lower("distance_to_exact", "case=bootstrap", "case=ekf")),
    ],
    "proposals_volatility": [
        (
            f"The {name} proposal lowers the error",
            lower("distance_to_exact", f"case={name}", "case=bootstrap"),
        )
        for name in ("laplace", "student_t")
    ],
    "resamplers": [
        (
            f"{name.capitalize()} adds less noise than multinomial",
            lower("distance_to_exact", f"resampler={name}", "resampler=multinomial"),
        )
        for name in ("residual", "stratified", "systematic")
    ],
    "evidence_growth": [
        (
            "With resampling the variance is linear in the length",
            grows("log_evidence_mse", "resampler=systematic", "model.steps", 0.7, 1.3),
        ),
        (
            "Without, it grows faster",
            grows("log_evidence_mse", "resampler=none", "model.steps", 1.3, math.inf),
        ),
    ],
    "maneuvering": [
        ("RBPF has the lower position error", lower("position_rmse", "case=rbpf_500", "case=bootstrap_500")),
        ("RBPF misclassifies less", lower("misclassification", "case=rbpf_500", "case=bootstrap_500")),
    ],
    "radar_weights": [
        ("Without resampling the weights decay, even with the optimal proposal", collapses("resampler=none")),
        ("The optimal proposal has the higher ESS", lower("ess", "sampler=bootstrap", "sampler=optimal")),
    ],
}

# The main metric's printed value, by the job's swept values. The other figures are graphs without numbers.
PUBLISHED: dict[str, dict[str, float]] = {
    "temperature_table": {
        "eis_mt_1_2_4 30": 0.0416,
        "eis_mt_2_2_3 30": 0.0593,
        "eis 30": 0.0449,
        "is_gaussian 30": 0.0610,
        "is_prior 30": 0.0733,
        "eis_mt_1_2_4 100": 0.0375,
        "eis_mt_2_2_3 100": 0.0420,
        "eis 100": 0.0368,
        "is_gaussian 100": 0.0587,
    },
    "shen_table_8_1": {
        "music": 0.556,
        "yule_walker": 0.516,
        "mpmc_10": 0.018,
        "gibbs_mpmc_10": 0.006,
        "mpmc_20": 0.004,
        "gibbs_mpmc_20": 0.0,
    },
    "maneuvering": {"bootstrap_500": round(math.sqrt(21.05), 2), "rbpf_500": round(math.sqrt(18.17), 2)},
}
