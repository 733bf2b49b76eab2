"""How reports show the tones, and the frequencies' errors."""

from pis.report.habits import Habits

HABITS = Habits(
    answer_tables=("counts",),
    posterior_tables=("tones", "amplitudes", "means"),
    leading_plots=("folded_units",),
    main_errors=("mse_sum", "mse_f1"),
    side_errors=("outlier_rate",),
    not_in_terminal=("inlier_mse_sum",),
    meanings={
        "mse_sum": "Mean square error, summed over the frequencies.",
        r"\w*outlier_rate": "Share of replications with a frequency far off: by 0.1, or for the bin rate by "
        "one Fourier bin.",
    },
)
