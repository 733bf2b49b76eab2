"""What the sources report, and what we claim ourselves."""

import math

from experiments.judges import Judge, at_equal_time, at_most, collapses, grows, lower, near_bound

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
    "ensembles_ring": [
        *(
            (
                f"With 40 variables, {ours} beats {theirs}",
                lower("settled_rmse", f"case={ours} model.size=40", f"case={theirs} model.size=40"),
            )
            for ours, theirs in (
                ("enkf", "optimal"),
                ("local", "optimal"),
                ("enkf_failing", "eis_mt_failing"),
                ("local_failing", "bootstrap_failing"),
            )
        ),
        (
            "With 5 variables, optimal beats enkf",
            lower("settled_rmse", "case=optimal model.size=5", "case=enkf model.size=5"),
        ),
    ],
    "ensembles_field": [
        (
            "With 7 sensors, bootstrap beats enkf",
            lower("rmse", "case=bootstrap model.sensors=7", "case=enkf model.sensors=7"),
        ),
        (
            "With 60 sensors, enkf beats bootstrap",
            lower("rmse", "case=enkf model.sensors=60", "case=bootstrap model.sensors=60"),
        ),
        (
            "With 60 sensors, enkf beats eis_mt",
            lower("rmse", "case=enkf model.sensors=60", "case=eis_mt model.sensors=60"),
        ),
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
                "distance_to_exact", f"sampler={name} sampler.qmc=false", f"sampler={name} sampler.qmc=true"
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
        ("MPMC is more accurate than MUSIC", lower("mse_sum", "case=mpmc", "case=music")),
        (
            "MUSIC does not improve with the SNR",
            lower("mse_sum", "case=music model.snr_db=10", "case=music model.snr_db=20"),
        ),
        ("MPMC approaches the CRLB as the SNR rises", near_bound("mse_sum", "case=mpmc model.snr_db=20")),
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
    "beyond_ten_sinusoids": [
        (
            "Moving one frequency anywhere leaves at most 2% outliers",
            at_most("outlier_rate", "case=relocating_from_yule_walker", 0.02),
        ),
        (
            "It has fewer than the thesis's sampler",
            lower("outlier_rate", "case=relocating_from_yule_walker", "case=thesis_gibbs_mpmc"),
        ),
        (
            "From our start, sampling removes outliers",
            lower("outlier_rate", "case=gibbs_mpmc_from_refined", "case=refined_start_alone"),
        ),
    ],
    "shen_table_8_1": [
        ("MPMC has 0.4% outliers after 20 iterations", at_most("outlier_rate", "case=mpmc_20", 0.004)),
        ("Gibbs MPMC has none", at_most("outlier_rate", "case=gibbs_mpmc_20", 0.0)),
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

OUR_OWN = (
    "temperature_auto",
    "qmc_filter",
    "qmc_static",
    "beyond_ten_sinusoids",
    "ensembles_ring",
    "ensembles_field",
)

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
