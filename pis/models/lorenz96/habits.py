"""Runs are compared once their filters have settled."""

from pis.report.habits import Habits

HABITS = Habits(
    main_errors=("settled_rmse",),
    meanings={
        "settled_rmse": "rmse after the first 200 steps, in which a filter finds the track.",
        "settled_coverage": "Share of true values within 1.645 sds of the mean after those steps. It should be 0.9.",
        r"published_\w+": "What DAPPER 1.7.1 lists for tuned filters on this problem: the transform filter with 24 "
        "members, the localised one with 7, and a particle filter with 3000.",
    },
)
